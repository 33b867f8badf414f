"""Densities and samplers of continuous scalars.

A density that is unbounded at the edge of its support is taken to be zero on the edge itself, so that a value that
rounds onto it cannot take all the weight.
"""

import math

import torch
from torch import Tensor
from torch import distributions as td

from torch_smc2._compat import beta_concentrations
from torch_smc2.distributions import variates
from torch_smc2.distributions.dispatch import DENSITIES, SAMPLERS
from torch_smc2.distributions.special import (
    HALF_LOG_TWO_PI,
    Chance,
    deviance,
    log_binomial,
    log_or_zero,
    safe_log,
    stirling_rest,
)
from torch_smc2.distributions.tensors import compact, floating, is_size, or_nan, restrict
from torch_smc2.distributions.variates import Shape

# Student's t is normal to rounding long before this, and infinite degrees of freedom would give NaN.
_LARGEST_DF = 1e18


def _standardise(d: td.Normal | td.Laplace | td.Cauchy | td.StudentT, value: Tensor) -> tuple[Tensor, Tensor]:
    scale = compact(d.scale)
    return (value - compact(d.loc)) / scale, scale.log()


def _checked(size: Tensor) -> Tensor:
    size = compact(size)
    return or_nan(is_size(size), size)


def _log1p_square(z: Tensor) -> Tensor:
    """`log(1 + z²)` without overflow in the heavy tails where it is used."""
    far = z.abs() > 1e9
    near = torch.where(far, 0.0, z)
    return torch.where(far, 2 * torch.where(far, z.abs(), 1.0).log(), (near * near).log1p())


@DENSITIES.register(td.Normal)
def _normal_density(d: td.Normal, value: Tensor) -> Tensor:
    z, log_scale = _standardise(d, value)
    return -0.5 * z * z - (log_scale + HALF_LOG_TWO_PI)


@SAMPLERS.register(td.Normal)
def _draw_normal(d: td.Normal, shape: Shape) -> Tensor:
    scale = _checked(d.scale)
    return d.loc + scale * variates.normal(shape, scale)


@DENSITIES.register(td.Laplace)
def _laplace_density(d: td.Laplace, value: Tensor) -> Tensor:
    z, log_scale = _standardise(d, value)
    return -z.abs() - (log_scale + math.log(2))


@SAMPLERS.register(td.Laplace)
def _draw_laplace(d: td.Laplace, shape: Shape) -> Tensor:
    scale = _checked(d.scale)
    return d.loc + scale * (variates.exponential(shape, scale) - variates.exponential(shape, scale))


@DENSITIES.register(td.Cauchy)
def _cauchy_density(d: td.Cauchy, value: Tensor) -> Tensor:
    z, log_scale = _standardise(d, value)
    return -_log1p_square(z) - (log_scale + math.log(math.pi))


@SAMPLERS.register(td.Cauchy)
def _draw_cauchy(d: td.Cauchy, shape: Shape) -> Tensor:
    scale = _checked(d.scale)
    return d.loc + scale * variates.cauchy(shape, scale)


@DENSITIES.register(td.StudentT)
def _student_density(d: td.StudentT, value: Tensor) -> Tensor:
    z, log_scale = _standardise(d, value)
    df = compact(d.df).clamp(max=_LARGEST_DF)
    half, power = 0.5 * df, 0.5 * df + 0.5
    constant = stirling_rest(power, power.log()) - stirling_rest(half, half.log())
    constant = constant + (half - 0.5) * df.reciprocal().log1p() - (0.5 + HALF_LOG_TWO_PI)
    return (constant - log_scale) - power * _log1p_square(z / df.sqrt())


@SAMPLERS.register(td.StudentT)
def _draw_student(d: td.StudentT, shape: Shape) -> Tensor:
    scale, half = _checked(d.scale), 0.5 * compact(d.df).clamp(max=_LARGEST_DF)
    return d.loc + scale * variates.normal(shape, scale) * (half / variates.gamma(shape, half)).sqrt()


@DENSITIES.register(td.LogNormal)
def _log_normal_density(d: td.LogNormal, value: Tensor) -> Tensor:
    scale = compact(d.scale)
    outside = (value <= 0) | (value == math.inf)
    log_value = torch.where(outside, 1.0, floating(value, scale)).log()
    return restrict(_normal_density(d.base_dist, log_value) - log_value, outside, scale >= 0)


@SAMPLERS.register(td.LogNormal)
def _draw_log_normal(d: td.LogNormal, shape: Shape) -> Tensor:
    return variates.positive(_draw_normal(d.base_dist, shape).exp())


@DENSITIES.register(td.HalfNormal)
def _half_normal_density(d: td.HalfNormal, value: Tensor) -> Tensor:
    scale = compact(d.scale)
    z = value.clamp(min=0) / scale
    return restrict(-0.5 * z * z - (scale.log() + (HALF_LOG_TWO_PI - math.log(2))), value < 0, scale >= 0)


@SAMPLERS.register(td.HalfNormal)
def _draw_half_normal(d: td.HalfNormal, shape: Shape) -> Tensor:
    scale = _checked(d.scale)
    return scale * variates.normal(shape, scale).abs()


@DENSITIES.register(td.HalfCauchy)
def _half_cauchy_density(d: td.HalfCauchy, value: Tensor) -> Tensor:
    scale = compact(d.scale)
    z = value.clamp(min=0) / scale
    return restrict(-_log1p_square(z) - (scale.log() + math.log(math.pi / 2)), value < 0, scale >= 0)


@SAMPLERS.register(td.HalfCauchy)
def _draw_half_cauchy(d: td.HalfCauchy, shape: Shape) -> Tensor:
    scale = _checked(d.scale)
    return scale * variates.cauchy(shape, scale).abs()


@DENSITIES.register(td.Exponential)
def _exponential_density(d: td.Exponential, value: Tensor) -> Tensor:
    rate = compact(d.rate)
    outside = (value < 0) | (value == math.inf)
    return restrict(safe_log(rate) - rate * torch.where(outside, 0.0, floating(value, rate)), outside, is_size(rate))


@SAMPLERS.register(td.Exponential)
def _draw_exponential(d: td.Exponential, shape: Shape) -> Tensor:
    rate = _checked(d.rate)
    return variates.exponential(shape, rate) / rate


@DENSITIES.register(td.Gamma)
def _gamma_density(d: td.Gamma, value: Tensor) -> Tensor:
    alpha, rate = compact(d.concentration), compact(d.rate)
    not_inside = (value <= 0) | (value == math.inf)
    x = torch.where(not_inside, 1.0, floating(value, rate))
    log_x, log_alpha, log_rate = x.log(), log_or_zero(alpha), log_or_zero(rate)
    inside = (log_alpha - stirling_rest(alpha, log_alpha)) - deviance(alpha, log_alpha, rate * x, log_rate + log_x)
    on_edge = (value == 0) & (alpha == 1)
    outside = (not_inside & ~on_edge) | ((alpha == 0) | (rate == 0))
    return restrict(torch.where(on_edge, log_rate, inside - log_x), outside, is_size(alpha) & is_size(rate))


@SAMPLERS.register(td.Gamma)
def _draw_gamma(d: td.Gamma, shape: Shape) -> Tensor:
    return variates.positive(variates.gamma(shape, compact(d.concentration)) / _checked(d.rate))


def _beta_arguments(d: td.Beta) -> tuple[Tensor, Tensor]:
    both = compact(beta_concentrations(d), 1)
    return both[..., 0], both[..., 1]


@DENSITIES.register(td.Beta)
def _beta_density(d: td.Beta, value: Tensor) -> Tensor:
    a, b = _beta_arguments(d)
    not_inside = (value <= 0) | (value >= 1)
    x = Chance.from_probs(torch.where(not_inside, 0.5, floating(value, a)))
    log_a, log_b = log_or_zero(a), log_or_zero(b)
    inside = log_binomial(a, b, x) + (log_a + log_b - log_or_zero(a + b)) - (x.log_p + x.log_q)
    on_edge = ((value == 0) & (a == 1)) | ((value == 1) & (b == 1))
    outside = (not_inside & ~on_edge) | ((a == 0) | (b == 0))
    return restrict(torch.where(on_edge, log_a + log_b, inside), outside, is_size(a) & is_size(b) & x.valid)


@SAMPLERS.register(td.Beta)
def _draw_beta(d: td.Beta, shape: Shape) -> Tensor:
    a, b = _beta_arguments(d)
    return variates.inside_unit_interval((variates.log_gamma(shape, a) - variates.log_gamma(shape, b)).sigmoid())


@DENSITIES.register(td.Uniform)
def _uniform_density(d: td.Uniform, value: Tensor) -> Tensor:
    low, high = compact(d.low), compact(d.high)
    width = high - low
    return restrict(-log_or_zero(width), (value < low) | (value > high), (width > 0) & (value == value))


@SAMPLERS.register(td.Uniform)
def _draw_uniform(d: td.Uniform, shape: Shape) -> Tensor:
    low = compact(d.low)
    width = _checked(compact(d.high) - low)
    return low + width * variates.uniform(shape, width)


@SAMPLERS.register(td.VonMises)
def _draw_von_mises(d: td.VonMises, shape: Shape) -> Tensor:
    # Torch's rejection loop never ends on a bad concentration.
    valid = is_size(d.concentration)
    concentration = torch.where(valid, d.concentration, 1.0).clamp(1e-30, 1e14)
    return or_nan(valid, td.VonMises(d.loc.expand(shape), concentration, validate_args=False).sample())
