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
        log_heights: Each component's log-density at its centre, its share included.
    """

    shares: Tensor
    centres: Tensor
    roots: Tensor
    whiteners: Tensor
    log_heights: Tensor

    @classmethod
    def of(cls, shares: Tensor, centres: Tensor, roots: Tensor, whiteners: Tensor) -> "StudentMixture":
        freedom, dimension = DEGREES_OF_FREEDOM, centres.shape[1]
        constant = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
        constant -= dimension / 2 * math.log(freedom * math.pi)
        return cls(shares, centres, roots, whiteners, shares.log() + constant - roots.slogdet().logabsdet)

    def to(self, device: torch.device) -> "StudentMixture":
        return StudentMixture(*(tensor.to(device) for tensor in self))

    @one_thread()
    def draw(self, count: int, key: Key) -> Tensor:
        dimension, device = self.centres.shape[1], self.centres.device
        noise = key.child(0).normal(dimension + DEGREES_OF_FREEDOM, count, device=device)
        standard = noise[:dimension] * noise[dimension:].square().mean(0).rsqrt()
        chosen = torch.searchsorted(self.shares.cumsum(0)[:-1], key.child(1).uniform(count, device=device))
        from_each = self.centres[..., None] + self.roots @ standard
        return from_each.gather(0, chosen.expand(1, dimension, count))[0].T

    @one_thread()
    def log_density(self, position: Tensor) -> Tensor:
        distances = (self.whiteners @ (position.T.contiguous() - self.centres[..., None])).square().sum(1)
        power = (DEGREES_OF_FREEDOM + position.shape[1]) / 2
        return (self.log_heights[:, None] - power * (1 + distances / DEGREES_OF_FREEDOM).log()).logsumexp(0)
