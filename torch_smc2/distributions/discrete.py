"""Densities and samplers of counts and categories."""

import math

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

from torch_smc2._compat import inner_categorical
from torch_smc2.distributions import variates
from torch_smc2.distributions.dispatch import DENSITIES, SAMPLERS
from torch_smc2.distributions.special import (
    Chance,
    deviance,
    given_first,
    log_binomial,
    log_multinomial,
    log_or_zero,
    safe_log,
    stirling_rest,
)
from torch_smc2.distributions.tensors import (
    broadcast_shape,
    compact,
    floating,
    is_count,
    is_size,
    not_count,
    or_nan,
    restrict,
)
from torch_smc2.distributions.variates import Shape


def as_count(value: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The value, with zero in place of what is not a count, and where that is."""
    value = floating(value, like)
    outside = not_count(value)
    return torch.where(outside, 0.0, value), outside


@DENSITIES.register(td.Bernoulli)
def _bernoulli_density(d: td.Bernoulli, value: Tensor) -> Tensor:
    chance = Chance.of(d)
    one = value == 1
    possible = (one & ~chance.never) | ((value == 0) & ~chance.always)
    return restrict(torch.where(one, chance.log_p, chance.log_q), ~possible, chance.valid & (value == value))


@SAMPLERS.register(td.Bernoulli)
def _draw_bernoulli(d: td.Bernoulli, shape: Shape) -> Tensor:
    name = given_first(d, "probs", "logits")
    argument = compact(getattr(d, name))
    return variates.bernoulli(shape, argument if name == "probs" else argument.sigmoid())


def log_weights(d: td.Categorical) -> Tensor:
    """The log-probabilities of all categories, which torch would clamp away from -inf."""
    if given_first(d, "probs", "logits") == "logits":
        return compact(d.logits, 1)
    probs = compact(d.probs, 1)
    return or_nan((probs >= 0).all(-1, keepdim=True), safe_log(probs))


@DENSITIES.register(td.Categorical)
def _categorical_density(d: td.Categorical, value: Tensor) -> Tensor:
    table = log_weights(d)
    size, value = table.shape[-1], floating(value, table)
    inside = is_count(value) & (value < size)
    shape = broadcast_shape(table.shape[:-1], value.shape)
    # The clamp shows a graph that the index needs no check.
    index = torch.where(inside, value.clamp(0, size - 1), 0.0).long().expand(shape).unsqueeze(-1)
    chosen = table.expand(*shape, size).gather(-1, index).squeeze(-1)
    return restrict(chosen, ~inside, (chosen == chosen) & (value == value))


@SAMPLERS.register(td.Categorical)
def _draw_categorical(d: td.Categorical, shape: Shape) -> Tensor:
    name = given_first(d, "probs", "logits")
    argument = compact(getattr(d, name), 1)
    return variates.categorical(shape, argument if name == "probs" else argument.exp())


def _log_probs(d: td.Multinomial | td.OneHotCategorical) -> Tensor:
    categorical = inner_categorical(d)
    assert isinstance(categorical, td.Categorical)
    return log_weights(categorical)


@DENSITIES.register(td.OneHotCategorical)
def _one_hot_density(d: td.OneHotCategorical, value: Tensor) -> Tensor:
    table, one = _log_probs(d), value == 1
    inside = (one | (value == 0)).all(-1) & (value.sum(-1) == 1)
    return restrict(torch.where(one, table, 0.0).sum(-1), ~inside, (table == table).all(-1) & (value == value).all(-1))


@SAMPLERS.register(td.OneHotCategorical)
def _draw_one_hot(d: td.OneHotCategorical, shape: Shape) -> Tensor:
    weights = _log_probs(d).exp()
    chosen = variates.categorical(shape, weights).unsqueeze(-1) == torch.arange(*d.event_shape, device=weights.device)
    return or_nan(weights.sum(-1, keepdim=True) > 0, chosen.to(weights.dtype))


@DENSITIES.register(td.Multinomial)
def _multinomial_density(d: td.Multinomial, value: Tensor) -> Tensor:
    """As in torch, the total is that of the value, and `total_count` only bounds it."""
    table = _log_probs(d)
    counts, outside = as_count(value, table)
    total = counts.sum(-1)
    result = log_multinomial(total, counts, table.exp(), table)
    return restrict(result, outside.any(-1) | (total > d.total_count), (table == table).all(-1))


@SAMPLERS.register(td.Multinomial)
def _draw_multinomial(d: td.Multinomial, shape: Shape) -> Tensor:
    weights = _log_probs(d).exp()
    return variates.multinomial(shape, weights.new_full((), d.total_count), weights)


@DENSITIES.register(td.Geometric)
def _geometric_density(d: td.Geometric, value: Tensor) -> Tensor:
    chance = Chance.of(d)
    count, outside = as_count(value, chance.p)
    impossible = outside | chance.never | (chance.always & (count > 0))
    return restrict(count * chance.log_q + chance.log_p, impossible, chance.valid)


@SAMPLERS.register(td.Geometric)
def _draw_geometric(d: td.Geometric, shape: Shape) -> Tensor:
    chance = Chance.of(d)
    rate = or_nan(chance.valid & ~chance.never, torch.where(chance.always, math.inf, -chance.log_q))
    return (variates.exponential(shape, rate) / rate).floor()


@DENSITIES.register(td.Poisson)
def _poisson_density(d: td.Poisson, value: Tensor) -> Tensor:
    rate = compact(d.rate)
    count, outside = as_count(value, rate)
    log_count = log_or_zero(count)
    result = -stirling_rest(count, log_count) - deviance(count, log_count, rate, log_or_zero(rate))
    return restrict(result, outside | ((rate == 0) & (count > 0)) | (rate == math.inf), rate >= 0)


@SAMPLERS.register(td.Poisson)
def _draw_poisson(d: td.Poisson, shape: Shape) -> Tensor:
    return variates.poisson(shape, compact(d.rate))


@DENSITIES.register(td.Binomial)
def _binomial_density(d: td.Binomial, value: Tensor) -> Tensor:
    total, chance = compact(d.total_count), Chance.of(d)
    count, outside = as_count(value, total)
    result = log_binomial(count, (total - count).clamp(min=0), chance)
    return restrict(result, outside | (count > total), is_count(total) & chance.valid)


@SAMPLERS.register(td.Binomial)
def _draw_binomial(d: td.Binomial, shape: Shape) -> Tensor:
    total = compact(d.total_count)
    if given_first(d, "probs", "logits") == "probs":
        return variates.binomial(shape, total, compact(d.probs))
    # Count the rarer outcome, whose probability is not lost to rounding.
    logits = compact(d.logits)
    rare = variates.binomial(shape, total, (-logits.abs()).sigmoid())
    return torch.where(logits > 0, total - rare, rare)


def _failures_density(size: Tensor, chance: Chance, value: Tensor) -> Tensor:
    count, outside = as_count(value, size)
    result = log_binomial(count, size, chance) + (log_or_zero(size) - log_or_zero(size + count))
    return restrict(result, outside | ((size == 0) & (count > 0)), is_size(size) & chance.valid)


@DENSITIES.register(td.NegativeBinomial)
def _negative_binomial_density(d: td.NegativeBinomial, value: Tensor) -> Tensor:
    return _failures_density(compact(d.total_count), Chance.of(d), value)


@SAMPLERS.register(td.NegativeBinomial)
def _draw_negative_binomial(d: td.NegativeBinomial, shape: Shape) -> Tensor:
    if given_first(d, "probs", "logits") == "probs":
        probs = compact(d.probs)
        odds = probs / (1 - probs)
    else:
        odds = compact(d.logits).exp()
    return variates.poisson(shape, variates.gamma(shape, compact(d.total_count)) * or_nan(odds >= 0, odds))


@DENSITIES.register(pd.GammaPoisson)
def _gamma_poisson_density(d: pd.GammaPoisson, value: Tensor) -> Tensor:
    return _failures_density(compact(d.concentration), Chance.from_odds_against(compact(d.rate)), value)


@SAMPLERS.register(pd.GammaPoisson)
def _draw_gamma_poisson(d: pd.GammaPoisson, shape: Shape) -> Tensor:
    rate = compact(d.rate)
    return variates.poisson(shape, variates.gamma(shape, compact(d.concentration)) / or_nan(rate >= 0, rate))
