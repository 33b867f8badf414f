"""The distributions at the sites of the Pyro model: priors, the whole path, and all the observations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from torch_smc2.distributions import draw, log_density, support


def as_site(prior: Distribution, shape: torch.Size) -> Any:
    """A prior in the form that `pyro.sample` takes, with the parameter's whole shape as its event."""
    # A bare transformed distribution declares the range of its last transform, which may be too wide for NUTS.
    usable = isinstance(prior, TorchDistributionMixin) and type(prior).support is not TransformedDistribution.support
    site: Any = prior if usable else _Prior(prior)
    return site.to_event(len(shape) - len(prior.event_shape))


class _Prior(TorchDistribution):
    arg_constraints: dict[str, Constraint] = {}

    def __init__(self, prior: Distribution) -> None:
        self.prior, self.has_rsample = prior, prior.has_rsample
        super().__init__(prior.batch_shape, prior.event_shape, validate_args=False)

    @property
    def support(self) -> Constraint:
        return support(self.prior)

    @property
    def mean(self) -> Tensor:
        return self.prior.mean

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return draw(self.prior, (*sample_shape, *self.batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.prior.rsample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return log_density(self.prior, value)


@dataclass(frozen=True)
class SeriesLaw:
    """How to draw and score a whole series, for any batch shape that the parameters broadcast to.

    Attributes:
        region: Gives the support of one step. It raises where a sampler that asks for it could not work.
    """

    draw: Callable[[torch.Size], Tensor]
    score: Callable[[Tensor, torch.Size], Tensor]
    region: Callable[[], Constraint]


class WholeSeries(TorchDistribution):
    """A distribution whose event is a whole series, `(T, *event)`. A site for each step would be far slower."""

    arg_constraints: dict[str, Constraint] = {}

    def __init__(self, law: SeriesLaw, batch_shape: torch.Size, event_shape: torch.Size) -> None:
        self.law = law
        super().__init__(batch_shape, event_shape, validate_args=False)

    @property
    def support(self) -> Constraint:
        region = self.law.region()
        return constraints.independent(region, len(self.event_shape) - region.event_dim)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WholeSeries":
        return WholeSeries(self.law, torch.Size(batch_shape), self.event_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.law.draw(torch.Size(sample_shape) + self.batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.law.score(value, torch.broadcast_shapes(self.batch_shape, batch_of(value, self.event_shape)))


def batch_of(value: Tensor, event: torch.Size, name: str = "the site") -> torch.Size:
    """The dimensions of `value` that come before its event."""
    split = value.dim() - len(event)
    if split < 0 or value.shape[split:] != event:
        raise ValueError(f"The value of {name} has shape {tuple(value.shape)}, which must end in {tuple(event)}.")
    return value.shape[:split]
