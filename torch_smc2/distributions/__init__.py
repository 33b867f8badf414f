"""Densities, draws and supports of torch and Pyro distributions, made safe for whole populations of particles.

One bad particle must not stop the rest, so nothing here raises on a tensor's values. `log_density` and `draw` never
read a value on the host either: one engine runs them on any device, and the other traces them.
"""

from torch_smc2.distributions.bijections import bijection
from torch_smc2.distributions.densities import can_marginalise, log_density
from torch_smc2.distributions.diagnosis import invalid_arguments, is_deterministic, never_possible
from torch_smc2.distributions.draws import draw
from torch_smc2.distributions.families import loc_scale
from torch_smc2.distributions.guards import guarded_sampling
from torch_smc2.distributions.supports import is_discrete, support

__all__ = [
    "bijection",
    "can_marginalise",
    "draw",
    "guarded_sampling",
    "invalid_arguments",
    "is_deterministic",
    "is_discrete",
    "loc_scale",
    "log_density",
    "never_possible",
    "support",
]
