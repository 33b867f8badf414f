"""The state of a panel's fit, and what stays the same throughout it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.data import Panel
from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels import Kernel
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.panels.proposals import StepTuning
from torch_smc2.panels.roles import Roles
from torch_smc2.randomness import Key
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.context import Settings
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.ranks import Ranks


@dataclass(frozen=True)
class PanelTuning:
    """What is learnt as the fit goes on.

    Attributes:
        filter: The filter that the marginal updates and the reweighting use.
        noise_per_row: The variance of its log-likelihood for each row, times its state particles.
        candidate_variance: The relative variance of a unit's weight from one candidate of its own parameters.
        misleading_unit: The place of a unit on which the last stage found the guide wrong.
        steps: The proposals of each kind of update.
        rates: For each kernel, the travel of one round when it was last tried.
        tried_at: How many observations the target had then.
    """

    filter: str
    rates: tuple[float, ...]
    tried_at: tuple[int, ...]
    noise_per_row: float = 0.5
    candidate_variance: float = 1.0
    misleading_unit: int | None = None
    steps: Mapping[str, StepTuning] = field(default_factory=dict)


@dataclass(frozen=True)
class PanelState:
    """The target is the posterior given the first `lengths` rows of each unit. Tensors hold this rank's particles.

    Attributes:
        shared: `(P, d)`, the positions of the shared parameters.
        own: `(units, P, k)`, those of the units' own. They mean nothing for a unit with no rows yet.
        paths: For each unit `(P, length, *state)`; without steps where the filter is exact.
        log_weights: Normalised over all ranks.
        unsettled: The units that have been reweighted or resampled since they last moved.
        diversity: The effective number of the last stage's particles that the present ones descend from.
        log_evidence: The running estimate.
        evidence_variance: Its variance up to the last stage, from those numbers.
        covariance: That of `shared` at the last stage, for a collapsed population to fall back on.
        call_start: How many observations there were before a call that has not finished.
        call_lengths: The same for each unit.
        counter: With the seed, all the random state.
    """

    shared: Tensor
    own: Tensor
    paths: tuple[Tensor, ...]
    log_weights: Tensor
    lengths: tuple[int, ...]
    seed: int
    covariance: Tensor
    tuning: PanelTuning
    diversity: float
    counter: int = 0
    unsettled: tuple[int, ...] = ()
    needs_move: bool = False
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    history: tuple[Stage, ...] = ()
    filter_cost: int = 0
    warned: tuple[str, ...] = ()
    call_start: int | None = None
    call_lengths: tuple[int, ...] = ()
    evidence: tuple[float, float] | None = None

    temperature: ClassVar[float] = 1.0

    @property
    def num_observations(self) -> int:
        return sum(self.lengths)

    @property
    def entered(self) -> list[int]:
        """The units that the target has rows of."""
        return [unit for unit, length in enumerate(self.lengths) if length]

    @property
    def key(self) -> Key:
        """For the step that follows this state."""
        return Key.from_seed(self.seed).child(self.counter)

    def succeeded_by(self, **changes: Any) -> "PanelState":
        return replace(self, counter=self.counter + 1, evidence=None, **changes)


@dataclass(frozen=True)
class PanelContext:
    """`engine` is that of all the rows end to end, and `filters` are those that the fit may choose from."""

    settings: Settings
    kernels: tuple[Kernel, ...]
    filters: tuple[str, ...]
    engine: Engine
    data: Panel
    identity: ModelIdentity
    ranks: Ranks
    progress: Progress

    @property
    def model(self) -> PreparedModel:
        return self.engine.model

    @property
    def exact(self) -> bool:
        """Whether particles need no paths."""
        return all(name in EXACT_FILTERS for name in self.filters)

    @property
    def chooses_filter(self) -> bool:
        """Whether each stage may switch to another filter."""
        return self.settings.kernels is None and len(self.filters) > 1

    @cached_property
    def roles(self) -> Roles:
        return Roles.of(self.model)

    @property
    def pools(self) -> bool:
        """Whether the last stage of `run` goes on into a long run of rounds, which is pooled."""
        chosen = self.settings.kernels is None and self.settings.adaptation.rule == "measured"
        return chosen and self.model.hierarchy.shared.dimension > 0

    @property
    def total(self) -> int:
        """The number of parameter particles on all ranks."""
        return self.settings.num_parameter_particles

    @property
    def nominal_count(self) -> int:
        """A rank's share of them, as all ranks count it for costs."""
        return -(-self.total // self.ranks.size)

    def everyones(self, per_unit: Tensor) -> Tensor:
        """Gather `(units, P, ...)` from all ranks."""
        return self.ranks.gather(per_unit.transpose(0, 1), self.total).transpose(0, 1)

    def summed(self, local: Tensor) -> Tensor:
        """Add a tensor up over the ranks, on the host in float64."""
        return self.ranks.read(local[None], self.ranks.size).sum(0)


def resampled(state: PanelState, ancestors: Sequence[Tensor | None], ranks: Ranks) -> dict[str, Any]:
    """Copy each unit's `own` and `paths` from its own sorted ancestors, where it has any."""
    pairs = [
        (own, path) if rows is None else (ranks.take(own, rows), ranks.take(path, rows))
        for own, path, rows in zip(state.own, state.paths, ancestors)
    ]
    return {"own": torch.stack([own for own, _ in pairs]), "paths": tuple(path for _, path in pairs)}
