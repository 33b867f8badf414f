"""Fit a mixture of Student-t distributions to particles, to follow skew, funnels and separate modes."""

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.student import DEGREES_OF_FREEDOM, StudentMixture
from torch_smc2.tuning.moments import Moments

MAX_COMPONENTS = 5
_PARTICLES_FOR_A_DIMENSION = 15
_MAX_PARTICLES = 1000
_ITERATIONS = 5
# The share of one component with heavy tails that spans the whole population. It bounds the target over the proposal.
_DEFENSIVE_SHARE = 0.12
_RIDGE = 1e-6


@one_thread()
def fit_mixture(position: Tensor, fallback: Tensor) -> StudentMixture:
    """Fit equally weighted positions, with as many components as their number can support."""
    whole, dimension = Moments.fit(position, None, fallback), position.shape[1]
    # A covariance has D² / 2 entries to estimate.
    for_each = max(_PARTICLES_FOR_A_DIMENSION * dimension, 3 * dimension**2 // 2, 1)
    position = position[:: -(-len(position) // max(_MAX_PARTICLES, 5 * for_each))]
    distinct = 1 + int((position[1:] != position[:-1]).any(-1).sum())  # resampling leaves copies side by side
    components = min(MAX_COMPONENTS, distinct // for_each)
    if components < 2 or not position.isfinite().all():
        return single_component(whole, distinct)

    white = (position - whole.mean) @ whole.whitener.T
    shares, centres, roots, whiteners = _expectation_maximisation(white, _split(position, components))
    parts = shares, whole.mean + centres @ whole.root.T, whole.root @ roots, whiteners @ whole.whitener
    return _with_defensive_component(whole, *parts, distinct // components)


def single_component(moments: Moments, count: int = 0) -> StudentMixture:
    """Make a Student-t with these moments, which `count` distinct particles gave."""
    parts = moments.mean.new_ones(1), moments.mean[None], moments.root[None], moments.whitener[None]
    return _with_defensive_component(moments, *parts, count)


def _with_defensive_component(
    whole: Moments, shares: Tensor, centres: Tensor, roots: Tensor, whiteners: Tensor, count: int
) -> StudentMixture:
    # In many dimensions heavy tails put most draws at the wrong radius, so they are as light as the fit is sure.
    dimension = len(whole.mean)
    freedom = DEGREES_OF_FREEDOM + min(2 * dimension, count / (_PARTICLES_FOR_A_DIMENSION / 2))
    return StudentMixture.of(
        torch.cat([shares.new_full((1,), _DEFENSIVE_SHARE), (1 - _DEFENSIVE_SHARE) * shares]),
        torch.cat([whole.mean[None], centres]),
        torch.cat([whole.root[None], roots]),
        torch.cat([whole.whitener[None], whiteners]),
        shares.new_tensor([DEGREES_OF_FREEDOM, *[freedom] * len(shares)]),
    )


def _split(position: Tensor, components: int) -> Tensor:
    """First groups, as memberships `(components, P)`: cut the largest in two, again and again."""
    labels = torch.zeros(len(position), dtype=torch.long, device=position.device)
    for label in range(1, components):
        rows = (labels == labels.bincount().argmax()).nonzero()[:, 0]
        centred = position[rows] - position[rows].mean(0)
        squares = centred.square()
        scale = squares.mean(0).clamp(min=1e-200)
        standard, squares = centred / scale.sqrt(), squares / scale
        # Cut across the parameter that looks most like two modes, or that most sets the spread, as in a funnel.
        two_modes = 3 - squares.square().mean(0) + (standard * squares).mean(0).square()
        funnel = (standard.T @ squares.clamp(max=9)).abs().sum(1) / len(rows)
        labels[rows[standard[:, (2 * two_modes.clamp(min=0) + funnel).argmax()] > 0]] = label
    return (labels == torch.arange(components, device=labels.device)[:, None]).double()


def _expectation_maximisation(points: Tensor, membership: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A Gaussian mixture. Each covariance leans on the pooled one, so that a small component cannot collapse."""
    count, dimension = points.shape
    unit = torch.eye(dimension, dtype=points.dtype, device=points.device)
    leaning = dimension + 2
    for _ in range(_ITERATIONS):
        membership = membership + 1e-12
        sizes = membership.sum(1)
        centres = membership @ points / sizes[:, None]
        centred = points - centres[:, None]
        scatter = (membership[..., None] * centred).mT @ centred
        covariances = (scatter + leaning * scatter.sum(0) / count) / (sizes + leaning)[:, None, None]
        roots = torch.linalg.cholesky(covariances + _RIDGE * unit)
        whiteners = torch.linalg.solve_triangular(roots, unit, upper=False)
        log_heights = sizes.log() - roots.diagonal(dim1=1, dim2=2).log().sum(-1)
        membership = (log_heights[:, None] - (whiteners @ centred.mT).square().sum(1) / 2).softmax(0)
    return sizes / sizes.sum(), centres, roots, whiteners
