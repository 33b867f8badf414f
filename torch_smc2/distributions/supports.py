"""Where a distribution's values lie."""

import math
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.constraints import Constraint

from torch_smc2.distributions.dispatch import Rules
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.distributions.transforms import steps

SUPPORTS = Rules("support")
_MONOTONE = (td.ExpTransform, td.SigmoidTransform, td.TanhTransform, td.SoftplusTransform, td.PowerTransform)


def support(d: Distribution) -> Constraint:
    """Like `d.support`, but it follows bounds through transforms. It is `dependent` if `d` does not declare one."""
    rule = SUPPORTS.find(d)
    if rule is not None:
        return rule(d)
    try:
        declared = d.support
    except NotImplementedError:
        declared = None
    return constraints.dependent(is_discrete=False, event_dim=len(d.event_shape)) if declared is None else declared


def is_discrete(d: Distribution) -> bool:
    """Say whether `d` has only countably many values."""
    if SUPPORTS.find(d) in (transformed_support, wrapped_support) or isinstance(d, pd.FoldedDistribution):
        return is_discrete(d.base_dist)  # type: ignore[attr-defined]
    if isinstance(d, td.MixtureSameFamily):
        return is_discrete(d.component_distribution)
    if isinstance(d, pd.ZeroInflatedDistribution):
        return is_discrete(d.base_dist)
    if isinstance(d, pd.MaskedMixture):
        return is_discrete(d.component0) and is_discrete(d.component1)
    if isinstance(d, pd.Delta):
        return not d.v.is_floating_point()
    try:
        return bool(support(d).is_discrete)
    except NotImplementedError:
        return False


def _with_event_dim(constraint: Constraint, d: Distribution) -> Constraint:
    extra = len(d.event_shape) - constraint.event_dim
    return constraints.independent(constraint, extra) if extra > 0 else constraint


@SUPPORTS.register(td.Independent, ExpandedDistribution, pd.MaskedDistribution)
def wrapped_support(d: Any) -> Constraint:
    return _with_event_dim(support(d.base_dist), d)


@SUPPORTS.register(td.MixtureSameFamily)
def _mixture_support(d: td.MixtureSameFamily) -> Constraint:
    """The smallest interval that holds every component."""
    each, dim = support(d.component_distribution), -1 - len(d.event_shape)
    lower, upper = bounds(each)
    if not isinstance(lower, Tensor) and not isinstance(upper, Tensor):
        return each
    if isinstance(lower, Tensor) and lower.dim() >= -dim:
        lower = lower.amin(dim)
    if isinstance(upper, Tensor) and upper.dim() >= -dim:
        upper = upper.amax(dim)
    return _with_event_dim(constraints.integer_interval(lower, upper) if each.is_discrete else between(lower, upper), d)


@SUPPORTS.register(td.TransformedDistribution)
def transformed_support(d: td.TransformedDistribution) -> Constraint:
    region = support(d.base_dist)
    for step in steps(d):
        region = image(innermost(region), step)
    return _with_event_dim(region, d)


def between(lower: Any, upper: Any) -> Constraint:
    """The reals between two bounds, either of which may be None or an infinite number."""
    lower, upper = (None if isinstance(bound, float) and math.isinf(bound) else bound for bound in (lower, upper))
    if upper is None:
        return constraints.real if lower is None else constraints.greater_than_eq(lower)
    return constraints.less_than(upper) if lower is None else constraints.interval(lower, upper)


def image(region: Constraint, step: Transform) -> Constraint:
    """Find a region that holds all that `step` makes of `region`."""
    lower, upper = bounds(region)
    if (lower is None and upper is None) or not isinstance(step, (td.AffineTransform, *_MONOTONE)):
        return step.codomain
    ends = [-math.inf if lower is None else lower, math.inf if upper is None else upper]
    if isinstance(step, td.AffineTransform):
        first, second = (step.loc + step.scale * end for end in ends)
    else:
        like = getattr(step, "exponent", None)
        first, second = (_apply(step, end, like) for end in ends)
    if not isinstance(first, Tensor) and not isinstance(second, Tensor):
        return between(min(first, second), max(first, second))
    first, second = td.utils.broadcast_all(first, second)
    # A tensor's sign is not known without reading it, so a half-line may come out as an interval with an infinite end.
    return constraints.interval(torch.minimum(first, second), torch.maximum(first, second))


def _apply(step: Transform, end: Any, like: Tensor | None) -> Any:
    if isinstance(end, Tensor):
        return step(end)
    if like is not None:
        return step(torch.full_like(like, end))
    return float(step(torch.tensor(end, dtype=torch.float64, device="cpu")))
