"""Densities, draws and supports of torch and Pyro distributions, made safe for whole populations of particles.

One bad particle must not stop the rest, so nothing here raises on a tensor's values. `log_density` and `draw` never
read a value on the host either: one engine runs them on any device, and the other traces them.
"""

from torch_smc2.distributions.bijections import bijection, format_1_bijection
from torch_smc2.distributions.catalogue import is_library_density
from torch_smc2.distributions.degeneracy import degenerate, is_deterministic
from torch_smc2.distributions.densities import can_marginalise, log_density
from torch_smc2.distributions.diagnosis import invalid_arguments, never_possible
from torch_smc2.distributions.draws import draw
from torch_smc2.distributions.euler_multinomial import EulerMultinomial
from torch_smc2.distributions.families import is_gaussian, loc_scale
from torch_smc2.distributions.guards import guarded_sampling
from torch_smc2.distributions.priors import why_not_a_prior
from torch_smc2.distributions.supports import is_discrete, support

__all__ = [
    "EulerMultinomial",
    "bijection",
    "can_marginalise",
    "degenerate",
    "draw",
    "format_1_bijection",
    "guarded_sampling",
    "invalid_arguments",
    "is_deterministic",
    "is_discrete",
    "is_gaussian",
    "is_library_density",
    "loc_scale",
    "log_density",
    "never_possible",
    "support",
    "why_not_a_prior",
]
