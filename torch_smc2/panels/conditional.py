"""A normal approximation of each unit's own parameters given the shared ones.

It is the prior, whose dependence on the shared parameters is known, times a normal factor for the unit's data. A unit
that says little then follows the shared parameters as in the non-centred form, and one that says much stays where it
is, as in the centred form (Papaspiliopoulos, Roberts and Sköld 2007). A regression catches what dependence is left.
Proposals and changes of variables rest on it, so its errors cost time and never exactness.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform

from torch_smc2.model.frozen import Scope
from torch_smc2.model.hierarchy import Hierarchy
from torch_smc2.panels.proposals import draw_heavy_tailed, heavy_tailed_log_density
from torch_smc2.randomness import Key
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.tuning.moments import Moments

# One standard deviation below the middle, as a normal quantile.
_LOWER = 0.158655


class Given(NamedTuple):
    """Positions of the shared parameters, `(P, d)`, with what follows from them alone.

    Attributes:
        log_prior: `(P,)`, their own.
        loc: `(P, k)`, the middle of the prior of a unit's own position.
        scale: `(P, k)`, its width.
    """

    position: Tensor
    log_prior: Tensor
    loc: Tensor
    scale: Tensor

    @classmethod
    def at(cls, position: Tensor, hierarchy: Hierarchy) -> "Given":
        values, log_prior = hierarchy.shared.constrain(position)
        loc = position.new_zeros(len(position), hierarchy.own_dimension)
        scale = torch.ones_like(loc)

        def infer(name: str, prior: Distribution) -> Tensor:
            site, transform = hierarchy.own[name], hierarchy.parameters.bijection(prior)
            columns, shape = site.position_columns, (len(position), *site.shape)
            if site.shape == site.position_shape and (found := _loc_scale(prior, transform, shape, position)):
                middle, width = (part.reshape(len(position), -1) for part in found)
                sound = middle.isfinite() & width.isfinite() & (width > 0)
                loc[:, columns], scale[:, columns] = torch.where(sound, middle, 0.0), torch.where(sound, width, 1.0)
            return transform(loc[:, columns].reshape(len(position), *site.position_shape))

        with hierarchy.parameters.model.within(Scope(hierarchy.shared.unflatten(values), infer)):
            for name in hierarchy.own:
                hierarchy.parameters.model.read(name)
        return cls(position, log_prior.double(), loc.double(), scale.double())

    def take(self, rows: Tensor) -> "Given":
        return Given(*(member[rows] for member in self))

    def gathered(self, ranks: Ranks, total: int) -> "Given":
        return Given(*(ranks.gather(member, total) for member in self))

    def replace_where(self, chosen: Tensor, other: "Given") -> "Given":
        return Given(*(torch.where(chosen.reshape(-1, *[1] * (a.dim() - 1)), a, b) for a, b in zip(other, self)))


def draw_from_prior(hierarchy: Hierarchy, given: Given, units: int, key: Key) -> Tensor:
    """Draw the own positions of so many units for each row of `given`, `(units, P, k)`."""
    count, parameters = len(given.position), hierarchy.parameters
    shared = hierarchy.shared.unflatten(hierarchy.shared.constrain(given.position)[0][:, None])
    values = hierarchy.sample(count, units, key, shared)
    return hierarchy.own_part(parameters.unconstrain(values.flatten(0, 1))).unflatten(0, (units, count))


def _loc_scale(prior: Distribution, transform: Transform, shape: tuple[int, ...], like: Tensor) -> list[Tensor]:
    """Find a prior's middle and width on the unconstrained scale, from its quantiles or else its moments."""
    while isinstance(prior, Independent):
        prior = prior.base_dist
    try:
        ends = (prior.icdf(like.new_tensor(level)) for level in (_LOWER, 1 - _LOWER))
        low, high = (transform.inv(end.expand(shape)) for end in ends)
        return [(low + high) / 2, (high - low).abs() / 2]
    except (NotImplementedError, RuntimeError):
        pass
    try:
        middle, near = (transform.inv((prior.mean + share * prior.stddev).expand(shape)) for share in (0.0, 0.1))
        return [middle, 10 * (near - middle).abs()]
    except (NotImplementedError, RuntimeError):
        return []


@dataclass(frozen=True)
class Conditional:
    """The approximation for U units. A unit's position is standardised by prior and data, and then by the regression.

    Attributes:
        shared: The moments that whiten the shared position.
        precision: `(U, 1, k)`, of the data's factor.
        shift: `(U, 1, k)`, that times its mean.
        intercept: `(U, 1, k)`, of the regression.
        slopes: `(U, d, k)`.
        root: `(U, k, k)`, lower triangular, of the covariance of its residuals.
    """

    shared: Moments
    precision: Tensor
    shift: Tensor
    intercept: Tensor
    slopes: Tensor
    root: Tensor

    @classmethod
    def prior(cls, units: int, given: Given, shared: Moments) -> "Conditional":
        """That of units with no data."""
        (d, k), zeros = (given.position.shape[1], given.loc.shape[1]), given.loc.new_zeros
        root = torch.eye(k, dtype=torch.float64, device=given.loc.device).repeat(units, 1, 1)
        return cls(shared, zeros(units, 1, k), zeros(units, 1, k), zeros(units, 1, k), zeros(units, d, k), root)

    @classmethod
    def fit(
        cls, given: Given, own: Tensor, shared: Moments, weights: Tensor, effective: Tensor | float
    ) -> "Conditional":
        """Fit to particles `own`, `(U, P, k)`.

        Args:
            weights: `(U, P)` or `(1, P)`, summing to 1.
            effective: The effective number of the particles, `(U, 1, 1)` or one for all.
        """
        fitted, own, weights = cls.prior(len(own), given, shared), own.double(), weights[..., None]
        if not own.shape[-1]:
            return fitted

        def mean(values: Tensor) -> Tensor:
            return (weights * values).nan_to_num(0.0).sum(1, keepdim=True)

        centre, typical = mean(own), mean(2 * given.scale.log()).exp()
        variance = mean((own - centre).square())
        collapsed = variance <= (1e-6 * centre).square() + 1e-30
        variance = torch.where(collapsed, 1e-4 * typical, variance)
        precision = (1 / variance - 1 / (typical + mean((given.loc - mean(given.loc)).square()))).clamp(min=0)
        joint = 1 / (given.scale**-2 + precision)
        shift = (centre - mean(given.loc / given.scale**2 * joint)) / mean(joint)
        fitted = replace(fitted, precision=precision, shift=shift)

        loc, scale = fitted._frame(given)
        standard, features = (own - loc) / scale, fitted._features(given)
        level, middle = mean(standard), mean(features)
        standard, features = (
            (values - at).nan_to_num(0.0, 0.0, 0.0) for values, at in ((standard, level), (features, middle))
        )
        slopes = _shrunken_slopes(features, standard, weights, effective)
        residuals = standard - features @ slopes
        covariance, size = (weights * residuals).mT @ residuals, own.shape[-1]
        diagonal = torch.diag_embed(covariance.diagonal(0, 1, 2) + 1e-8 + collapsed[:, 0])
        doubt = size / (effective + size)
        root, failed = torch.linalg.cholesky_ex((1 - doubt) * covariance + doubt * diagonal)
        root = torch.where(failed[:, None, None] > 0, fitted.root, root)
        return replace(fitted, intercept=level - middle @ slopes, slopes=slopes, root=root)

    def take(self, units: Tensor | slice | list[int]) -> "Conditional":
        return Conditional(self.shared, *(member[units] for member in self._members))

    def put(self, units: Tensor, new: "Conditional") -> "Conditional":
        return Conditional(self.shared, *(a.index_copy(0, units, b) for a, b in zip(self._members, new._members)))

    def widened(self, factor: float) -> "Conditional":
        return replace(self, root=factor * self.root)

    def moments(self, given: Given) -> tuple[Tensor, Tensor]:
        """The mean, and the scale that goes before `root`: each `(U, P, k)`."""
        loc, scale = self._frame(given)
        return loc + scale * (self.intercept + self._features(given) @ self.slopes), scale

    def whiten(self, standard: Tensor) -> Tensor:
        """Apply the inverse of `root`."""
        eye = torch.eye(self.root.shape[-1], dtype=torch.float64, device=standard.device)
        return standard @ torch.linalg.solve_triangular(self.root, eye, upper=False).mT

    def draw(self, given: Given, key: Key, repeats: int = 1) -> Tensor:
        """Draw a position for each unit and row of `given`, with heavier tails than a normal's. One unit may repeat."""
        mean, scale = self.moments(given)
        noise = draw_heavy_tailed(key, repeats * len(mean), *mean.shape[1:], device=mean.device)
        return (mean + scale * (noise @ self.root.mT)).to(given.position.dtype)

    def log_density(self, given: Given, own: Tensor) -> Tensor:
        """That of `draw`, `(U, P)`."""
        mean, scale = self.moments(given)
        volume = scale.log().sum(-1) + self.root.diagonal(0, 1, 2).log().sum(-1, keepdim=True)
        return heavy_tailed_log_density(self.whiten((own - mean) / scale)) - volume

    def carry(self, own: Tensor, old: Given, new: Given) -> tuple[Tensor, Tensor]:
        """Move the units' positions along with the shared ones. Also gives the log-Jacobian, `(P,)`."""
        (old_mean, old_scale), (new_mean, new_scale) = self.moments(old), self.moments(new)
        ratio = new_scale / old_scale
        return (new_mean + ratio * (own - old_mean)).to(own.dtype), ratio.log().sum((0, 2))

    @property
    def _members(self) -> tuple[Tensor, ...]:
        return self.precision, self.shift, self.intercept, self.slopes, self.root

    def _frame(self, given: Given) -> tuple[Tensor, Tensor]:
        of_prior = given.scale**-2
        variance = (of_prior + self.precision).reciprocal()
        return (given.loc * of_prior + self.shift) * variance, variance.sqrt()

    def _features(self, given: Given) -> Tensor:
        device = given.position.device
        return (given.position.double() - self.shared.mean.to(device)) @ self.shared.whitener.T.to(device)


def _shrunken_slopes(features: Tensor, targets: Tensor, weights: Tensor, effective: Tensor | float) -> Tensor:
    """Regress each unit's centred targets, and pool the slopes, whose noise would otherwise add up over the units."""
    d, weighted = features.shape[-1], (weights * features).mT
    eye = torch.eye(d, dtype=torch.float64, device=features.device)
    inverse = torch.linalg.inv_ex(weighted @ features + 1e-3 * eye)[0]
    slopes = inverse @ (weighted @ targets)
    unexplained = (weights * (targets - features @ slopes).square()).sum(1, keepdim=True)
    freedom = torch.as_tensor(effective - d - 1, device=features.device)
    noise = inverse.diagonal(0, 1, 2)[..., None] * unexplained / freedom.clamp(min=1) + 1e-30
    pooled = slopes.mean(0)
    pooled = pooled * (1 - 2 * noise.mean(0) / len(slopes) / pooled.square()).nan_to_num(0.0).clamp(min=0)
    deviation = slopes - pooled
    signal = torch.maximum((deviation.square() - noise).mean(0).clamp(min=0), deviation.square() - 6 * noise)
    return torch.where(freedom > 1, pooled + deviation * signal / (signal + noise), 0.0).nan_to_num(0.0, 0.0, 0.0)
