"""Fit a mixture of Student-t distributions to particles, to follow skew, funnels and separate modes."""

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.student import StudentMixture

MAX_COMPONENTS = 5
_PARTICLES_FOR_A_DIMENSION = 15
_MAX_PARTICLES = 1000
_ITERATIONS = 5
# The share of one component that spans the whole population, which bounds the ratio of target to proposal.
_DEFENSIVE_SHARE = 0.1
_RIDGE = 1e-6


@one_thread()
def fit_mixture(position: Tensor, fallback: Tensor) -> StudentMixture:
    """Fit equally weighted positions, with as many components as their number can support."""
    whole = Moments.fit(position, None, fallback)
    position = position[:: -(-len(position) // _MAX_PARTICLES)]
    dimension = position.shape[1]
    distinct = 1 + int((position[1:] != position[:-1]).any(-1).sum())  # resampling leaves copies side by side
    components = min(MAX_COMPONENTS, distinct // (_PARTICLES_FOR_A_DIMENSION * max(dimension, 1)))
    if components < 2 or not position.isfinite().all():
        return single_component(whole)

    white = (position - whole.mean) @ whole.whitener.T
    shares, centres, roots, whiteners = _expectation_maximisation(white, _split(position, components))
    return StudentMixture.of(
        torch.cat([shares.new_full((1,), _DEFENSIVE_SHARE), (1 - _DEFENSIVE_SHARE) * shares]),
        torch.cat([whole.mean[None], whole.mean + centres @ whole.root.T]),
        torch.cat([whole.root[None], whole.root @ roots]),
        torch.cat([whole.whitener[None], whiteners @ whole.whitener]),
    )


def single_component(moments: Moments) -> StudentMixture:
    mean = moments.mean
    return StudentMixture.of(mean.new_ones(1), mean[None], moments.root[None], moments.whitener[None])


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
