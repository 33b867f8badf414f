"""Filters, which are algorithms, and engines, which run them. Nothing above this package knows which engine it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_smc2.engines import metropolis
from torch_smc2.engines.costs import Costs
from torch_smc2.engines.metropolis import Proposal, Proposed, Scored, Trajectory
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.randomness import Key

# Below this temperature the data say little, and a proposal fitted to them is worse than the transition.
GUIDING_TEMPERATURE = 0.5
_MOVE_COST = 600e3


class Unavailable(Exception):
    """An engine cannot run this model here. The message is a sentence that says why."""


@dataclass(frozen=True)
class FilterPlan:
    """A batch of filters, one for each row of parameter values, over the steps from `start` up to `stop`.

    Attributes:
        before: The state at `start - 1`, `(P, *event)`, from which all particles of a filter set out. For an
            exact filter it is the `carry` of a run that stopped there.
        reference: Makes the filter conditional. These states, `(P, steps, *event)`, occupy slot 0 from `start` for
            as long as they last, and the filter goes on as an ordinary one.
        temperature: The power to which the observation density is raised.
        path: Whether to draw a path, and how: through the ancestors of a final particle, or by backward sampling.
        increments: Whether to keep each step's term of the log-likelihood.
        summaries: Whether to keep each step's effective sample size and moments.
        carry: Whether an exact filter is to return its last filtering distribution.
        gradient: Whether an exact filter that starts at 0 is to differentiate its log-likelihood in the values.
        standalone: Promises that the likelihood will not be compared with that of a conditional filter. A guide may
            then also propose noise that a reference does not determine, such as that of sub-steps.
    """

    num_particles: int
    stop: int
    start: int = 0
    before: Tensor | None = None
    reference: Tensor | None = None
    temperature: float = 1.0
    multinomial: bool = False
    path: Literal["traced", "backward"] | None = None
    increments: bool = False
    summaries: bool = False
    carry: bool = False
    gradient: bool = False
    standalone: bool = False

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def reference_stop(self) -> int:
        return self.start + (0 if self.reference is None else self.reference.shape[1])


class Filtered(NamedTuple):
    """The results of a `FilterPlan`, with filters along axis 0 and steps along axis 1.

    A filter that died has log-likelihood -inf, and its path is its reference where it has one.

    Attributes:
        carry: `(P, carry_size)` in float64, laid out alike on every engine, since checkpoints hold it.
        gradient: `(P, num_values)`, with the live weights, if any, after the parameters.
    """

    log_likelihood: Tensor
    path: Tensor | None = None
    increments: Tensor | None = None
    ess: Tensor | None = None
    mean: Tensor | None = None
    variance: Tensor | None = None
    carry: Tensor | None = None
    gradient: Tensor | None = None


class Density(NamedTuple):
    """The terms of log p(position, path, y) in float64, and the gradient of their tempered sum in the position."""

    prior: Tensor
    state: Tensor
    observation: Tensor
    gradient: Tensor

    def total(self, temperature: float) -> Tensor:
        return self.prior + self.state + (temperature * self.observation if temperature else 0.0)


Results = TypeVar("Results", Filtered, Density)


def concatenate(parts: Sequence[Results]) -> Results:
    """Join the results of several batches."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*(None if column[0] is None else torch.cat(column) for column in zip(*parts)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class LangevinPlan:
    """A run of MALA updates of the position, with the path held fixed.

    Attributes:
        scales: `(blocks, D, D)`. Block b proposes `S S' gradient / 2 + S noise` with `S = scales[b]`, whose rows and
            columns outside the block are zero.
        steps: How many times each block is updated.
        jitter: Each update scales `S` by `exp(-jitter * uniform)`, so that narrow parts of the target still move.
    """

    scales: Tensor
    steps: int
    temperature: float = 1.0
    jitter: float = 0.0


class Moved(NamedTuple):
    """The result of a `LangevinPlan`. `acceptance`, `(P, blocks)`, is the mean probability of accepting."""

    position: Tensor
    acceptance: Tensor


class Filter(ABC):
    """One filtering algorithm, made by an engine for its model and series.

    Increments and summaries at step t, where a plan asks for them, have seen no later data. Under a reference that
    holds from its last step on.

    Attributes:
        exact: Whether the likelihood has no noise. Such a filter ignores the number of particles and any reference,
            runs at temperature 1, and draws a path only from step 0.
        carry_size: For an exact filter, the numbers in its filtering distribution.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    carry_size: int = 0

    @abstractmethod
    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        """Run a filter for each row of `values`. With one key, a plan that stops earlier repeats its steps."""

    @abstractmethod
    def cost(self, count: int, plan: FilterPlan) -> float:
        """Estimate the time of `run` for `count` rows, in the nominal nanoseconds of `Costs`."""

    def draw_last(self, values: Tensor, carry: Tensor, stop: int, key: Key) -> Tensor:
        """Draw the state at `stop - 1` from the `carry` of an exact filter that stopped there, `(P, *event)`.

        A filter that reads its carry spares this default the whole path.
        """
        path = self.run(values, FilterPlan(1, stop, path="traced"), key).path
        assert path is not None
        return path[:, -1]


class Engine(ABC):
    """Runs one model on one series, for whole batches of parameter particles.

    Filters take *values*, flat and on the natural scale. Densities take a *position*, on the unconstrained one. An
    engine is cheap to make: what it compiles is kept with the model.

    Attributes:
        filters: By name, the classes of its filters, which take the engine.
    """

    name: ClassVar[str]
    filters: ClassVar[Mapping[str, Callable[[Any], Filter]]]

    def __init__(self, model: PreparedModel, series: Series) -> None:
        self.model, self.series = model, series
        self._filters: dict[str, Filter] = {}

    def with_series(self, series: Series) -> "Engine":
        """Make an engine for the same model on other data."""
        return type(self)(self.model, series)

    def filter(self, name: str = "bootstrap") -> Filter:
        """Get the filter called `name`, which the model must allow.

        Raises:
            Unavailable: If this engine cannot run it.
        """
        if name not in self._filters:
            self._filters[name] = self.filters[name](self)
        return self._filters[name]

    def prepare(self, filters: Collection[str], *, densities: bool, priors: bool) -> None:
        """Make ready what a run will need, or raise `Unavailable`."""
        for name in filters:
            self.filter(name)

    @abstractmethod
    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The values at `position`, and the log-prior there in float64."""

    @torch.enable_grad()
    def pull_back(self, position: Tensor, cotangent: Tensor) -> Tensor:
        """Turn a gradient in the values into one in the position, and add that of the log-prior."""
        position = position.detach().requires_grad_()
        values, log_prior = self.model.parameters.constrain(position)
        total = log_prior.sum() + (values * cotangent).sum()
        return torch.autograd.grad(total, position)[0] if total.requires_grad else torch.zeros_like(position)

    def propose(self, position: Tensor, proposal: Proposal, key: Key) -> Proposed:
        """Propose a new position for each particle."""
        return metropolis.propose(position, proposal, key)

    def leapfrog(
        self, position: Tensor, momentum: Tensor | None, gradient: Tensor, trajectory: Trajectory, last: bool, key: Key
    ) -> tuple[Proposed, Tensor]:
        """Go from one point of a Hamiltonian trajectory to the next. Also returns the momentum, for the next call."""
        return metropolis.leapfrog(position, momentum, gradient, trajectory, last, key)

    def accept(self, current: Scored, candidate: Scored, proposed: Proposed, power: float) -> tuple[Scored, Tensor]:
        """Accept or reject each candidate, whose tensors may be overwritten. Also returns rows of `MoveStatistics`.

        Args:
            power: That of the likelihood in the target.
        """
        return metropolis.accept(current, candidate, proposed, power)

    @abstractmethod
    def density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        """Score parameters and paths, `(P, T, *event)`, on the first T observations."""

    @abstractmethod
    def langevin(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> Moved:
        """Update the positions, leaving p(position | path, y) invariant."""

    @abstractmethod
    def noncentred(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> tuple[Moved, Tensor]:
        """Update positions and paths together, by a random walk with the plan's one scale, holding the noise fixed."""

    @abstractmethod
    def convert_path(
        self, position: Tensor, held: Tensor, *, to_noise: bool, keep: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        """Turn paths into their noise, as `noncentred` holds it, or noise into paths.

        Returns:
            Log p(position, noise, y) in float64 and, with `keep`, the other form.
        """

    def checking_at_the_end(self) -> AbstractContextManager[None]:
        """Put off until the end of a block those checks for a `ModelIndexError` that would wait for the device."""
        return nullcontext()

    def compile_noncentred(self) -> bool:
        """Make `noncentred` fast, and say whether that could be done. Otherwise it costs as much as many filters."""
        return False

    @property
    @abstractmethod
    def costs(self) -> Costs:
        """A fixed model of how long the bootstrap filter and path densities take."""

    @property
    def device_kind(self) -> str:
        """All that the costs know of the device. Ranks make the same choices only if they share it."""
        return self.model.device.type

    @property
    def move_cost(self) -> float:
        """The nominal time of the host's work around one move of a batch."""
        return _MOVE_COST


def history_bytes(model: PreparedModel, num_particles: int, length: int) -> int:
    """The most that one filter needs to remember in order to draw a path: states, weights and ancestors."""
    size = max(model.dtype.itemsize, model.spec.state.dtype.itemsize)
    return num_particles * length * (size * (model.spec.state.size + 1) + 8)


def free_memory(device: torch.device) -> int:
    """Bytes that torch can still allocate on a CUDA device, its own cached blocks included."""
    free, _ = torch.cuda.mem_get_info(device)
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
