"""The compiled Rao-Blackwellised filter, `include/rao_blackwell.h`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.bootstrap import filter_arguments, scratch_size
from torch_smc2.engines.fused.cost_model import instruction_cost
from torch_smc2.engines.fused.linear_programs import array_size, linear_program, step_instructions
from torch_smc2.engines.fused.programs import Program
from torch_smc2.engines.protocol import Filter, Filtered, FilterPlan
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.linear import linear_system
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.engines.fused.engine import FusedEngine

# Instructions that the header adds for each particle, for each number that one holds, and for each step.
_PARTICLE, _NUMBER, _STEP = 70, 10, 250
# Drawing the linear part of a path takes as long as this many particles.
_SMOOTHER = 6
_LARGEST_TEAM = 32


def rao_blackwell_program(model: PreparedModel, partial_gaps: bool) -> Program:
    return linear_program("rao_blackwell.h", model, linear_system(model.tracer, whole=False), partial_gaps)


class RaoBlackwellFilter(Filter):
    name = "rao_blackwell"
    writer = staticmethod(rao_blackwell_program)

    def __init__(self, engine: "FusedEngine") -> None:
        self.launcher, self.model = engine.launcher, engine.model
        self.system = system = linear_system(engine.model.tracer, whole=False)
        counts, substeps = self.launcher.program(self.writer).instructions, float(engine.series.num_substeps.mean())
        move, update = step_instructions(system, counts)
        moving = max(substeps, 1) * (move + counts["TransitionRest"])
        self._instructions = moving + update + _PARTICLE + _NUMBER * (len(system.rest) + system.carry_size)

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        assert plan.temperature == 1
        launcher, count = self.launcher, len(values)
        plan = replace(plan, path="traced") if plan.path else plan
        filtered = launcher.empty_results(count, plan)
        job = Job("smc_rao_blackwell", filter_arguments(plan), count, plan.num_particles, self._cost_on(count, plan))
        inputs = {"values": values, "before": plan.before, "reference": plan.reference}
        launcher.run(self.writer, job, key, self._scratch_size(plan), inputs, filtered._asdict())
        return filtered if filtered.path is None else filtered._replace(path=launcher.as_states(filtered.path))

    def cost(self, count: int, plan: FilterPlan) -> float:
        return self._cost_on(count, plan, self.model.device)

    def _cost_on(self, count: int, plan: FilterPlan, device: torch.device | None = None) -> float:
        instructions = (plan.num_particles + _SMOOTHER * bool(plan.path)) * self._instructions + _STEP
        return count * plan.length * instructions * instruction_cost(self.model.dtype, device)

    def _scratch_size(self, plan: FilterPlan) -> int:
        """Count the vectors that one tile claims, rounded up so that the next tile's Wides are aligned."""
        system, kept = self.system, plan.length if plan.path else 0
        tape = kept * (len(system.linear) + len(system.gates) * (system.size + 2))
        wides = _LARGEST_TEAM * array_size(system) + 2 * system.carry_size * plan.num_particles + tape
        reals = scratch_size(plan, len(system.rest)) + (kept + 1) * len(system.rest)
        return (8 // self.model.dtype.itemsize) * wides + reals + reals % 2
