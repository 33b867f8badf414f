"""What `SMC2` does with one kind of data. It keeps the checkpoint, the callback and the ranks in step by itself."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

from torch_smc2.data import Data
from torch_smc2.errors import DataError
from torch_smc2.results.posterior import Posterior
from torch_smc2.sampler import serialisation
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.continuation import is_same_data
from torch_smc2.sampler.initialisation import SamplerConfig, Snapshot
from torch_smc2.sampler.reporting import make_posterior, with_evidence
from torch_smc2.sampler.schedule import advance
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.prior import draw_from_prior
from torch_smc2.sampler.time_to_go import TimeToGo


class Procedure(Protocol):
    """Each has a state and a context of its own. A state has `history`, `num_observations`, `seed` and `call_start`."""

    def start(self, config: SamplerConfig, data: Any) -> Snapshot:
        """Begin at the prior."""

    def extend(self, config: SamplerConfig, snapshot: Snapshot, later: Any) -> Snapshot:
        """Add data to those that wait to be taken in."""

    def resume(self, config: SamplerConfig, snapshot: Snapshot, data: Any) -> Snapshot | None:
        """Go on with a fit as that of `data`; `None` if it is of other data."""

    def advance(self, state: Any, context: Any, end_with_move: bool) -> Iterator[Any]:
        """Yield each state on the way to the end of the data."""

    def time_to_go(self, context: Any, is_run: bool) -> TimeToGo | None:
        """Make what predicts the length of a call, if anything can."""
        return None

    def after_collapse(self, state: Any, context: Any) -> Snapshot:
        """The fit to keep when the next observation cannot be explained."""

    def with_evidence(self, state: Any, context: Any) -> Any: ...

    def gathered(self, state: Any, context: Any, everywhere: bool = True) -> Any:
        """The state with the particles of all ranks. Without `everywhere`, on rank 0 alone."""

    def posterior(self, config: SamplerConfig, whole: Any, context: Any) -> Posterior: ...

    def save(self, whole: Any, context: Any, /) -> Mapping[str, Any]: ...

    def load(self, config: SamplerConfig, saved: Any, new_data: Data | None = None) -> Snapshot: ...


class SeriesProcedure(Procedure):
    """For one series."""

    advance, with_evidence = staticmethod(advance), staticmethod(with_evidence)
    gathered, save = staticmethod(serialisation.gathered), staticmethod(serialisation.save)
    start, load = staticmethod(SamplerConfig.start), staticmethod(SamplerConfig.load)  # type: ignore[assignment]

    def extend(self, config: SamplerConfig, snapshot: Snapshot, later: Any) -> Snapshot:
        if not isinstance(later, Data):
            raise DataError("The fit so far is of one series, so `update` cannot add a Panel to it. Call `run`.")
        return config.extend(snapshot, later)

    def resume(self, config: SamplerConfig, snapshot: Snapshot, data: Any) -> Snapshot | None:
        fitted, reads_time = snapshot.context.data, snapshot.context.model.spec.reads_time
        return snapshot if isinstance(data, Data) and is_same_data(fitted, data, reads_time) else None

    def time_to_go(self, context: RunContext, is_run: bool) -> TimeToGo:
        return TimeToGo(context.engine, context.tuners, is_run, is_run and context.pools)

    def after_collapse(self, state: State, context: RunContext) -> Snapshot:
        """The call ends, and the rows that wait are dropped."""
        state = draw_from_prior(context, state.seed) if state.temperature < 1 else state
        # With none taken in, the data stay to give a saved state its shapes, and the next `update` starts afresh.
        data = context.data.head(state.num_observations or len(context.data))
        return Snapshot(replace(state, call_start=None), replace(context, data=data))

    def posterior(self, config: SamplerConfig, whole: State, context: RunContext) -> Posterior:
        return make_posterior(whole, context, config.model)
