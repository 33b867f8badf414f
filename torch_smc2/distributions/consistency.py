"""A numerical test that a prior's draws, support and density agree, for classes that nothing is known about.

Each statistic is bounded in a way that holds for any sound prior, whatever its tails, modes or dimension, so a false
alarm has a probability of about one in a million. The price is that errors below some 20% go unnoticed.
"""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution

from torch_smc2.distributions import variates
from torch_smc2.distributions.bijections import bijection
from torch_smc2.distributions.densities import log_density
from torch_smc2.distributions.dispatch import library_class
from torch_smc2.distributions.draws import draw
from torch_smc2.distributions.regions import bounds
from torch_smc2.distributions.transforms import steps

_MAX_DRAWS, _MIN_DRAWS, _MAX_NUMBERS = 4096, 512, 32_768
_QUANTILES = (0.0, 0.02, 0.25, 0.5, 0.75, 0.98, 1.0)
_SIGMAS = 6.0
_LOG_FARTHEST = math.log(1e12)
_LOG_IMPROPER = math.log(1e6)


def why_inconsistent(d: Distribution) -> str | None:
    """Say how the draws of `d` contradict its support or its density, or return `None` if they do not."""
    count = min(max(_MAX_NUMBERS // max(math.prod((*d.batch_shape, *d.event_shape)), 1), _MIN_DRAWS), _MAX_DRAWS)
    prior = _Unconstrained(d)
    values = draw(d, (2 * count, *d.batch_shape))
    if not values.is_floating_point():
        return "it is discrete, since it draws integers. Only continuous parameters can be inferred"
    if step := _step_outside_domain(d, count):
        return (
            f"it gives its {type(step).__name__} values outside the domain where that is one-to-one. Give the prior to "
            "the untransformed parameter, and derive this one"
        )
    if prior.loses(values):
        return "it draws values outside the support that it declares. Correct its `support`, or its transforms"
    pilot, positions = prior.positions(values).chunk(2)
    if _has_atom(values.reshape(2 * count, -1)) or (positions == pilot[0]).all(0).any():
        return (
            "it draws one value again and again, and moves of a continuous parameter neither reach nor leave such a "
            "point mass. Draw from a truncated distribution rather than clamp, or fit that value as a model of its own"
        )
    levels = torch.tensor(_QUANTILES, dtype=pilot.dtype, device=pilot.device)
    edges = pilot.where(pilot.isfinite(), math.nan).nanquantile(levels, 0)
    centre, scale = edges[3], (edges[4] - edges[2]) / 2
    log_density(d, values[:_MIN_DRAWS])  # a failure here is the prior's fault, and one at a far probe is not
    with suppress(RuntimeError, ValueError, AssertionError):
        if _is_improper(prior, positions, centre, scale):
            return (
                "it has a density that does not die away where it never draws. Declare the range of its draws as its "
                "`support`, such as `constraints.interval(-math.pi, math.pi)` for an angle"
            )
    with suppress(RuntimeError, ValueError, AssertionError):
        if _masses_differ(prior, positions, centre, scale, edges):
            return (
                "it has a `log_prob` that is not the density of its draws. Make sure that it integrates to one, "
                "Jacobians included, and that its `support` is where it draws"
            )
    return None


def _step_outside_domain(d: Any, count: int) -> Transform | None:
    if library_class(d) is not TransformedDistribution:
        return None
    values = draw(d.base_dist, (count, *d.base_dist.batch_shape))
    for step in steps(d):
        lower, upper = bounds(step.domain)
        if (lower is not None and (values < lower).any()) or (upper is not None and (values > upper).any()):
            return step
        values = step(values)
    return None


class _Unconstrained:
    """A prior as the sampler sees it, on positions `(count, batch, coordinates)`."""

    def __init__(self, d: Distribution) -> None:
        self.d, self.transform = d, bijection(d)
        self.shape = tuple(self.transform.inverse_shape(torch.Size((*d.batch_shape, *d.event_shape))))

    def positions(self, values: Tensor) -> Tensor:
        return self.transform.inv(values).reshape(len(values), math.prod(self.d.batch_shape), -1)

    def values(self, positions: Tensor) -> Tensor:
        return self.transform(positions.reshape(-1, *self.shape))

    def log_density(self, positions: Tensor) -> Tensor:
        free = positions.reshape(-1, *self.shape)
        values = self.transform(free)
        result = log_density(self.d, values) + self.transform.log_abs_det_jacobian(free, values)
        return result.reshape(positions.shape[:2]).nan_to_num(-math.inf, -math.inf, -math.inf)

    def resolves(self, positions: Tensor, scale: Tensor) -> Tensor:
        """Where a small move of the position survives the rounding of the value. Near an edge it does not."""
        step = 0.01 * scale.clamp(max=1.0)
        here, there = (self.positions(self.values(point)) for point in (positions, positions + step))
        extreme = _is_extreme(self.values(positions)).reshape(*positions.shape[:2], -1).any(-1)
        return ((there - here - step).abs() < 0.5 * step).all(-1) & ~extreme

    def loses(self, values: Tensor) -> bool:
        """Whether draws fail to come back from their positions, more often than rounding explains."""
        edge = -math.log(torch.finfo(values.dtype).tiny)
        back = self.values(self.positions(values).nan_to_num(math.nan, edge, -edge))
        values, back = (x.reshape(len(values), math.prod(self.d.batch_shape), -1) for x in (values, back))
        finite = values.isfinite().all(-1)
        tolerance = 1e-3 * values.nan_to_num(0, 0, 0).abs().amax((0, 2), keepdim=True) + 1e-30
        lost = finite & ~((back - values).abs() <= tolerance).all(-1)
        # Many a sound draw of a matrix is singular to rounding.
        return bool((lost.sum(0) > (0.5 if len(self.d.event_shape) > 1 else 0.02) * len(values)).any())


def _is_extreme(values: Tensor) -> Tensor:
    """Where a sampler may have clamped a draw to the range of its dtype, and then scaled it."""
    return (values.abs() > 1e15) | ((values.abs() < 1e-15) & (values != 0))


def _has_atom(values: Tensor) -> bool:
    """Whether one value recurs. Rounding onto an edge does that too, but then leaves many draws close by as well."""
    values = values.cpu()  # CUDA has no deterministic median
    distance = (values - (commonest := values.mode(0).values)).abs()
    others = distance.where((distance > 0) & distance.isfinite(), math.nan)
    radius = 100 * torch.finfo(values.dtype).eps * torch.maximum(commonest.abs(), others.nanmedian(0).values)
    fewer = torch.minimum((distance == 0).sum(0), (others > radius).sum(0))
    return bool(((fewer >= 100) & ((others <= radius).sum(0) < 0.02 * fewer) & ~_is_extreme(commonest)).any())


def _log_cauchy(x: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    return -((x - centre) / scale).square().log1p() - (math.pi * scale).log()


def _is_improper(prior: _Unconstrained, positions: Tensor, centre: Tensor, scale: Tensor) -> bool:
    """Throw one coordinate of each draw far away, and estimate the mass there. Markov's inequality bounds it."""
    chosen = torch.randint(positions.shape[-1], (*positions.shape[:2], 1), device=positions.device)
    thrown = chosen == torch.arange(positions.shape[-1], device=positions.device)
    log_distance = _LOG_FARTHEST * variates.uniform(positions.shape, positions)
    far = centre + scale * log_distance.exp() * variates.normal(positions.shape, positions).sign()
    log_volume = log_distance + (2 * _LOG_FARTHEST * scale).log() + _log_cauchy(positions, centre, scale)
    log_ratio = prior.log_density(far.where(thrown, positions)) - prior.log_density(positions)
    log_mass = log_ratio + log_volume.where(thrown, 0.0).sum(-1)
    log_mass = log_mass.where(prior.resolves(positions, scale) & log_mass.isfinite(), -math.inf)
    return bool(log_mass.flatten().logsumexp(0) - math.log(log_mass.numel()) > _LOG_IMPROPER)


def _masses_differ(prior: _Unconstrained, positions: Tensor, centre: Tensor, scale: Tensor, edges: Tensor) -> bool:
    """Compare the two sides of the bridge identity, in all of space and in slabs across each coordinate.

    If f is the density of the draws and q that of some probes, q / (f + q) has the same mean over the draws in a region
    as f / (f + q) has over the probes in it (Meng and Wong 1996). Both lie between 0 and 1.
    """
    probes = centre + scale * variates.cauchy(positions.shape, positions)
    sums, squares = [], []
    for sign, points in ((-1, positions), (1, probes)):
        weights = (sign * (prior.log_density(points) - _log_cauchy(points, centre, scale).sum(-1))).sigmoid()
        weights = weights.where(prior.resolves(points, scale), 0.0).nan_to_num(0.0).unsqueeze(-1)
        slab = (points > edges.unsqueeze(1)).sum(0)
        regions = [weights * (slab == index) for index in range(len(edges) + 1)] + [weights.expand(points.shape)]
        sums.append(torch.stack([region.sum(0) for region in regions]))
        squares.append(torch.stack([region.square().sum(0) for region in regions]))
    allowed = _SIGMAS * (1 + (squares[0] + squares[1]).sqrt()) + 0.02 * (sums[0] + sums[1])
    return bool(((sums[0] - sums[1]).abs() > allowed).any())
