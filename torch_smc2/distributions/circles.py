"""Distributions of angles, which declare the real line as their support and draw from one turn of it, [-π, π).

Their densities stay periodic, so that data may be given in any turn.
"""

import math
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Transform, constraints

from torch_smc2.distributions.dispatch import Rules
from torch_smc2.distributions.special import log_sech

_CENTRES = Rules("support")
_CENTRES.register(td.VonMises)(lambda d: d.loc)
_CENTRES.register(pd.SineBivariateVonMises)(lambda d: torch.stack([d.phi_loc, d.psi_loc], -1))
_CENTRES.register(pd.SineSkewed)(lambda d: d.base_dist.mean)
_CENTRES.register(td.Independent, ExpandedDistribution, pd.MaskedDistribution)(lambda d: centre(d.base_dist))


def centre(d: Distribution) -> Tensor | None:
    """Find an angle that the mass of `d` lies around, broadcasting to a draw. `None` unless `d` is circular."""
    rule = _CENTRES.find(d)
    return None if rule is None else rule(d)


@_CENTRES.register(td.MixtureSameFamily)
def _mixture_centre(d: Any) -> Tensor | None:
    components = d.component_distribution
    each = centre(components)
    if each is None:
        return None
    return each.expand(components.batch_shape + d.event_shape).select(-1 - len(d.event_shape), 0)


def _wrap(angle: Tensor) -> Tensor:
    return angle - 2 * math.pi * (angle / (2 * math.pi) + 0.5).floor()


class Circle(Transform):
    """From the real line to [-π, π), by way of the circle cut open opposite `centre`.

    So mass that straddles ±π around the centre is in one piece on the line, where the moves are made.
    """

    domain = constraints.real
    codomain = constraints.interval(-math.pi, math.pi)
    bijective = True

    def __init__(self, centre: Tensor) -> None:
        super().__init__()
        self.centre = _wrap(centre)

    def _call(self, x: Tensor) -> Tensor:
        return _wrap(self.centre + math.pi * (0.5 * x).tanh())

    def _inverse(self, y: Tensor) -> Tensor:
        largest = 1 - torch.finfo(y.dtype).eps
        return 2 * (_wrap(y - self.centre) / math.pi).clamp(-largest, largest).atanh()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return math.log(math.pi / 2) + 2 * log_sech(0.5 * x)
