"""Which of a distribution's own arguments break their constraints."""

import functools
import operator

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from torch_smc2._compat import inner_categorical, unbroadcast_scale_tril
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.distributions.tensors import any_last

_ALTERNATIVES = (("probs", "logits"), ("gate", "gate_logits"))


def own_invalid(d: Distribution) -> dict[str, Tensor]:
    """Masks that broadcast to the batch, by argument. The edges of a constraint, such as a zero scale, are valid."""
    if isinstance(d, td.Uniform):
        return {"high": (d.high < d.low) & d.high.isfinite() & d.low.isfinite()}
    if isinstance(d, td.MultivariateNormal):
        return {"scale_tril": _breaks(constraints.lower_cholesky, unbroadcast_scale_tril(d))}
    try:
        declared = d.arg_constraints
    except NotImplementedError:
        return {}
    masks = {}
    for name, constraint in declared.items():
        value = getattr(d, name, None) if _was_given(d, name) else None
        if isinstance(value, Tensor) and _restricts(constraint):
            mask = _breaks(constraint, value) | (value == 0) if name == "df" else _breaks(constraint, value)
            masks[name] = any_last(mask, max(0, mask.dim() - len(d.batch_shape)))
    return masks


def any_invalid(d: Distribution) -> Tensor | None:
    """Where any of the distribution's own arguments is invalid, or None if none can be."""
    masks = own_invalid(d).values()
    return functools.reduce(operator.or_, masks) if masks else None


def _was_given(d: Distribution, name: str) -> bool:
    holder = inner_categorical(d) or (d.base_dist if isinstance(d, pd.ZeroInflatedNegativeBinomial) else d)
    for names in _ALTERNATIVES:
        stored = [key for key in (*vars(d), *vars(holder)) if key in names]
        if name in names and stored:
            return name == stored[0]
    return name in vars(d) or not isinstance(getattr(type(d), name, None), lazy_property)


def _restricts(constraint: Constraint) -> bool:
    return innermost(constraint) is not constraints.real and not constraints.is_dependent(constraint)


def _breaks(constraint: Constraint, value: Tensor) -> Tensor:
    inner, (lower, upper) = innermost(constraint), bounds(constraint)
    if inner is constraints.simplex:
        return (value < 0).any(-1)
    if inner is constraints.lower_cholesky:
        broken = (value.diagonal(dim1=-2, dim2=-1) < 0).any(-1) | any_last(value.triu(1) != 0, 2)
        return broken & ~any_last(~value.isfinite(), 2)
    if lower is None and upper is None:
        return ~inner.check(value) & ~any_last(~value.isfinite(), inner.event_dim)
    broken = value % 1 != 0 if inner.is_discrete else torch.zeros_like(value, dtype=torch.bool)
    if lower is not None:
        broken = broken | (value < lower)
    if upper is not None:
        broken = broken | (value > upper)
    return broken & value.isfinite()
