"""Where a distribution's arguments leave some component without noise, so that it has no density."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.transforms import LowerCholeskyAffine, PositivePowerTransform
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torch_smc2._compat import unbroadcast_scale_tril
from torch_smc2.distributions.discrete import log_weights
from torch_smc2.distributions.special import Chance
from torch_smc2.distributions.tensors import any_last, compact
from torch_smc2.distributions.transforms import bare_steps

_ZERO, _INFINITY, _EITHER = (0.0,), (math.inf,), (0.0, math.inf)
# The values of each argument at which the noise ends. Any `scale` at zero counts too.
_LIMITS: dict[type, dict[str, tuple[float, ...]]] = {
    td.Exponential: {"rate": _INFINITY},
    td.Gamma: {"concentration": _ZERO, "rate": _INFINITY},
    td.Beta: {"concentration1": _EITHER, "concentration0": _EITHER},
    td.Kumaraswamy: {"concentration1": _EITHER, "concentration0": _EITHER},
    td.Dirichlet: {"concentration": _EITHER},
    td.LKJCholesky: {"concentration": _EITHER},
    td.Weibull: {"concentration": _EITHER},
    td.VonMises: {"concentration": _INFINITY},
    td.FisherSnedecor: {"df1": _ZERO},
    td.LowRankMultivariateNormal: {"cov_diag": _ZERO},
    td.RelaxedBernoulli: {"temperature": _EITHER},
    td.RelaxedOneHotCategorical: {"temperature": _EITHER},
    pd.MixtureOfDiagNormals: {"coord_scale": _ZERO},
    pd.MixtureOfDiagNormalsSharedCovariance: {"coord_scale": _ZERO},
}
_WRAPPERS = (td.Independent, ExpandedDistribution, pd.MaskedDistribution, td.TransformedDistribution)


def degenerate(d: Distribution) -> Tensor:
    """Find where some component of `d` has no noise, as a mask that broadcasts to `d.batch_shape`.

    There `log_density(d, draw(d))` is not finite, if `is_library_density(d)`. A certain outcome of a discrete family,
    such as a zero Poisson rate, has a density like any other and does not count. No value is read on the host.
    """
    masks = list(_masks(d))
    return functools.reduce(operator.or_, masks) if masks else torch.tensor(False)


def is_deterministic(d: Distribution) -> bool:
    """Say whether `d` is degenerate throughout its batch. This reads values."""
    return bool(degenerate(d).all())


def _masks(d: Any) -> Iterator[Tensor]:
    """One mask for each way in which `d` can lose its noise."""
    if isinstance(d, pd.Delta):
        yield d.v.new_ones((), dtype=torch.bool)
    elif isinstance(d, td.MixtureSameFamily):
        for mask in _masks(d.component_distribution):
            yield (mask & (log_weights(d.mixture_distribution) > -math.inf)).any(-1)
    elif isinstance(d, pd.MaskedMixture):
        second = vars(d)["mask"]  # it hides the method of that name
        yield from (mask & ~second for mask in _masks(d.component0))
        yield from (mask & second for mask in _masks(d.component1))
    elif isinstance(d, pd.ZeroInflatedDistribution):
        yield from (mask & ~Chance.of(d, "gate", "gate_logits").always for mask in _masks(d.base_dist))
    elif isinstance(d, td.MultivariateNormal | td.Wishart | pd.MultivariateStudentT):
        yield _is_singular(unbroadcast_scale_tril(d))
    elif isinstance(d, td.Uniform):
        yield compact(d.low) == compact(d.high)
    else:
        yield from _arguments_at_limits(d)
        if isinstance(d, _WRAPPERS):
            extra = max(0, len(d.base_dist.batch_shape) - len(d.batch_shape))
            yield from (_any_last(mask, extra) for mask in _masks(d.base_dist))
        if isinstance(d, td.TransformedDistribution):
            yield from _flat_steps(d)


def _arguments_at_limits(d: Distribution) -> Iterator[Tensor]:
    limits = next((_LIMITS[cls] for cls in type(d).__mro__ if cls in _LIMITS), {})
    batch_dim = len(d.batch_shape)
    for name, values in {"scale": _ZERO, **limits}.items():
        argument = getattr(d, name, None)
        if isinstance(argument, Tensor):
            # Torch and Pyro broadcast most arguments to the batch. A user's class need not.
            extra = argument.dim() - batch_dim if argument.shape[:batch_dim] == d.batch_shape else len(d.event_shape)
            yield from (_any_last(compact(argument) == value, extra) for value in values)


def _flat_steps(d: td.TransformedDistribution) -> Iterator[Tensor]:
    """Where each transform squashes some direction to a point."""
    event_dim = len(d.base_dist.event_shape)
    for step in bare_steps(d.transforms):
        if isinstance(step, LowerCholeskyAffine):
            yield _any_last(_is_singular(step.scale_tril), event_dim - 1)
        elif isinstance(step, td.AffineTransform | td.PowerTransform | PositivePowerTransform):
            factor = step.scale if isinstance(step, td.AffineTransform) else step.exponent
            if isinstance(factor, Tensor):
                yield _any_last(compact(factor) == 0, event_dim)
            elif factor == 0:
                yield torch.tensor(True)
        event_dim += step.codomain.event_dim - step.domain.event_dim


def _is_singular(tril: Tensor) -> Tensor:
    return (compact(tril, 2).diagonal(dim1=-2, dim2=-1) == 0).any(-1)


def _any_last(mask: Tensor, count: int) -> Tensor:
    return any_last(mask, min(count, mask.dim()))
