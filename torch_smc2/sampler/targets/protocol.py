"""What a sequence of targets does."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torch_smc2.kernels.protocol import Population, Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.state import State


class Exchange(NamedTuple):
    """The outcome of a change in the number of state particles.

    Attributes:
        population: `None` if the sequence had to start again, from `state`.
        log_weights: Of all ranks' particles, if the change was an importance step.
    """

    state: State
    population: Population | None
    log_weights: Tensor | None = None


class TargetSequence(ABC):
    """A way from the prior to the posterior (Botha et al., Section 2.2)."""

    def __init__(self, context: RunContext) -> None:
        self.context = context

    @abstractmethod
    def target(self, state: State) -> Target:
        """Give the target that the weighted particles of `state` stand for."""

    @abstractmethod
    def reweight(self, state: State) -> State:
        """Go on to the next target.

        Raises:
            CollapseError: If no particle has any weight there.
        """

    def exchange(self, state: State, population: Population, old_size: int, key: Key) -> Exchange:
        """Account for a new size of the first kernel's filters. Most targets do not depend on it."""
        return Exchange(state, population)
