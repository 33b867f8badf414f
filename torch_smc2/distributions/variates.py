"""The random primitives behind every draw. Each gives NaN where torch's own would raise or hang."""

import math

import torch
from torch import Tensor

from torch_smc2._compat import standard_gamma
from torch_smc2.distributions.tensors import expand, is_count, is_size, or_nan

Shape = tuple[int, ...]


def normal(shape: Shape, like: Tensor) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def uniform(shape: Shape, like: Tensor) -> Tensor:
    return torch.rand(shape, dtype=like.dtype, device=like.device)


def exponential(shape: Shape, like: Tensor) -> Tensor:
    return torch.empty(shape, dtype=like.dtype, device=like.device).exponential_()


def cauchy(shape: Shape, like: Tensor) -> Tensor:
    return (math.pi * (uniform(shape, like) - 0.5)).tan()


def gamma(shape: Shape, concentration: Tensor) -> Tensor:
    """Draws with rate one, which are zero where the concentration is."""
    usable = (concentration > 0) & (concentration < math.inf)
    value = standard_gamma(expand(torch.where(usable, concentration, 1.0), shape))
    return torch.where(usable, value, or_nan(concentration == 0, concentration))


def log_gamma(shape: Shape, concentration: Tensor) -> Tensor:
    """Logs of gamma draws, right also at small concentrations, where the draws themselves underflow."""
    concentration = or_nan(concentration >= 0, concentration.abs())
    return gamma(shape, concentration + 1).log() - exponential(shape, concentration) / concentration


def dirichlet(shape: Shape, concentration: Tensor) -> Tensor:
    logs = log_gamma(shape, concentration)
    weights = (logs - logs.amax(-1, keepdim=True)).exp()
    return inside_unit_interval(weights / weights.sum(-1, keepdim=True))


def poisson(shape: Shape, rate: Tensor) -> Tensor:
    # Torch counts in 32 bits on a GPU and 64 on a CPU. Beyond those, the spread is normal or lost to rounding.
    usable = (rate >= 0) & (rate < (1e9 if rate.is_cuda else 1e18))
    value = torch.poisson(expand(torch.where(usable, rate, 0.0), shape))
    huge = (rate + rate.sqrt() * normal(shape, rate)).round() if rate.is_cuda else rate
    return torch.where(usable, value, or_nan(is_size(rate), huge))


def binomial(shape: Shape, count: Tensor, probs: Tensor) -> Tensor:
    valid = is_count(count) & (probs >= 0) & (probs <= 1)
    # In float32, torch's rejection test is wrong at large counts.
    wide = torch.float32 if probs.is_mps else torch.float64
    trials, chance = (expand(torch.where(valid, tensor, 0.0).to(wide), shape) for tensor in (count, probs))
    return or_nan(valid, torch.binomial(trials, chance).to(probs.dtype))


def binomial_by_weights(shape: Shape, count: Tensor, weight: Tensor, other: Tensor) -> Tensor:
    """Draw how many of `count` take the outcome with `weight` rather than the `other`."""
    # Count the rarer outcome, whose probability is not lost to rounding.
    commoner, total = weight > other, weight + other
    rare = binomial(shape, count, torch.where(commoner, other, weight) / torch.where(total == 0, 1.0, total))
    return torch.where(commoner, count - rare, rare)


def multinomial(shape: Shape, count: Tensor, weights: Tensor) -> Tensor:
    """Share `count` among categories, `(*shape, categories)`, with one binomial fewer than there are categories."""
    half = weights.shape[-1] // 2
    if not half:
        return expand(count, shape).unsqueeze(-1)
    first, second, odd = weights[..., :half], weights[..., half : 2 * half], weights[..., 2 * half :]
    merged = multinomial(shape, count, torch.cat([first + second, odd], -1))
    pairs = merged[..., :half]
    to_first = binomial_by_weights((*shape, half), pairs, first, second)
    return torch.cat([to_first, pairs - to_first, merged[..., half:]], -1)


def bernoulli(shape: Shape, probs: Tensor) -> Tensor:
    return or_nan((probs >= 0) & (probs <= 1), (uniform(shape, probs) < probs).to(probs.dtype))


def categorical(shape: Shape, weights: Tensor) -> Tensor:
    """Indices by the inverse CDF. They are in range whatever the weights are."""
    cumulative = weights.cumsum(-1)
    point = uniform((*shape, 1), weights) * cumulative[..., -1:]
    return (cumulative[..., :-1] <= point).sum(-1)


def positive(value: Tensor) -> Tensor:
    return value.clamp(min=torch.finfo(value.dtype).tiny)


def inside_unit_interval(value: Tensor) -> Tensor:
    limits = torch.finfo(value.dtype)
    return value.clamp(limits.tiny, 1 - limits.eps / 2)
