"""Distribution functions of single components, in float64. Torch has none for counts or for Student's t."""

import math
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torch_smc2.distributions.catalogue import is_library_density
from torch_smc2.distributions.discrete import log_weights
from torch_smc2.distributions.dispatch import Rules
from torch_smc2.distributions.regions import bounds
from torch_smc2.distributions.special import Chance
from torch_smc2.distributions.tensors import pad_right
from torch_smc2.distributions.transforms import bare_steps

_CDFS = Rules("log_prob", "sample", "rsample")
_MONOTONE = (td.AffineTransform, td.ExpTransform, td.PowerTransform, td.SigmoidTransform)
_MAX_TERMS, _TOLERANCE = 200, 1e-6


def marginal_cdf(d: Distribution, value: Tensor) -> Tensor | None:
    """Compute the probability that each component of a draw is at most `value`, which may be any real number.

    Returns:
        `None` for a family whose distribution function is not known here; NaN where it cannot be evaluated.
    """
    rule = _CDFS.find(d) if is_library_density(d) else None
    return None if rule is None else rule(d, value.double())


def incomplete_beta(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """Compute the regularised incomplete beta function by its continued fraction (DLMF 8.17.22); NaN if too slow."""
    a, b, x = a.double(), b.double(), x.double()
    log_front = a * x.log() + b * (-x).log1p() - (a.lgamma() + b.lgamma() - (a + b).lgamma())
    mirrored = x > (a + 1) / (a + b + 2)  # the fraction converges fast only below this point
    a, b, x = torch.where(mirrored, b, a), torch.where(mirrored, a, b), torch.where(mirrored, 1 - x, x)
    # Lentz's method: the ratios of successive numerators, and of successive denominators.
    numerators, denominators, fraction = torch.full_like(x, math.inf), torch.ones_like(x), torch.ones_like(x)
    for m in range(_MAX_TERMS):
        odd = a + (2 * m + 1)
        share = x / odd
        for term in (-(a + m) * (a + b + m) / (odd - 1) * share, (m + 1) * (b - (m + 1)) / (odd + 1) * share):
            numerators, denominators = 1 + term / numerators, 1 + term / denominators
            change = numerators / denominators
            fraction *= change
        if not (unsettled := (change - 1).abs() > _TOLERANCE).any():
            break
    tail = (log_front.exp() * fraction / a).masked_fill(unsettled, math.nan)
    return torch.where(mirrored, 1 - tail, tail)


@_CDFS.register(td.Independent, ExpandedDistribution, pd.MaskedDistribution)
def _of_base(d: Any, value: Tensor) -> Tensor | None:
    return marginal_cdf(d.base_dist, value)


@_CDFS.register(td.TransformedDistribution)
def _transformed(d: td.TransformedDistribution, value: Tensor) -> Tensor | None:
    sign: Any = 1
    for step in reversed(bare_steps(d.transforms)):
        if type(step) not in _MONOTONE:
            return None
        lower, upper = bounds(step.codomain)
        value, sign = step.inv(value if lower is None else value.clamp(lower, upper)), sign * step.sign
    below = marginal_cdf(d.base_dist, value)
    return None if below is None else (1 - sign) / 2 + sign * below


@_CDFS.register(td.MixtureSameFamily)
def _mixture(d: td.MixtureSameFamily, value: Tensor) -> Tensor | None:
    event_dim = len(d.event_shape)
    each = marginal_cdf(d.component_distribution, value.unsqueeze(-1 - event_dim))
    weights = pad_right(log_weights(d.mixture_distribution).exp(), event_dim)
    return None if each is None else (weights * each).sum(-1 - event_dim)


@_CDFS.register(pd.ZeroInflatedDistribution)
def _zero_inflated(d: pd.ZeroInflatedDistribution, value: Tensor) -> Tensor | None:
    gate, below = Chance.of(d, "gate", "gate_logits"), marginal_cdf(d.base_dist, value)
    return None if below is None else gate.p * (value >= 0) + gate.q * below


@_CDFS.register(td.Normal, td.MultivariateNormal, td.LowRankMultivariateNormal)
def _normal(d: Any, value: Tensor) -> Tensor:
    return torch.erfc((d.mean - value) / (math.sqrt(2) * d.stddev)) / 2


@_CDFS.register(td.StudentT)
def _student(d: td.StudentT, value: Tensor) -> Tensor:
    return _standard_student(d.df, (value - d.loc) / d.scale)


@_CDFS.register(pd.MultivariateStudentT)
def _multivariate_student(d: Any, value: Tensor) -> Tensor:
    return _standard_student(d.df[..., None], (value - d.loc) / torch.linalg.vector_norm(d.scale_tril, dim=-1))


def _standard_student(df: Tensor, z: Tensor) -> Tensor:
    tail = incomplete_beta(df / 2, z.new_tensor(0.5), df / (df + z * z)) / 2
    return torch.where(z < 0, tail, 1 - tail)


@_CDFS.register(td.Cauchy, td.Laplace, td.Uniform)
def _own(d: Distribution, value: Tensor) -> Tensor:
    return d.cdf(value)


@_CDFS.register(td.Exponential, td.Gamma, td.HalfCauchy, td.HalfNormal)
def _own_from_zero(d: Distribution, value: Tensor) -> Tensor:
    return d.cdf(value.clamp(min=0))


@_CDFS.register(pd.Logistic)
def _logistic(d: Any, value: Tensor) -> Tensor:
    return ((value - d.loc) / d.scale).sigmoid()


@_CDFS.register(td.Beta)
def _beta(d: td.Beta, value: Tensor) -> Tensor:
    return incomplete_beta(d.concentration1, d.concentration0, value.clamp(0, 1))


@_CDFS.register(td.Bernoulli)
def _bernoulli(d: td.Bernoulli, value: Tensor) -> Tensor:
    return torch.where(value >= 1, 1.0, Chance.of(d).q.double() * (value >= 0))


@_CDFS.register(td.Categorical)
def _categorical(d: td.Categorical, value: Tensor) -> Tensor:
    labels = torch.arange(d.param_shape[-1], device=value.device)
    return (log_weights(d).double().softmax(-1) * (labels <= value[..., None])).sum(-1)


@_CDFS.register(td.Poisson)
def _poisson(d: td.Poisson, value: Tensor) -> Tensor:
    return torch.special.gammaincc(_count(value) + 1, d.rate.double()) * (value >= 0)


@_CDFS.register(td.Binomial)
def _binomial(d: td.Binomial, value: Tensor) -> Tensor:
    count = _count(value)
    below = 1 - incomplete_beta(count + 1, (d.total_count - count).clamp(min=1), Chance.of(d).p)
    return torch.where(count >= d.total_count, 1.0, below) * (value >= 0)


@_CDFS.register(td.NegativeBinomial)
def _negative_binomial(d: td.NegativeBinomial, value: Tensor) -> Tensor:
    return incomplete_beta(d.total_count, _count(value) + 1, Chance.of(d).q) * (value >= 0)


@_CDFS.register(pd.GammaPoisson)
def _gamma_poisson(d: pd.GammaPoisson, value: Tensor) -> Tensor:
    return incomplete_beta(d.concentration, _count(value) + 1, 1 / (1 + 1 / d.rate.double())) * (value >= 0)


def _count(value: Tensor) -> Tensor:
    return value.floor().clamp(min=0)
