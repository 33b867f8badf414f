"""What a kernel acts on, and the form of a kernel whose settings are all fixed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filtered, FilterPlan
from torch_smc2.randomness import Key
from torch_smc2.weights import along_rows


@dataclass(frozen=True)
class Population:
    """Parameter particles, each with one state path.

    Attributes:
        position: `(P, D)`, on the unconstrained scale.
        path: `(P, T, *event)`.
        log_likelihood: `(P,)`, the estimate that a run of PMMH moves holds; `None` between runs.
    """

    position: Tensor
    path: Tensor
    log_likelihood: Tensor | None = None

    def replace_where(self, chosen: Tensor, other: "Population") -> "Population":
        pairs = zip(vars(other).values(), vars(self).values())
        return Population(*(torch.where(along_rows(chosen, new), new, old) for new, old in pairs))

    def without_estimate(self) -> "Population":
        return replace(self, log_likelihood=None)


@dataclass(frozen=True)
class Target:
    """The posterior given the first `length` observations.

    Density tempering flattens it in one of two ways. `temperature` is a power of the observation density, inside the
    filters. `power` is one of the likelihood estimate, which then belongs to the target and must be kept.
    """

    engine: Engine
    length: int
    temperature: float = 1.0
    power: float = 1.0

    def filter(self, values: Tensor, num_particles: int, key: Key, **plan: Any) -> Filtered:
        whole = FilterPlan(num_particles, self.length, temperature=self.temperature, **plan)
        return self.engine.filter(values, whole, key)


class Move(ABC):
    """A kernel with all its settings fixed. It treats each particle by itself and never averages over them."""

    num_state_particles: int

    def needs_entry(self, population: Population) -> bool:
        """Whether `enter`, which costs one filter, must come before `apply`."""
        return False

    def enter(self, population: Population, target: Target, key: Key) -> Population:
        return population

    @abstractmethod
    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Move once, with one filter for each particle. Also returns a row of statistics for each, to tune by."""
