"""The compiled guided filter, `include/guided.h`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_smc2.engines import guides
from torch_smc2.engines.fused.arguments import GuidedArguments
from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.bootstrap import filter_arguments, scratch_size
from torch_smc2.engines.fused.cost_model import instruction_cost
from torch_smc2.engines.fused.optimisation import optimise
from torch_smc2.engines.fused.programs import Function, Kind, Program, function_of
from torch_smc2.engines.protocol import Filter, Filtered, FilterPlan
from torch_smc2.graph.nodes import Level, Node, leaf, total
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.structure.coordinates import Links, to_finite_coordinates
from torch_smc2.model.structure.smooth import Source, links_of, noise_form, observation_sites
from torch_smc2.model.tracing import calls
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.engines.fused.engine import FusedEngine

Parts = tuple[dict[str, Function], dict[str, int]]
"""Structs and constants of a program."""

# The cost model in nominal instructions, fitted to timings of states of 1 to 8 entries. An instruction of the model's
# counts for `_CALL`, since few are side by side. The guide adds to each row, and to each entry of a matrix.
_CALL, _ROW, _ENTRY = 1.4, 650, 70
# A particle adds to a normal draw, to a row, and to its twist. A one-step filter often resamples each entry.
_NORMAL, _PARTICLE, _TWIST, _RESAMPLING = 40, 60, 4, 80


def guided_program(model: PreparedModel, partial_gaps: bool) -> Program:
    functions, constants = _parts(model, partial_gaps)
    return Program.of("guided.h", model, functions, **constants)


def _parts(model: PreparedModel, partial_gaps: bool) -> Parts:
    call = calls.OBSERVE_PARTIAL if partial_gaps else calls.OBSERVE
    functions = {"Observe": function_of(model, call, Kind.DENSITY)}
    links = links_of(model.tracer)
    try:
        sites, constants = _observation_parts(Source.of(model.tracer, call), links)
    except Untraceable as refusal:
        raise Untraceable(f"`observation` cannot be expanded for a guide: {refusal}") from refusal
    functions, constants = functions | sites, dict(constants)
    for method in STATE_METHODS:
        structs, sizes = _step_parts(Source.of(model.tracer, calls.DRAW[method]), links)
        functions |= {f"{method.title()}{name}": function for name, function in structs.items()}
        constants |= {f"k{method.title()}{name}": size for name, size in sizes.items()}
    return functions, constants


@lru_cache(maxsize=128)
def _step_parts(source: Source, links: Links) -> Parts:
    """Compile a draw, its inverse, and the products with its Jacobian G, which skip G's zeros and ones."""
    with noise_form(source) as form:
        guiding = form.in_coordinates(links)
        jacobian, recovered = guiding.jacobian(), form.recovered_noise()
        # The entries that differ between points are passed on. The products work out the others themselves.
        slopes = list(dict.fromkeys(entry for row in jacobian for entry in row if entry.level is Level.PARTICLE))
        passed = {slope: leaf("x", index) for index, slope in enumerate(slopes)}

        def times(rows: Sequence[Sequence[Node]]) -> list[Node]:
            return [
                total(passed.get(entry, entry) * leaf("previous", j) for j, entry in enumerate(row) if entry.value != 0)
                for row in rows
            ]

        structs = {
            "Draw": form.state,
            "Linearise": [*guiding.state, *slopes],
            "Push": times(jacobian),
            "Pull": times(list(zip(*jacobian))),
            "Recover": recovered or [],
        }
        sizes = {"Noise": len(form.noise), "Slopes": len(slopes), "Recovers": recovered is not None}
        sizes["IsAffine"] = guiding.is_affine()
        return {name: _function(outputs, source) for name, outputs in structs.items()}, sizes


@lru_cache(maxsize=128)
def _observation_parts(source: Source, links: Links) -> Parts:
    with observation_sites(source, links) as sites:
        structs = {"Coordinates": _function(to_finite_coordinates(sites.x, links), source)}
        for name, smoothed in (("Expand", False), ("ExpandSmoothly", True)):
            outputs = [*([] if smoothed else [sites.log_density]), *sites.flat_expansion(smoothed)]
            structs[name] = _function(outputs, source)
        return structs, {
            "kSites": len(sites.expand()),
            "kIsGaussian": sites.is_gaussian,
            "kSmooths": sites.can_be_smoothed,
        }


def _function(outputs: Sequence[Node], source: Source) -> Function:
    return Function(tuple(optimise(outputs, lambda nodes: nodes, density=False)), None, source.traced.call.label)


class GuidedFilter(Filter):
    name = "guided"
    writer = staticmethod(guided_program)

    def __init__(self, engine: "FusedEngine") -> None:
        self.launcher, self.model = engine.launcher, engine.model
        self._counts = self.launcher.program(self.writer).instructions
        self._sizes = _parts(engine.model, engine.series.has_partial_gaps)[1]

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        launcher, count, draws = self.launcher, len(values), guides.count_draws(self.launcher.series, plan)
        plan = replace(plan, path="traced") if plan.path else plan
        filtered, arguments = launcher.empty_results(count, plan), filter_arguments(plan, GuidedArguments)
        arguments.horizon, arguments.draws, arguments.rounds = guides.horizon(plan), draws, guides.MAX_ROUNDS
        arguments.restricted_stop = guides.restricted_stop(plan)
        job = Job("smc_guided", arguments, count, plan.num_particles, self._cost_on(count, plan))
        inputs = {"values": values, "before": plan.before, "reference": plan.reference}
        launcher.run(self.writer, job, key, self._scratch_size(plan, draws), inputs, filtered._asdict())
        return filtered if filtered.path is None else filtered._replace(path=launcher.as_states(filtered.path))

    def cost(self, count: int, plan: FilterPlan) -> float:
        return self._cost_on(count, plan, self.model.device)

    def _cost_on(self, count: int, plan: FilterPlan, device: torch.device | None = None) -> float:
        counts, d, k = self._counts, self.model.spec.state.size, self._sizes["kTransitionNoise"]
        draws = guides.count_draws(self.launcher.series, plan) / max(plan.length, 1)

        def calls_of(name: str, times: float) -> float:
            return _CALL * times * (counts[name] + counts[f"{name}.at"])

        # At parameters that suit the data there are two passes each way, and the first evaluates each row twice.
        products = calls_of("TransitionPush", 4 * d) + calls_of("TransitionPull", 4 * d)
        algebra = calls_of("TransitionLinearise", 4) + products + _ENTRY * d * d * (k + 1)
        sites = calls_of("Expand", 3) + calls_of("ExpandSmoothly", 2) + _ENTRY * d * d * self._sizes["kSites"]
        moving = _CALL * (2 * counts["TransitionDraw"] + counts["Coordinates"]) + k * (_NORMAL + 3 * (d + k))
        particle = draws * moving + _CALL * counts["Observe"] + _PARTICLE + _TWIST * d * (d + 5)
        particle += _RESAMPLING * d * (guides.horizon(plan) < plan.stop)
        instructions = _ROW + draws * algebra + sites + plan.num_particles * particle
        return count * plan.length * instructions * instruction_cost(self.model.dtype, device)

    def _scratch_size(self, plan: FilterPlan, draws: int) -> int:
        """Count the vectors that one tile claims: those of a bootstrap filter, one more array, and the `Guide`'s."""
        d = self.model.spec.state.size

        def proposal(k: int) -> int:
            return d + max(k, 1) * (3 + d) + max(k * (k + 1) // 2, 1)

        proposals = proposal(self._sizes["kInitialNoise"]) + draws * proposal(self._sizes["kTransitionNoise"])
        rows = plan.length * (max(self._sizes["kSites"], 1) + 2 * d + d * (d + 1) // 2)
        return scratch_size(plan, d) + plan.num_particles + proposals + (draws + 1) * d + rows + plan.length + 1
