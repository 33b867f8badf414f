"""`draw`, and the samplers of distributions that are built from others."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torch_smc2.distributions import continuous, multivariate, variates  # noqa: F401  (they register their rules)
from torch_smc2.distributions.discrete import log_weights
from torch_smc2.distributions.dispatch import SAMPLERS
from torch_smc2.distributions.guards import guarded_sampling
from torch_smc2.distributions.special import Chance
from torch_smc2.distributions.tensors import or_nan, pad_right
from torch_smc2.distributions.validity import any_invalid
from torch_smc2.distributions.variates import Shape


def draw(d: Distribution, batch_shape: Sequence[int]) -> Tensor:
    """Independent draws of shape `(*batch_shape, *d.event_shape)`, with no gradient.

    They are NaN where the arguments of `d` are invalid; integer draws, which cannot be, are still in range.
    """
    shape, own = tuple(batch_shape), d.batch_shape
    if own != shape and (len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1]))):
        raise ValueError(
            f"A distribution of batch shape {tuple(own)} cannot be drawn for a batch of shape {shape}. A vector needs "
            "an event shape: call `.to_event(1)` on its distribution."
        )
    value: Tensor = (SAMPLERS.find(d) or _own_draw)(d, shape)
    return value.detach() if value.requires_grad else value


def _own_draw(d: Distribution, shape: Shape) -> Tensor:
    expanded = d
    if d.batch_shape != shape:
        try:
            expanded = d.expand(torch.Size(shape))
        except NotImplementedError:  # a subclass with its own constructor
            expanded = ExpandedDistribution(d, torch.Size(shape))
    with guarded_sampling():
        return _void_invalid(d, expanded.sample())


def _void_invalid(d: Distribution, value: Tensor) -> Tensor:
    invalid = any_invalid(d) if value.is_floating_point() else None
    return value if invalid is None else or_nan(~pad_right(invalid, len(d.event_shape)), value)


def _base_shape(d: Distribution, base: Distribution, shape: Shape) -> Shape:
    """The batch shape of `base`, some of whose batch dimensions `d` takes into its event."""
    return (*shape, *base.batch_shape[len(d.batch_shape) :])


@SAMPLERS.register(td.Independent)
def _draw_independent(d: td.Independent, shape: Shape) -> Tensor:
    return draw(d.base_dist, _base_shape(d, d.base_dist, shape))


@SAMPLERS.register(ExpandedDistribution, pd.MaskedDistribution)
def _draw_base(d: ExpandedDistribution | pd.MaskedDistribution, shape: Shape) -> Tensor:
    return draw(d.base_dist, shape)


@SAMPLERS.register(td.TransformedDistribution)
def _draw_transformed(d: td.TransformedDistribution, shape: Shape) -> Tensor:
    value = draw(d.base_dist, _base_shape(d, d.base_dist, shape))
    for transform in d.transforms:
        value = transform(value)
    return value if type(d) in (td.TransformedDistribution, pd.TransformedDistribution) else _void_invalid(d, value)


@SAMPLERS.register(td.MixtureSameFamily)
def _draw_mixture(d: td.MixtureSameFamily, shape: Shape) -> Tensor:
    weights, dim, event_dim = log_weights(d.mixture_distribution).exp(), len(shape), len(d.event_shape)
    index = pad_right(variates.categorical(shape, weights), 1 + event_dim).expand((*shape, 1, *d.event_shape))
    value = draw(d.component_distribution, (*shape, weights.shape[-1])).gather(dim, index).squeeze(dim)
    return or_nan(pad_right(weights.sum(-1) > 0, event_dim), value) if value.is_floating_point() else value


@SAMPLERS.register(pd.MaskedMixture)
def _draw_masked_mixture(d: Any, shape: Shape) -> Tensor:
    return torch.where(pad_right(d.mask, d.event_dim), draw(d.component1, shape), draw(d.component0, shape))


@SAMPLERS.register(pd.ZeroInflatedDistribution)
def _draw_zero_inflated(d: pd.ZeroInflatedDistribution, shape: Shape) -> Tensor:
    # A product, so that NaN from either factor comes through.
    return draw(d.base_dist, shape) * (1 - variates.bernoulli(shape, Chance.of(d, "gate", "gate_logits").p))
