"""The compiled forward algorithm, `include/forward.h`."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_smc2.engines.fused.arguments import ForwardArguments
from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.cost_model import instruction_cost
from torch_smc2.engines.fused.optimisation import optimise
from torch_smc2.engines.fused.programs import Function, Program
from torch_smc2.engines.protocol import Filter, Filtered, FilterPlan, Unavailable
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.engines.tensor.forward import draw_from_carry
from torch_smc2.graph.nodes import Node, leaf, ordered, substitute
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.finite import finite_chain, weighted_gradient
from torch_smc2.model.tracing import calls
from torch_smc2.model.tracing.tracer import TracedCall
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.engines.fused.engine import FusedEngine

# Instructions that the header adds for each edge and for each state of a step, and for each edge on the way back.
_EDGE, _STATE, _EDGE_BACK = 5, 60, 25


def forward_program(model: PreparedModel, partial_gaps: bool, gradient: bool = False) -> Program:
    chain, tracer = finite_chain(model.tracer), model.tracer
    structs = {
        "Initial": chain.initial.call,
        "Transition": chain.transition.call,
        "Observe": calls.OBSERVE,
        "ObservePartial": calls.OBSERVE_PARTIAL if partial_gaps else None,
    }
    functions = {}
    for name, call in structs.items():
        sizes = model.spec.state.size, tracer.rows.size
        functions[name] = _function(tracer.trace(call), *sizes, None) if call else Function()
        functions[f"{name}Gradient"] = (
            _function(tracer.trace(call), *sizes, tracer.num_values) if call and gradient else Function()
        )
    width = max(chain.initial.call.width, chain.transition.call.width)
    flags = {"kVaries": chain.transition.varies, "kHasPartial": partial_gaps, "kHasGradient": gradient}
    return Program.of("forward.h", model, functions, kOutcomes=width, **flags)


gradient_program = partial(forward_program, gradient=True)


@lru_cache(maxsize=128)
def _function(traced: TracedCall, state_size: int, row_size: int, num_values: int | None) -> Function:
    """Compile a call's log-density or, with `num_values`, its weighted gradient."""

    def finish(nodes: Sequence[Node]) -> Sequence[Node]:
        return nodes if num_values is None else weighted_gradient(nodes[0], num_values, state_size)

    with traced.lowered() as (log_density, *_):
        # The source of an edge follows the row, so that what depends on it alone is computed once for all its edges.
        sources = {
            node: leaf("row", row_size + node.payload) for node in ordered([log_density]) if node.op == "previous"
        }
        outputs = optimise(substitute([log_density], sources), finish, density=num_values is None)
    return Function(tuple(outputs), None if num_values is None else 0, traced.call.label)


class ForwardFilter(Filter):
    name, exact = "forward", True
    writer = staticmethod(forward_program)

    def __init__(self, engine: "FusedEngine") -> None:
        self.launcher, self.chain = engine.launcher, finite_chain(engine.model.tracer)
        self.carry_size, both = len(self.chain.states), (self.chain.initial, self.chain.transition)
        width, place = 2 + max(edges.call.width for edges in both), (engine.model.device, engine.model.dtype)
        tables = [torch.cat([edges.sources[:, None], edges.targets[:, None], edges.outcomes], -1) for edges in both]
        table = torch.cat([torch.nn.functional.pad(table, (0, width - table.shape[1])) for table in tables])
        self.tables = {"state_table": self.chain.states.to(*place), "edge_table": table.to(*place)}

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        if plan.gradient and self._fallback is not None:
            return self._fallback.run(values, plan, key)
        launcher, count, size = self.launcher, len(values), self.carry_size
        counts = {"initial_edges": len(self.chain.initial.sources), "edges": len(self.chain.transition.sources)}
        job = Job(
            "smc_forward",
            ForwardArguments(start=plan.start, stop=plan.stop, states=size, **counts),
            count,
            1,
            self._cost_on(count, plan),
        )
        draws = self._draws(plan) if plan.path or plan.gradient else 0
        scratch_size = 3 * sum(counts.values()) + (3 + 2 * (draws + 1)) * size
        filtered, before = (
            launcher.empty_results(count, plan, size),
            None if plan.before is None else plan.before.contiguous(),
        )
        outputs = {**filtered._asdict(), "before": before}
        launcher.run(
            gradient_program if plan.gradient else forward_program,
            job,
            key,
            scratch_size,
            {"values": values, **self.tables},
            outputs,
        )
        return filtered if filtered.path is None else filtered._replace(path=launcher.as_states(filtered.path))

    def cost(self, count: int, plan: FilterPlan) -> float:
        return self._cost_on(count, plan, self.launcher.model.device)

    def draw_last(self, values: Tensor, carry: Tensor, stop: int, key: Key) -> Tensor:
        return draw_from_carry(self.launcher.model, carry, key)

    def _cost_on(self, count: int, plan: FilterPlan, device: torch.device | None = None) -> float:
        counts, edges, size = (
            self.launcher.program(forward_program).instructions,
            len(self.chain.transition.sources),
            self.carry_size,
        )
        weighing = (edges * counts["Transition"] + size * counts["Transition.at"]) * (
            self._draws(plan) if self.chain.transition.varies else 1
        )
        observing = plan.length * (size * counts["Observe"] + counts["Observe.at"])
        back = bool(plan.path or plan.gradient)
        total = (3 if plan.gradient else 1) * (weighing + observing) + self._draws(plan) * (
            edges * (_EDGE + back * _EDGE_BACK) + size * _STATE
        )
        return count * total * instruction_cost(self.launcher.model.dtype, device)

    def _draws(self, plan: FilterPlan) -> int:
        return 1 + int(self.launcher.series.num_substeps[plan.start : plan.stop].sum())

    @cached_property
    def _fallback(self) -> Filter | None:
        """The tensor engine's filter, where the gradient is too large to compile."""
        try:
            self.launcher.compile([gradient_program])
        except Unavailable:
            return TensorEngine(self.launcher.model, self.launcher.series).filter(self.name)
        return None
