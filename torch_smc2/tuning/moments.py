"""The shape of a population of positions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.weights import weighted_mean

_SINGULAR = 1e-9
_EIGENVALUE_FLOOR = 1e-12


@dataclass(frozen=True)
class Moments:
    """A mean and a covariance, with `root @ root.T` equal to the covariance and `whitener` the inverse of `root`."""

    mean: Tensor
    covariance: Tensor
    root: Tensor
    whitener: Tensor

    @classmethod
    @one_thread()
    def from_moments(cls, mean: Tensor, covariance: Tensor) -> "Moments":
        # Scales may differ by 1e9, so only the correlations are decomposed.
        scale, eigenvalues, axes = _decompose(covariance)
        lengths = eigenvalues.clamp(min=_EIGENVALUE_FLOOR).sqrt()
        return cls(mean, covariance, scale[:, None] * (axes * lengths) @ axes.T, (axes / lengths) @ axes.T / scale)

    @classmethod
    @one_thread()
    def fit(cls, position: Tensor, weights: Tensor | None, fallback: Tensor) -> "Moments":
        """No move leaves a singular covariance, so a collapsed population is widened by `fallback`."""
        weights = position.new_full((len(position),), 1 / len(position)) if weights is None else weights
        mean = weighted_mean(position, weights)
        centred = torch.where(weights[:, None] > 0, position - mean, 0.0)
        covariance = (weights[:, None] * centred).T @ centred
        if not covariance.isfinite().all():
            return cls.from_moments(mean.nan_to_num(0.0, 0.0, 0.0), fallback)
        shortfall = 1 - float(weights.square().sum().reciprocal()) / (2 * len(mean) + 4)
        if shortfall > 0:
            covariance = covariance + shortfall**2 * fallback
        if (_decompose(covariance)[1] < _SINGULAR).any() or (covariance.diagonal() <= (1e-14 * mean) ** 2).any():
            covariance = covariance + fallback
        return cls.from_moments(mean, covariance)

    def symmetric_whitener(self) -> Tensor:
        """The symmetric inverse root of the covariance, in which the paper measures jumps."""
        _, lengths, axes = torch.linalg.svd(self.whitener)
        return (axes.T * lengths) @ axes


@one_thread()
def curvature(gradient: Tensor, moments: Moments) -> Tensor:
    """The typical precision of the parameters given a path: the covariance of the gradients, outliers held in."""
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    centred = gradient - gradient.median(0).values
    scale = (centred.abs().median(0).values / 0.6745).clamp(min=1e-100)
    dimension = gradient.shape[1]
    excess = (centred / scale).square().sum(-1, keepdim=True) / (dimension + 3 * (2 * dimension) ** 0.5)
    held = centred / excess.clamp(min=1).sqrt()
    # Given a path the parameters are no more spread out than overall, which bounds a flat direction.
    return held.T @ held / len(held) + moments.whitener.T @ moments.whitener / 4


def _decompose(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    scale = covariance.diagonal().sqrt().clamp(min=1e-100)
    eigenvalues, axes = torch.linalg.eigh(covariance / scale / scale[:, None])
    return scale, eigenvalues, axes
