"""`log_density`, and the densities of distributions that are built from others."""

import math
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torch_smc2._compat import mask_of
from torch_smc2.distributions import continuous, multivariate  # noqa: F401  (they register their rules)
from torch_smc2.distributions.catalogue import is_library_density
from torch_smc2.distributions.degeneracy import degenerate
from torch_smc2.distributions.discrete import log_weights
from torch_smc2.distributions.dispatch import DENSITIES, MARGINALS
from torch_smc2.distributions.regions import confine
from torch_smc2.distributions.special import Chance, log_add_exp, log_sum_exp
from torch_smc2.distributions.supports import is_discrete, support
from torch_smc2.distributions.tensors import (
    any_last,
    broadcast_shape,
    expand,
    or_nan,
    pad_right,
    restrict,
    sum_last,
)
from torch_smc2.distributions.transforms import corrected, steps
from torch_smc2.distributions.validity import any_invalid


def log_density(d: Distribution, value: Tensor, observed: Tensor | None = None) -> Tensor:
    """Like `d.log_prob(value)`, but -inf outside the support and NaN where the arguments of `d` are invalid.

    Components of `value` that are not `observed` may hold anything, and are integrated out. Unless
    `can_marginalise(d)`, an event that is only partly observed gives NaN.
    """
    if observed is None:
        result = (DENSITIES.find(d) or _own_density)(d, value)
    else:
        rule = MARGINALS.find(d) if d.event_shape.numel() > 1 and can_marginalise(d) else None
        result = (rule or _all_or_nothing)(d, value, observed)
    # Rules work on arguments that are not broadcast, so their results may be smaller than the batch.
    return result if result.shape == d.batch_shape else expand(result, broadcast_shape(result.shape, d.batch_shape))


def can_marginalise(d: Distribution) -> bool:
    """Whether `log_density` can score an event of which only some components were observed."""
    if d.event_shape.numel() == 1:
        return True
    rule = MARGINALS.find(d)
    if rule is _mixture_density:
        return can_marginalise(d.component_distribution)  # type: ignore[attr-defined]
    if rule is _transformed_density and any(step.domain.event_dim for step in steps(d)):
        return False
    return rule is not None and (not hasattr(d, "base_dist") or can_marginalise(d.base_dist))


def _all_or_nothing(d: Distribution, value: Tensor, observed: Tensor) -> Tensor:
    event_dim = len(d.event_shape)
    result = log_density(d, torch.where(observed, value, torch.zeros_like(value)))
    if event_dim:
        result = or_nan(~any_last(~observed, event_dim), result)
    return torch.where(any_last(observed, event_dim), result, 0.0)


def _own_density(d: Distribution, value: Tensor) -> Tensor:
    if not value.is_floating_point() and not isinstance(d, td.Categorical):
        value = value.to(torch.get_default_dtype())
    inside, outside = confine(support(d), value)
    result = d.log_prob(inside)
    if outside is not None:
        result = restrict(result, any_last(outside, len(d.event_shape) - support(d).event_dim))
    invalid = any_invalid(d)
    return result if invalid is None else or_nan(~invalid, result)


@DENSITIES.register(td.Independent)
@MARGINALS.register(td.Independent)
def _independent_density(d: td.Independent, value: Tensor, observed: Tensor | None = None) -> Tensor:
    return sum_last(log_density(d.base_dist, value, observed), d.reinterpreted_batch_ndims)


@DENSITIES.register(ExpandedDistribution)
@MARGINALS.register(ExpandedDistribution)
def _expanded_density(d: ExpandedDistribution, value: Tensor, observed: Tensor | None = None) -> Tensor:
    return log_density(d.base_dist, value, observed)


@DENSITIES.register(pd.MaskedDistribution)
@MARGINALS.register(pd.MaskedDistribution)
def _masked_density(d: pd.MaskedDistribution, value: Tensor, observed: Tensor | None = None) -> Tensor:
    given = mask_of(d)
    if given is True:
        return log_density(d.base_dist, value, observed)
    mask = torch.zeros_like(value, dtype=torch.bool) if given is False else pad_right(given, len(d.event_shape))
    value, mask = torch.broadcast_tensors(value, mask if observed is None else mask & observed)
    return log_density(d.base_dist, value, mask)


@DENSITIES.register(td.MixtureSameFamily)
@MARGINALS.register(td.MixtureSameFamily)
def _mixture_density(d: td.MixtureSameFamily, value: Tensor, observed: Tensor | None = None) -> Tensor:
    dim = -1 - len(d.event_shape)
    each = None if observed is None else observed.unsqueeze(dim)
    components = log_density(d.component_distribution, value.unsqueeze(dim), each)
    weights = log_weights(d.mixture_distribution)
    result = log_sum_exp(torch.where(weights == -math.inf, weights, components + weights))
    if observed is None and is_library_density(d):  # the other components would give a point mass a finite density
        result = or_nan(~degenerate(d), result)
    return result if observed is None else torch.where(any_last(observed, len(d.event_shape)), result, 0.0)


@DENSITIES.register(pd.ZeroInflatedDistribution)
def _zero_inflated_density(d: pd.ZeroInflatedDistribution, value: Tensor) -> Tensor:
    gate = Chance.of(d, "gate", "gate_logits")
    from_base = log_density(d.base_dist, value) + restrict(gate.log_q, gate.always)
    if not is_discrete(d.base_dist):  # a continuous base gives zero no mass, whatever its density there
        from_base = restrict(from_base, value == 0, from_base == from_base)
    from_gate = restrict(gate.log_p, gate.never | (value != 0))
    return or_nan(gate.valid, log_add_exp(from_base, from_gate))


@DENSITIES.register(pd.MaskedMixture)
def _masked_mixture_density(d: Any, value: Tensor) -> Tensor:
    return torch.where(d.mask, log_density(d.component1, value), log_density(d.component0, value))


@DENSITIES.register(pd.FoldedDistribution)
def _folded_density(d: pd.FoldedDistribution, value: Tensor) -> Tensor:
    """Pyro's takes the base's `log_prob` as it is, which is finite or NaN outside the support of many."""
    direct, mirrored = log_density(d.base_dist, value), log_density(d.base_dist, -value)
    if is_discrete(d.base_dist):
        mirrored = restrict(mirrored, value == 0)
    result = log_add_exp(direct, mirrored)
    return restrict(result, value < 0, result == result)


@DENSITIES.register(td.TransformedDistribution)
@MARGINALS.register(td.TransformedDistribution)
def _transformed_density(d: td.TransformedDistribution, value: Tensor, observed: Tensor | None = None) -> Tensor:
    event_dim, has_volume = len(d.event_shape), not is_discrete(d)
    if not value.is_floating_point():
        value = value.to(torch.get_default_dtype())
    if observed is not None:
        value = torch.where(observed, value, 0.0)
    terms = []
    for step in map(corrected, reversed(steps(d))):
        image, outside = confine(step.codomain, value, strict=True)
        value = step.inv(image)
        term = -step.log_abs_det_jacobian(value, image) if has_volume else value.new_zeros(())
        if outside is not None:
            term = torch.where(outside, -math.inf, term)
        if observed is not None:
            term = torch.where(any_last(observed, step.codomain.event_dim), term, 0.0)
        event_dim += step.domain.event_dim - step.codomain.event_dim
        terms.append(sum_last(term, event_dim - step.domain.event_dim) if term.dim() else term)
    base = sum_last(log_density(d.base_dist, value, observed), event_dim - len(d.base_dist.event_shape))
    invalid = None if type(d) in (td.TransformedDistribution, pd.TransformedDistribution) else any_invalid(d)
    result = sum(terms, base)
    return result if invalid is None else or_nan(~invalid, result)
