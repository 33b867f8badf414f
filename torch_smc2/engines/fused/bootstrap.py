"""The compiled bootstrap filter, `include/filter.h`."""

from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torch_smc2.engines.fused.arguments import FilterArguments
from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.programs import Kind, Program, function_of
from torch_smc2.engines.protocol import GUIDING_TEMPERATURE, Filter, Filtered, FilterPlan
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.spec import Capability
from torch_smc2.model.tracing import calls
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.engines.fused.engine import FusedEngine


def filter_program(model: PreparedModel, partial_gaps: bool) -> Program:
    first, later = model.frozen.defines("initial_proposal"), model.frozen.defines("proposal")
    memory = (model.spec.memory or 0) if model.spec.can(Capability.DRAW_DENSITY) else 0
    structs = {
        "DrawInitial": (calls.DRAW["initial"], Kind.DRAW),
        "DrawTransition": (calls.DRAW["transition"], Kind.DRAW),
        "ProposeInitial": (calls.PROPOSE["initial"] if first else None, Kind.DRAW),
        "Propose": (calls.PROPOSE["transition"] if later else None, Kind.DRAW),
        "CorrectInitial": (calls.CORRECT["initial"] if first else None, Kind.DENSITY),
        "Correct": (calls.CORRECT["transition"] if later else None, Kind.DENSITY),
        "Observe": (calls.OBSERVE, Kind.WEIGHT),
        "ObservePartial": (calls.OBSERVE_PARTIAL if partial_gaps else None, Kind.WEIGHT),
        "TransitionDensity": (calls.DENSITY["transition"] if memory == 1 else None, Kind.DENSITY),
        "Replay": (calls.REPLAY["transition"] if memory > 1 else None, Kind.DENSITY),
    }
    functions = {name: function_of(model, *made_of) for name, made_of in structs.items()}
    flags = {"kHasProposal": later, "kHasInitialProposal": first, "kHasPartial": partial_gaps}
    return Program.of("filter.h", model, functions, kMemory=memory, **flags)


class BootstrapFilter(Filter):
    name = "bootstrap"
    writer = staticmethod(filter_program)

    def __init__(self, engine: "FusedEngine") -> None:
        self.launcher, self.costs, self.cpu_costs = engine.launcher, engine.costs, engine.cpu_costs

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        launcher, count, backward = self.launcher, len(values), plan.path == "backward"
        filtered = launcher.empty_results(count, plan)
        cost = self.cpu_costs.filter(count, plan.num_particles, plan.length, backward)
        scratch_for = partial(scratch_size, plan, launcher.model.spec.state.size)
        job = Job("smc_filter", filter_arguments(plan), count, plan.num_particles, cost, scratch_for, plan.length)
        inputs = {"values": values, "before": plan.before, "reference": plan.reference}
        launcher.run(self.writer, job, key, scratch_for(), inputs, filtered._asdict())
        return filtered if filtered.path is None else filtered._replace(path=launcher.as_states(filtered.path))

    def cost(self, count: int, plan: FilterPlan) -> float:
        return self.costs.filter(count, plan.num_particles, plan.length, plan.path == "backward")


def filter_arguments(plan: FilterPlan, kind: type[FilterArguments] = FilterArguments) -> FilterArguments:
    return kind(
        size=plan.num_particles,
        start=plan.start,
        stop=plan.stop,
        reference_stop=plan.reference_stop,
        multinomial=plan.multinomial,
        backward=plan.path == "backward",
        guided=plan.temperature > GUIDING_TEMPERATURE,
        temperature=plan.temperature,
    )


def scratch_size(plan: FilterPlan, state_size: int, vectors: int | None = None) -> int:
    """Count the vectors that one tile of filters claims: those of `History`, then the two arrays of `Filter`.

    Args:
        vectors: Those in an array of particles; by default one for each particle.
    """
    kept = plan.length if plan.path else 1
    states = (plan.length if plan.path else 2) * state_size
    log_weights, chosen = (plan.length, plan.length * state_size) if plan.path == "backward" else (1, 0)
    return (states + log_weights + kept + state_size + 1) * (vectors or plan.num_particles) + kept + 1 + chosen
