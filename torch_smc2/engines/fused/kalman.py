"""The compiled Kalman filter, `include/kalman.h`."""

import logging
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_smc2.engines.fused.arguments import KalmanArguments
from torch_smc2.engines.fused.backend import IN_DOUBLES, Job
from torch_smc2.engines.fused.cost_model import instruction_cost
from torch_smc2.engines.fused.launching import Writer
from torch_smc2.engines.fused.linear_programs import (
    array_size,
    has_slope,
    linear_program,
    step_instructions,
)
from torch_smc2.engines.fused.programs import Program
from torch_smc2.engines.protocol import Filter, Filtered, FilterPlan, Unavailable
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.linear import linear_system
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.engines.fused.engine import FusedEngine

logger = logging.getLogger("torch_smc2")

_FILTER, _GRADIENT, _PATH = range(3)
# Instructions to store a number to one filter's results.
_STORE = 30
# Up to here a step waits for its division, and more lanes come free. Beyond, they only crowd the registers.
_LARGEST_AT_FULL_WIDTH = 4
# Runs of the filter that the other tasks amount to.
_RUNS = {_FILTER: 1.0, _GRADIENT: 2.5, _PATH: 4.0}


def kalman_program(model: PreparedModel, partial_gaps: bool, task: int = _FILTER) -> Program:
    system = linear_system(model.tracer, whole=True)
    program = linear_program("kalman.h", model, system, partial_gaps, task, slopes=task == _GRADIENT)
    return replace(program, source=program.source + IN_DOUBLES) if system.size > _LARGEST_AT_FULL_WIDTH else program


WRITERS: dict[int, Writer] = {
    _FILTER: kalman_program,
    _GRADIENT: partial(kalman_program, task=_GRADIENT),
    _PATH: partial(kalman_program, task=_PATH),
}


class KalmanFilter(Filter):
    """The gradient and the smoother are compiled when first needed. The tensor engine stands in if one cannot be."""

    name = "kalman"
    exact = True
    writer = staticmethod(kalman_program)

    def __init__(self, engine: "FusedEngine") -> None:
        self.launcher, self.model, self.series = engine.launcher, engine.model, engine.series
        self.system = system = linear_system(engine.model.tracer, whole=True)
        self.carry_size, self._array_size = system.carry_size, array_size(system)
        self._compiled: dict[int, bool] = {}

        # Sums over the rows so far, so that a call needs no pass over them.
        moves, present = (np.cumsum([0, *counts]) for counts in (self.series.num_substeps, self.series.present))
        counts = self.launcher.program(kalman_program).instructions
        move, update = step_instructions(system, counts)
        move, update = move + counts["TransitionVarying.at"], update + counts["ObservationVarying.at"]
        self._instructions = (moves * move + present * update).tolist()

        innovations = len(system.gates) * (system.size + 2)
        kept_move = has_slope(system.transition, system.transition.state) * system.carry_size
        kept_update = has_slope(system.observation, system.observation.state) * system.size * (system.size + 3) // 2
        self._tape_sizes = {
            _FILTER: 0 * moves,
            _GRADIENT: moves * kept_move + present * (innovations + kept_update),
            _PATH: present * innovations + np.arange(len(moves)) * len(system.linear),
        }

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        tasks = self._tasks(plan)
        assert plan.start == 0 or tasks == [_FILTER]
        if not all(map(self._compiles, tasks)):
            return self._stand_in.run(values, plan, key)
        launcher, count = self.launcher, len(values)
        filtered = launcher.empty_results(count, plan, self.carry_size)
        before = None if plan.before is None else plan.before.to(self.model.device, torch.float64).contiguous()
        tensors = {**filtered._asdict(), "before": before, "ess": None}
        for task in tasks:
            tape_size = int(self._tape_sizes[task][plan.stop])
            arguments = KalmanArguments(start=plan.start, stop=plan.stop, tape_size=tape_size)
            cost = count * self._count_instructions(plan, task) * instruction_cost(torch.float64)
            scratch_size = (tape_size + self.carry_size + 2 * self._array_size) * (8 // self.model.dtype.itemsize)
            job = Job("smc_kalman", arguments, count, 1, cost)
            launcher.run(WRITERS[task], job, key, scratch_size, {"values": values}, tensors)
        if filtered.ess is not None:
            filtered.ess.fill_(math.inf)
        return filtered if filtered.path is None else filtered._replace(path=launcher.as_states(filtered.path))

    def draw_last(self, values: Tensor, carry: Tensor, stop: int, key: Key) -> Tensor:
        """The filter's own program does this, when it is given no rows and asked for a path."""
        if not self._compiles(_FILTER):
            return self._stand_in.draw_last(values, carry, stop, key)
        count, state = len(carry), self.launcher.empty(len(carry), *self.model.spec.state.shape)
        cost = count * self.carry_size * (_STORE + len(self.system.linear)) * instruction_cost(torch.float64)
        job = Job("smc_kalman", KalmanArguments(start=stop, stop=stop), count, 1, cost)
        tensors = {"before": carry.to(self.model.device, torch.float64).contiguous(), "path": state}
        self.launcher.run(WRITERS[_FILTER], job, key, self.carry_size * (8 // self.model.dtype.itemsize), {}, tensors)
        return self.launcher.as_states(state)

    def cost(self, count: int, plan: FilterPlan) -> float:
        if plan.gradient and not self._can_write_gradient:
            return self._stand_in.cost(count, plan)
        instructions = sum(self._count_instructions(plan, task) for task in self._tasks(plan))
        return count * instructions * instruction_cost(torch.float64, self.model.device)

    def _tasks(self, plan: FilterPlan) -> list[int]:
        return [_GRADIENT if plan.gradient else _FILTER, *[_PATH] * bool(plan.path)]

    def _count_instructions(self, plan: FilterPlan, task: int) -> float:
        size = len(self.system.linear)
        each_step = size if task == _PATH else plan.increments + 2 * size * plan.summaries
        once = self.model.tracer.num_values + self.carry_size * (plan.carry + (plan.before is not None))
        steps = self._instructions[plan.stop] - self._instructions[plan.start]
        return _RUNS[task] * steps + _STORE * (plan.length * each_step + once)

    def _compiles(self, task: int) -> bool:
        if task not in self._compiled:
            try:
                self.launcher.compile([WRITERS[task]])
                self._compiled[task] = True
            except Unavailable as reason:
                logger.warning("Using the slower tensor engine for part of the Kalman filter: %s", reason)
                self._compiled[task] = False
        return self._compiled[task]

    @cached_property
    def _can_write_gradient(self) -> bool:
        try:
            self.launcher.program(WRITERS[_GRADIENT])
        except Unavailable:
            return False
        return True

    @cached_property
    def _stand_in(self) -> Filter:
        return TensorEngine(self.model, self.series).filter(self.name)
