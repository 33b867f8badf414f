"""Questions asked of a model's distributions once, to explain mistakes. Unlike densities, they may read values."""

import inspect

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from torch_smc2._compat import mask_of
from torch_smc2.distributions.euler_multinomial import EulerMultinomial
from torch_smc2.distributions.regions import innermost
from torch_smc2.distributions.supports import SUPPORTS, is_discrete, transformed_support, wrapped_support
from torch_smc2.distributions.tensors import any_last, not_count
from torch_smc2.distributions.transforms import steps
from torch_smc2.distributions.validity import own_invalid

_COUNTS = (td.Binomial, td.Multinomial, pd.BetaBinomial, pd.DirichletMultinomial, EulerMultinomial)


def invalid_arguments(d: Distribution) -> dict[str, Tensor]:
    """For each argument that can be invalid, where in the batch it is finite but invalid.

    A zero scale, rate or probability is valid. Most masks are all False.
    """
    masks = own_invalid(d)
    # A named distribution such as a Weibull is built from others, whose arguments the user never saw.
    if masks and not isinstance(d, pd.ZeroInflatedDistribution):
        return {name: mask.expand(d.batch_shape) for name, mask in masks.items()}
    for part in _parts(d):
        extra = len(part.batch_shape) - len(d.batch_shape)
        if isinstance(d, td.MixtureSameFamily):
            extra = int(part is d.component_distribution)
        for name, mask in invalid_arguments(part).items():
            mask = any_last(mask, max(0, extra))
            masks[name] = masks[name] | mask if name in masks else mask
    return {name: mask.expand(torch.broadcast_shapes(mask.shape, d.batch_shape)) for name, mask in masks.items()}


def _parts(d: Distribution) -> list[Distribution]:
    if isinstance(d, td.MixtureSameFamily):
        return [d.mixture_distribution, d.component_distribution]
    base = getattr(d, "base_dist", None)
    return [base] if isinstance(base, Distribution) else []


def never_possible(d: Distribution, value: Tensor) -> Tensor:
    """Which components of `value` no arguments of `d` could give. NaN, which stands for missing, is possible."""
    value = value if value.is_floating_point() else value.double()
    rule = SUPPORTS.find(d)
    if isinstance(d, pd.MaskedDistribution) and mask_of(d) is not True:
        return torch.zeros_like(value, dtype=torch.bool)
    if rule is wrapped_support:
        return never_possible(d.base_dist, value)  # type: ignore[attr-defined]
    if rule is transformed_support:
        chain = steps(d)
        return _outside(chain[-1].codomain, value) if chain else never_possible(d.base_dist, value)  # type: ignore[attr-defined]
    if isinstance(d, td.MixtureSameFamily):
        return never_possible(d.component_distribution, value)
    if isinstance(d, pd.ZeroInflatedDistribution):
        return never_possible(d.base_dist, value) & (value != 0)
    # A support that is a plain attribute of the class cannot depend on arguments.
    fixed = inspect.getattr_static(type(d), "support", None)
    if isinstance(fixed, Constraint) and not constraints.is_dependent(fixed):
        return _outside(fixed, value)
    if isinstance(d, td.Categorical):
        return not_count(value) | (value >= d.param_shape[-1])
    if isinstance(d, _COUNTS):
        return not_count(value)
    return value.isinf() | (value > value.floor()) if is_discrete(d) else value.isinf()


def _outside(constraint: Constraint, value: Tensor) -> Tensor:
    constraint = innermost(constraint)
    if constraint is constraints.simplex:
        constraint = constraints.unit_interval
    elif constraint is constraints.one_hot:
        constraint = constraints.boolean
    elif constraints.is_dependent(constraint) or constraint.event_dim:
        constraint = constraints.real
    return value.isinf() | (~constraint.check(value) & ~value.isnan())
