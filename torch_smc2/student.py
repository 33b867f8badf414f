"""A mixture of Student-t distributions, which stands in for a posterior in proposals and importance samples."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.randomness import Key

DEGREES_OF_FREEDOM = 5


class StudentMixture(NamedTuple):
    """A mixture of multivariate Student-t distributions, with components along axis 0.

    Attributes:
        roots: A component's scale matrix is `root @ root.T`.
        whiteners: The inverses of the roots.
        freedoms: Each component's degrees of freedom.
        log_heights: Each component's log-density at its centre, its share included.
    """

    shares: Tensor
    centres: Tensor
    roots: Tensor
    whiteners: Tensor
    freedoms: Tensor
    log_heights: Tensor

    @classmethod
    def of(
        cls, shares: Tensor, centres: Tensor, roots: Tensor, whiteners: Tensor, freedoms: Tensor | None = None
    ) -> "StudentMixture":
        freedoms = torch.full_like(shares, DEGREES_OF_FREEDOM) if freedoms is None else freedoms
        half = centres.shape[1] / 2
        constant = (freedoms / 2 + half).lgamma() - (freedoms / 2).lgamma() - half * (freedoms * math.pi).log()
        return cls(shares, centres, roots, whiteners, freedoms, shares.log() + constant - roots.slogdet().logabsdet)

    def to(self, device: torch.device) -> "StudentMixture":
        return StudentMixture(*(tensor.to(device) for tensor in self))

    @one_thread()
    def draw(self, count: int, key: Key) -> Tensor:
        dimension, device = self.centres.shape[1], self.centres.device
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], key.child(1).uniform(count, device=device))
        with key.child(2).seeded(device):
            half = self.freedoms[chosen] / 2
            precision = torch.distributions.Gamma(half, half, validate_args=False).sample()
        standard = key.child(0).normal(dimension, count, device=device) * precision.rsqrt()
        from_each = self.centres[..., None] + self.roots @ standard
        return from_each.gather(0, chosen.expand(1, dimension, count))[0].T

    @one_thread()
    def log_density(self, position: Tensor) -> Tensor:
        distances = (self.whiteners @ (position.T.contiguous() - self.centres[..., None])).square().sum(1)
        freedoms = self.freedoms[:, None]
        powers = (freedoms + position.shape[1]) / 2
        return (self.log_heights[:, None] - powers * (1 + distances / freedoms).log()).logsumexp(0)
