"""The whole state of a fit, as one immutable value. Each block of observations or stage makes a new one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.kernels.protocol import Population, Tuning
from torch_smc2.randomness import Key
from torch_smc2.results.stage import Stage


@dataclass(frozen=True)
class State:
    """The first five members hold this rank's particles, on the device. The rest is the same on every rank.

    Attributes:
        paths: Without steps where the fit is exact.
        log_weights: Normalised over all ranks.
        log_likelihood: The exact ones; or the estimates whose power is the target, while PMMH alone tempers.
        carry: Where the fit is exact, each particle's filtering distribution.
        counter: With the seed, all the random state.
        temperature: Below 1 until tempering ends.
        weighted: Whether the particles have been reweighted since the last move.
        needs_move: Whether they must be resampled and moved before anything else.
        log_evidence: The running estimate.
        filtered: `(1, T, 1 + 2 * state size)`: each step's log-predictive, mean and standard deviation. `None` after
            tempering.
        covariance: That of the last stage, for a collapsed population to fall back on.
        reweighting_kernel: The kernel whose filter takes in observations.
        reweighting_size: How many state particles reweight each parameter particle, where that is tuned.
        best_kernel: The kernel that won the last stage.
        cost: The nominal time spent so far, by the engine's cost model.
        warned: The kinds of warning that have been given.
        call_start: The first row of the data of a call that has not finished.
        evidence: The final estimate and its standard error, once made.
        past_positions: By a number of observations, some of the equally weighted particles from which data annealing
            went on there. One-step predictions are worked out from them on demand.
    """

    position: Tensor
    paths: Chunks
    log_weights: Tensor
    log_likelihood: Tensor | None
    carry: Tensor | None

    seed: int
    filtered: Chunks | None
    covariance: Tensor
    tunings: tuple[Tuning, ...]
    reweighting_kernel: int
    reweighting_size: int
    counter: int = 0
    num_observations: int = 0
    temperature: float = 1.0
    weighted: bool = False
    needs_move: bool = False
    log_evidence: float = 0.0
    best_kernel: int = 0
    history: tuple[Stage, ...] = ()
    filter_cost: int = 0
    cost: float = 0.0
    warned: tuple[str, ...] = ()
    call_start: int | None = None
    evidence: tuple[float, float] | None = None
    past_positions: Mapping[int, Tensor] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        """For the step that follows this state."""
        return Key.from_seed(self.seed).child(self.counter)

    @property
    def population(self) -> Population:
        return Population(
            self.position, self.paths.whole() if self.carry is None else None, self.log_likelihood, self.carry
        )

    def succeeded_by(self, **changes: object) -> "State":
        return replace(self, counter=self.counter + 1, evidence=None, **changes)  # type: ignore[arg-type]
