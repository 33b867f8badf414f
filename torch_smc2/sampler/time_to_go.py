"""Predict how long a fit will still take, and say so early if that is hours."""

import logging
import math
from collections.abc import Sequence

from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels.protocol import Tuner
from torch_smc2.sampler.pooling import pooling_share
from torch_smc2.sampler.state import State

logger = logging.getLogger("torch_smc2")

_LEAST_STAGES = 3
# In seconds: a fit that has run for the first and is expected to run for the second is reported.
_PATIENCE, _LONG = 20.0, 3600.0
# The last stage travels twice as far, and the evidence's importance sample follows it.
_LAST_STAGE = 2.5


class TimeToGo:
    """Extrapolates from the stages of one call.

    Args:
        ends_with_stage: Whether the call ends with a last stage, as `run` does.
        pools: Whether a pooled run of moves follows that.
    """

    def __init__(self, engine: Engine, tuners: Sequence[Tuner], ends_with_stage: bool, pools: bool) -> None:
        self._engine, self._tuners, self._ends_with_stage, self._pools = engine, tuners, ends_with_stage, pools
        self._marks: list[tuple[float, float]] = []
        self._stages, self._expected_end, self._warned = -1, math.nan, False

    def left(self, elapsed: float) -> float | None:
        """Give the seconds to go; `None` if that is not yet known, or if the estimate has been overrun."""
        return self._expected_end - elapsed if self._expected_end > elapsed else None

    def note(self, state: State, elapsed: float) -> None:
        """Learn from a state that was reached after `elapsed` seconds, if it ends a stage."""
        if len(state.history) == self._stages:
            return
        length, tempering = len(self._engine.series), state.temperature < 1 and state.filtered is None
        if len(state.history) < self._stages:  # tempering has started again
            self._marks.clear()
        self._stages = len(state.history)
        self._marks.append((state.temperature if tempering else state.num_observations, elapsed))
        if len(self._marks) <= _LEAST_STAGES or not (tempering or state.num_observations < length):
            return
        end = elapsed + (self._tempering_ahead() if tempering else self._annealing_ahead(state, length))
        self._expected_end = end * (1 + self._pools * pooling_share(1e9 * end))
        if elapsed > _PATIENCE and self._expected_end - elapsed > _LONG and not self._warned:
            self._warned = True
            logger.warning(
                "This fit may take %.1f more hours: %s", (self._expected_end - elapsed) / 3600, self._why(state)
            )

    def _tempering_ahead(self) -> float:
        """Stages cost alike, and each multiplies the temperature by about as much."""
        (earlier, then), (temperature, now) = self._marks[-_LEAST_STAGES], self._marks[-1]
        steps = _LEAST_STAGES - 1
        stages = -math.log(temperature) / max(math.log(temperature / earlier) / steps, 1e-3)
        return (stages + _LAST_STAGE - 1) * (now - then) / steps

    def _annealing_ahead(self, state: State, length: int) -> float:
        """Stages grow rarer as 1 / t and cost as t, or as t² where the filters grow too. Their total follows suit."""
        power = self._cost_exponent(state)
        (t, now), before = self._marks[-1], self._marks[:-2]
        earlier, then = next((mark for mark in reversed(before) if mark[0] <= t / 2), before[0])
        ahead = (now - then) * (length**power - t**power) / max(t**power - earlier**power, 1)
        return ahead + self._ends_with_stage * _LAST_STAGE * (now - self._marks[-2][1]) * (length / t) ** power

    def _cost_exponent(self, state: State) -> int:
        tuner, tuning = self._tuners[state.best_kernel], state.tunings[state.best_kernel]
        return 2 if tuner.automatic and tuning.num_state_particles > 2 * tuner.least_size else 1

    def _why(self, state: State) -> str:
        stage, engine = state.history[-1], self._engine
        tuner, substeps = self._tuners[stage.best], float(engine.series.num_substeps.mean())
        reason = f"each of {len(engine.series)} rows goes through the {tuner.filter} filter"
        reason += "" if tuner.exact else f" with {stage.num_state_particles[stage.best]} state particles so far"
        reason += f", in {substeps:.0f} sub-steps" * (substeps > 1.5)
        reason += f", {sum(stage.moves)} times a stage for every parameter particle"
        reason += ", on the slower tensor engine" * (engine.name == "tensor")
        cure = "" if tuner.exact else " `describe` says what rules out the faster filters."
        return f"{reason}. Fewer parameter particles, more cores or a GPU shorten it.{cure}"
