"""The progress bar of a panel's fit, and the time that it has to go."""

from torch_smc2.data import Panel
from torch_smc2.engines.protocol import Engine
from torch_smc2.model.series import parts_of
from torch_smc2.panels.state import PanelState
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.time_to_go import TimeToGo


class PanelProgress(Progress):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._rows = sum(map(len, parts_of(panel)))

    def _position(self, state: PanelState) -> tuple[str, float]:  # type: ignore[override]
        return f"unit {len(state.entered)}/{len(state.lengths)}", state.num_observations / self._rows


class PanelTimeToGo(TimeToGo):
    """The stages of a panel cost in proportion to its rows, or to their square if the filters grow with it."""

    def __init__(self, engine: Engine, ends_with_stage: bool, pools: bool) -> None:
        super().__init__(engine, (), ends_with_stage, pools)

    def _cost_exponent(self, state: PanelState) -> int:  # type: ignore[override]
        return 1 + _filters_grow(state)

    def _why(self, state: PanelState) -> str:  # type: ignore[override]
        engine, stage = self._engine, state.history[-1]
        reason = f"each of {len(engine.series):,} rows in {len(state.lengths):,} units goes through the "
        reason += f"{state.tuning.filter} filter in {sum(stage.moves)} rounds a stage for every parameter particle"
        reason += ", with state particles in proportion to the units" * _filters_grow(state)
        reason += ", on the slower tensor engine" * (engine.name == "tensor")
        return f"{reason}. Fewer parameter particles, more cores or a GPU shorten it."


def _filters_grow(state: PanelState) -> bool:
    """Whether the kernel in use has far more state particles than it had at half the rows."""
    last = state.history[-1]
    earlier = [stage for stage in state.history if 2 * stage.num_observations <= last.num_observations]
    return bool(earlier) and last.num_state_particles[last.best] > 1.4 * earlier[-1].num_state_particles[last.best]
