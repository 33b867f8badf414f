"""A `Kernel` holds the user's settings, its `Tuner` adapts the rest, and a `Move` has them all fixed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.engines.metropolis import Scored
from torch_smc2.engines.protocol import Engine, Filtered, FilterPlan
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.tuning.num_particles import MIN_SIZE, MIN_STRUCTURED_SIZE
from torch_smc2.tuning.summary import PopulationSummary
from torch_smc2.weights import along_rows


@dataclass(frozen=True)
class Population:
    """Parameter particles. Each has a state path or, where every kernel's filter is exact, that filter's `carry`.

    Attributes:
        position: `(P, D)`, on the unconstrained scale.
        path: `(P, T, *event)`.
        log_likelihood: `(P,)`: the exact one, or the estimate that a run of PMMH moves holds.
        carry: As in `Filtered`.
        gradient: `(P, D)`, of the log-target, while a run of Hamiltonian moves holds it.
        log_prior: `(P,)`, while a run of PMMH or Hamiltonian moves holds it.
    """

    position: Tensor
    path: Tensor | None
    log_likelihood: Tensor | None = None
    carry: Tensor | None = None
    gradient: Tensor | None = None
    log_prior: Tensor | None = None

    @property
    def wanted(self) -> dict[str, Any]:
        """What a proposal's `FilterPlan` must ask for, to have all that a particle holds."""
        return {"carry": True} if self.path is None else {"path": "traced"}

    @property
    def scored(self) -> Scored:
        """The particles as an accept step takes them. They must hold their log-prior and log-likelihood."""
        state = self.carry if self.path is None else self.path
        assert state is not None
        assert self.log_prior is not None
        assert self.log_likelihood is not None
        return Scored(self.position, self.log_prior, self.log_likelihood, state, self.gradient)

    def replaced_by(self, kept: Scored) -> "Population":
        """Make particles of the same kind from the result of an accept step."""
        path, carry = (None, kept.state) if self.path is None else (kept.state, None)
        return Population(kept.position, path, kept.log_likelihood, carry, kept.gradient, kept.log_prior)

    def replace_where(self, chosen: Tensor, other: "Population") -> "Population":
        """Take the `chosen` particles from `other`. What either side lacks is dropped."""
        pairs = zip(vars(other).values(), vars(self).values())
        members: Any = (None if a is None or b is None else torch.where(along_rows(chosen, a), a, b) for a, b in pairs)
        return Population(*members)

    def for_another_kernel(self) -> "Population":
        """Drop what belongs to the last kernel's run. Without paths the likelihood is exact, and stays."""
        return replace(self, log_likelihood=self.log_likelihood if self.path is None else None, gradient=None)


@dataclass(frozen=True)
class Target:
    """The posterior given the first `length` observations.

    Density tempering flattens it in one of two ways. `temperature` is a power of the observation density, inside the
    filters. `power` is one of the likelihood. With `holds_estimate` it is one of the estimate, which then belongs to
    the target and must be kept.
    """

    engine: Engine
    length: int
    temperature: float = 1.0
    power: float = 1.0
    holds_estimate: bool = False

    def filter(self, values: Tensor, num_particles: int, key: Key, name: str = "bootstrap", **plan: Any) -> Filtered:
        """Run the filter called `name` over all the target's observations."""
        plan.setdefault("standalone", self.holds_estimate)  # no conditional filter starts such a run of moves
        whole = FilterPlan(num_particles, self.length, temperature=self.temperature, **plan)
        return self.engine.filter(name).run(values, whole, key)

    def filter_cost(self, count: int, num_particles: int, name: str = "bootstrap", **plan: Any) -> float:
        return self.engine.filter(name).cost(count, FilterPlan(num_particles, self.length, **plan))

    def fixed_and_unit_cost(self, count: int, name: str) -> tuple[float, float]:
        """Split the cost of `count` filters into what any size takes and what each state particle adds."""
        fixed, with_one = (self.filter_cost(count, size, name) for size in (0, 1))
        return fixed, max(with_one - fixed, 1e-9)


class Move(ABC):
    """A kernel with all its settings fixed. It treats each particle by itself and never averages over them."""

    num_state_particles: int

    def needs_entry(self, population: Population) -> bool:
        """Say whether `enter`, which costs one filter, must come before `apply`."""
        return False

    def enter(self, population: Population, target: Target, key: Key) -> Population:
        """Compute what a run of these moves holds beside the particles."""
        return population

    @abstractmethod
    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Move once. Also returns a row of statistics for each particle, to tune by."""


@dataclass(frozen=True)
class Tuning:
    """What is carried from stage to stage for one kernel.

    Attributes:
        squared_steps: The squared size of each kind of step that the kernel takes.
        independent_share: The share of PMMH's proposals that are independent draws.
        variance_coefficient: See `tuning.num_particles`. It is 0 unless the size is automatic.
        sjd_per_move: Its squared jump distance for each move, when it was last tried.
        score_ratio: The score of the best kernel over this one's, then.
        idle_stages: Stages since then.
        idle_cost: The cost of other kernels since then.
        is_retired: Whether the model has been found to lack what the kernel needs.
    """

    num_state_particles: int
    squared_steps: tuple[float, ...]
    independent_share: float = 0.0
    variance_coefficient: float = 0.0
    sjd_per_move: float = 0.0
    score_ratio: float = 1.0
    idle_stages: int = 0
    idle_cost: float = 0.0
    is_retired: bool = False


class Tuner(ABC):
    """Makes a kernel's moves for one model, and adapts them. It raises a `ModelError` for a model that it cannot move.

    Attributes:
        filter: The name of the filter that its moves run.
        marginal: Whether they accept on that filter's likelihood. If not, they use the density of a path.
        automatic: Whether the number of state particles is to follow the noise of that likelihood.
        multinomial: Whether its filters resample multinomially.
        as_in_paper: Whether steps start, scale and adapt as the paper has them.
    """

    filter = "bootstrap"
    marginal = True
    automatic = multinomial = False

    def __init__(self, model: PreparedModel, as_in_paper: bool) -> None:
        self.dimension, self.as_in_paper = model.parameters.dimension, as_in_paper
        self.device, self.dtype = model.device, model.dtype

    @property
    def exact(self) -> bool:
        return self.filter in EXACT_FILTERS

    @property
    def least_size(self) -> int:
        """The fewest state particles that an automatic size may have."""
        return MIN_SIZE if self.filter == "bootstrap" else MIN_STRUCTURED_SIZE

    @abstractmethod
    def initial(self) -> Tuning: ...

    @abstractmethod
    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move: ...

    @abstractmethod
    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        """Learn from the mean of a move's statistics."""

    def acceptance(self, statistics: list[float]) -> float:
        return statistics[0]

    @abstractmethod
    def cost(self, tuning: Tuning, target: Target, count: int) -> float:
        """Estimate the nominal time of one move of `count` particles."""


class Kernel(ABC):
    """The base of `PMMH`, `ParticleGibbs` and `Hamiltonian`."""

    @abstractmethod
    def _tuner(self, model: PreparedModel, as_in_paper: bool) -> Tuner: ...
