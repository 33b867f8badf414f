"""The programs of a model: to filter, to score a path with its gradient, and to follow a path from its noise."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto

from torch import Tensor

from torch_smc2.engines.fused.emission import TableLayout, emit_model, emit_struct
from torch_smc2.engines.fused.optimisation import cost, optimise
from torch_smc2.graph.differentiation import gradient
from torch_smc2.graph.lowering import lower
from torch_smc2.graph.nodes import Level, Node, constant, leaf, ordered
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.simplification import new_graph
from torch_smc2.graph.tape import Tape
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series
from torch_smc2.model.tracing import calls
from torch_smc2.model.tracing.calls import Call, Examples
from torch_smc2.model.tracing.verification import verify, without_foreign_noise
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

# Past this many operations, compiling takes more than about ten seconds. The prior has an allowance of its own.
MAX_OPERATIONS = 6000
_MAX_CACHED = 64


@dataclass(frozen=True)
class Program:
    source: str
    """Defines `smc::Model`."""
    table: Tensor
    """The known values that the code reads at run time. It must outlive the structs that are bound to it."""
    work: dict[str, float]
    """Vector instructions for each particle by struct, and for each step under the struct's name and ".at"."""
    has_prior: bool = True


class _Kind(Enum):
    DRAW = auto()
    WEIGHT = auto()
    """A log-density that may be a random estimate."""
    DENSITY = auto()
    TERM = auto()
    """A log-density, and then its gradient in the values."""
    PULLBACK = auto()
    """The gradient in the position of the log-prior plus a linear function of the values."""


# The call is `None` for a struct that the model lacks.
_Structs = dict[str, tuple[Call | None, _Kind]]


@dataclass
class _Compiled:
    source: str = ""
    layout: TableLayout = field(default_factory=TableLayout)
    work: dict[str, float] = field(default_factory=dict)
    has_prior: bool = True


_cache: dict[tuple, _Compiled] = {}


def filter_program(model: PreparedModel, series: Series, *, prior: bool = True) -> Program:
    """Raises `Untraceable` with the reason if the model cannot be compiled. Leaving out the prior halves the time."""
    first, later = model.frozen.defines("initial_proposal"), model.frozen.defines("proposal")
    structs: _Structs = {
        "DrawInitial": (calls.DRAW_INITIAL, _Kind.DRAW),
        "DrawTransition": (calls.DRAW_TRANSITION, _Kind.DRAW),
        "ProposeInitial": (calls.PROPOSE_INITIAL if first else None, _Kind.DRAW),
        "Propose": (calls.PROPOSE if later else None, _Kind.DRAW),
        "CorrectInitial": (calls.CORRECT_INITIAL if first else None, _Kind.DENSITY),
        "Correct": (calls.CORRECT if later else None, _Kind.DENSITY),
        "Observe": (calls.OBSERVE, _Kind.WEIGHT),
        "ObservePartial": (None if series.observed is None else calls.OBSERVE_PARTIAL, _Kind.WEIGHT),
        "TransitionDensity": (calls.TRANSITION_DENSITY if model.has_density else None, _Kind.DENSITY),
        "Prior": (calls.PRIOR if prior else None, _Kind.DENSITY),
    }
    return _program(Examples(model, series), structs)


def path_program(model: PreparedModel, series: Series) -> Program:
    """For a model that has a density. Raises `Untraceable` with the reason if it cannot be compiled."""
    structs: _Structs = {
        "InitialTerm": (calls.INITIAL_DENSITY, _Kind.TERM),
        "TransitionTerm": (calls.TRANSITION_DENSITY, _Kind.TERM),
        "ObservationTerm": (calls.OBSERVE, _Kind.TERM),
        "PartialTerm": (None if series.observed is None else calls.OBSERVE_PARTIAL, _Kind.TERM),
        "Prior": (calls.PRIOR, _Kind.DENSITY),
        "PriorGradient": (calls.PRIOR, _Kind.PULLBACK),
    }
    return _program(Examples(model, series), structs)


def noncentred_program(model: PreparedModel, series: Series) -> Program:
    """For a model that has frames. Raises `Untraceable` with the reason if it cannot be compiled."""
    structs: _Structs = {
        "InitialFrame": (calls.INITIAL_LOC_SCALE, _Kind.DRAW),
        "Frame": (calls.LOC_SCALE, _Kind.DRAW),
        "InitialDensity": (calls.INITIAL_DENSITY, _Kind.DENSITY),
        "TransitionDensity": (calls.TRANSITION_DENSITY, _Kind.DENSITY),
        "Observe": (calls.OBSERVE, _Kind.DENSITY),
        "ObservePartial": (None if series.observed is None else calls.OBSERVE_PARTIAL, _Kind.DENSITY),
        "Prior": (calls.PRIOR, _Kind.DENSITY),
    }
    return _program(Examples(model, series), structs)


def _program(examples: Examples, structs: _Structs) -> Program:
    """Recording anew each time is what makes changed weights, closures and globals count. The rest is cached."""
    model = examples.model
    with isolated(), Key(0).seeded(model.device):  # This also holds the lock that guards the cache.
        tapes: dict[Call, Tape] = {}
        for call in dict.fromkeys(call for call, _ in structs.values() if call is not None):
            with _naming_the_call(call):
                with without_foreign_noise():
                    tape = call.record(examples)
                tapes[call] = tape
        known = [value for tape in tapes.values() for value in tape.known]
        constants = _constants(examples)
        traces = tuple((call, tape.trace, len(tape.known)) for call, tape in tapes.items())
        key = (type(model.frozen.module), model.dtype, tuple(constants.values()), traces)
        compiled = _cache.pop(key, None) or _compile(examples, structs, tapes, known, constants)
        _cache[key] = compiled
        if len(_cache) > _MAX_CACHED:
            del _cache[next(iter(_cache))]
        table = compiled.layout.fill(known, model.dtype, model.device)
    return Program(compiled.source, table, dict(compiled.work), compiled.has_prior)


@contextmanager
def _naming_the_call(call: Call) -> Iterator[None]:
    """Name the method in a refusal. Engines can do without a compiled prior, so its refusal ends here."""
    try:
        yield
    except Untraceable as error:
        if call is not calls.PRIOR:
            raise Untraceable(f"{call.label} cannot be fused: {error}") from error
        logger.info("The prior is computed by torch, since %s.", error)


def _constants(examples: Examples) -> dict[str, int]:
    model = examples.model
    return {
        "kValues": model.parameters.num_values,
        "kDimension": model.parameters.dimension,
        "kState": model.shapes.state.numel(),
        "kRow": calls.row_size(examples.series),
        "kHasDensity": model.has_density,
        "kHasProposal": model.frozen.defines("proposal"),
        "kHasInitialProposal": model.frozen.defines("initial_proposal"),
        "kHasPartial": examples.series.observed is not None,
    }


def _compile(
    examples: Examples, structs: _Structs, tapes: dict[Call, Tape], known: list[float], constants: dict[str, int]
) -> _Compiled:
    graphs: dict[str, list[Node]] = {}
    start = size = 0
    for call, tape in tapes.items():
        with _naming_the_call(call), new_graph(examples.model.dtype):
            lowered = lower(tape.trace, start)
            kinds = {name: kind for name, (its_call, kind) in structs.items() if its_call is call}
            if lowered.draws and not {*kinds.values()} <= {_Kind.DRAW, _Kind.WEIGHT}:
                raise Untraceable("its density draws random numbers")
            made = {name: _outputs(lowered.outputs, kind, examples.model) for name, kind in kinds.items()}
            size = _count(made) + (0 if call is calls.PRIOR else size)
            if size > MAX_OPERATIONS:
                raise Untraceable(
                    f"it is too large to compile, at {size} operations where the limit is {MAX_OPERATIONS}"
                )
            first = next(iter(made.values()))
            verify(call, examples, tape, lowered, first[: len(lowered.outputs)], known)
            graphs.update(made)
        start += len(tape.known)

    compiled, sources = _Compiled(has_prior="Prior" in graphs), []
    for name, (_, kind) in structs.items():
        outputs = graphs.get(name, [])
        sources.append(emit_struct(name, outputs, compiled.layout, add_from=1 if kind is _Kind.TERM else None))
        compiled.work |= {name: cost(outputs, Level.PARTICLE), f"{name}.at": cost(outputs, Level.STEP)}
    compiled.source = emit_model({**constants, "kHasPrior": compiled.has_prior}, sources)
    return compiled


def _count(graphs: dict[str, list[Node]]) -> int:
    return sum(bool(node.args) for outputs in graphs.values() for node in ordered(outputs))


def _outputs(results: list[Node], kind: _Kind, model: PreparedModel) -> list[Node]:
    def finish(nodes: Sequence[Node]) -> Sequence[Node]:
        if kind is _Kind.TERM:
            values = [leaf("values", index) for index in range(model.parameters.num_values)]
            return [nodes[0], *gradient([(nodes[0], constant(1))], values)]
        if kind is _Kind.PULLBACK:
            weights = [constant(1), *(leaf("previous", index) for index in range(len(nodes) - 1))]
            return gradient(list(zip(nodes, weights)), [leaf("x", j) for j in range(model.parameters.dimension)])
        return nodes

    return optimise(results, finish, density=kind not in (_Kind.DRAW, _Kind.PULLBACK))
