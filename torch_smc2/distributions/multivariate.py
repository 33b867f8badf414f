"""Densities and samplers of vectors, and of point masses."""

import math

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td

from torch_smc2._compat import unbroadcast_scale_tril
from torch_smc2.distributions import variates
from torch_smc2.distributions.dispatch import DENSITIES, MARGINALS, SAMPLERS
from torch_smc2.distributions.special import HALF_LOG_TWO_PI, deviance, log_or_zero, stirling_rest
from torch_smc2.distributions.tensors import any_last, compact, floating, is_size, matrix_vector, or_nan, restrict
from torch_smc2.distributions.variates import Shape


def _scale_tril(d: td.MultivariateNormal | td.LowRankMultivariateNormal) -> Tensor:
    return compact(unbroadcast_scale_tril(d) if isinstance(d, td.MultivariateNormal) else d.scale_tril, 2)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _gaussian_exponent(residual: Tensor, tril: Tensor) -> Tensor:
    # Many residuals share a factor, so inverting it once beats a solve for each.
    z = matrix_vector(torch.linalg.solve_triangular(tril, _identity(tril), upper=False), residual)
    return -0.5 * (z * z).sum(-1) - _diagonal(tril).log().sum(-1)


@DENSITIES.register(td.MultivariateNormal)
def _normal_density(d: td.MultivariateNormal, value: Tensor) -> Tensor:
    return _gaussian_exponent(value - compact(d.loc, 1), _scale_tril(d)) - d.event_shape[0] * HALF_LOG_TWO_PI


@MARGINALS.register(td.MultivariateNormal, td.LowRankMultivariateNormal)
def _normal_marginal(d: td.MultivariateNormal, value: Tensor, observed: Tensor) -> Tensor:
    """Missing components become independent standard normals at zero, which add nothing to the exponent."""
    tril = _scale_tril(d)
    covariance = (tril.unsqueeze(-2) * tril.unsqueeze(-3)).sum(-1) if tril.shape[-1] <= 8 else tril @ tril.mT
    covariance = torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), covariance, _identity(tril))
    residual = torch.where(observed, value - compact(d.loc, 1), 0.0)
    exponent = _gaussian_exponent(residual, torch.linalg.cholesky_ex(covariance).L)
    result = exponent - observed.to(exponent.dtype).sum(-1) * HALF_LOG_TWO_PI
    return or_nan(((_diagonal(tril) >= 0) | ~observed).all(-1), result)


@SAMPLERS.register(td.MultivariateNormal)
def _draw_normal(d: td.MultivariateNormal, shape: Shape) -> Tensor:
    tril = _scale_tril(d)
    tril = or_nan(is_size(_diagonal(tril)).all(-1)[..., None, None], tril)
    return d.loc + matrix_vector(tril, variates.normal((*shape, *d.event_shape), tril))


@SAMPLERS.register(td.LowRankMultivariateNormal)
def _draw_low_rank_normal(d: td.LowRankMultivariateNormal, shape: Shape) -> Tensor:
    factor, diagonal = compact(d.cov_factor, 2), compact(d.cov_diag, 1)
    shared = matrix_vector(factor, variates.normal((*shape, factor.shape[-1]), factor))
    scale = or_nan(is_size(diagonal).all(-1, keepdim=True), diagonal).sqrt()
    return d.loc + shared + scale * variates.normal((*shape, *d.event_shape), scale)


@SAMPLERS.register(td.Wishart)
def _draw_wishart(d: td.Wishart, shape: Shape) -> Tensor:
    """Bartlett's decomposition. Torch's sampler warns of singular draws when there are none."""
    tril, size = compact(unbroadcast_scale_tril(d), 2), d.event_shape[0]
    df = compact(d.df).unsqueeze(-1) - torch.arange(size, device=tril.device)
    diagonal = variates.positive(2 * variates.gamma((*shape, size), 0.5 * df)).sqrt()
    root = tril @ (variates.normal((*shape, size, size), tril).tril(-1) + diagonal.diag_embed())
    return (root.unsqueeze(-2) * root.unsqueeze(-3)).sum(-1)


@SAMPLERS.register(td.LKJCholesky)
def _draw_correlation_factor(d: td.LKJCholesky, shape: Shape) -> Tensor:
    """The onion method, as rows of normals and a chi scaled to length one. Torch's is wrong from the third row on."""
    concentration = compact(d.concentration).unsqueeze(-1)
    rows_below = torch.arange(d.dim - 1, -1, -1, dtype=concentration.dtype, device=concentration.device)
    half_df = or_nan(concentration >= 0, concentration + 0.5 * rows_below)
    diagonal = variates.positive(2 * variates.gamma((*shape, d.dim), half_df)).sqrt()
    rows = variates.normal((*shape, d.dim, d.dim), diagonal).tril(-1) + diagonal.diag_embed()
    return rows / (rows * rows).sum(-1, keepdim=True).sqrt()


@DENSITIES.register(td.Dirichlet)
def _dirichlet_density(d: td.Dirichlet, value: Tensor) -> Tensor:
    alpha = compact(d.concentration, 1)
    value = floating(value, alpha)
    stray = (value < 0) | (value > 1)
    on_edge = value == 0
    x = torch.where(stray, 1.0, value)
    total = alpha.sum(-1, keepdim=True)
    log_x, log_alpha, log_total = log_or_zero(x), log_or_zero(alpha), log_or_zero(total)
    # On an edge, the power of x is zero if alpha is one: its log cancels, so any finite one will do.
    terms = log_alpha - stirling_rest(alpha, log_alpha) - log_x
    terms = terms - deviance(alpha, log_alpha, total * x, log_total + log_x)
    result = terms.sum(-1) + (stirling_rest(total, log_total) - log_total).squeeze(-1)
    # Data rounded to float32 are on the simplex too, whatever their dtype is now.
    off_plane = (value.sum(-1) - 1).abs() > 1e-5
    outside = (stray | (on_edge & (alpha != 1)) | (alpha == 0)).any(-1) | off_plane
    return restrict(result, outside, is_size(alpha).all(-1))


@SAMPLERS.register(td.Dirichlet)
def _draw_dirichlet(d: td.Dirichlet, shape: Shape) -> Tensor:
    return variates.dirichlet((*shape, *d.event_shape), compact(d.concentration, 1))


@DENSITIES.register(pd.Delta)
@MARGINALS.register(pd.Delta)
def _delta_density(d: pd.Delta, value: Tensor, observed: Tensor | None = None) -> Tensor:
    differs, log_mass = value != d.v, compact(d.log_density)
    if observed is not None:
        differs, log_mass = differs & observed, torch.where(any_last(observed, d.event_dim), log_mass, 0.0)
    return torch.where(any_last(differs, d.event_dim), -math.inf, log_mass)


@SAMPLERS.register(pd.Delta)
def _draw_delta(d: pd.Delta, shape: Shape) -> Tensor:
    return d.v.expand((*shape, *d.event_shape))
