"""A program is the C++ of the model's functions that one algorithm header calls."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache

import torch
from torch import Tensor

from torch_smc2.engines.fused.emission import TableLayout, emit_model, emit_struct
from torch_smc2.engines.fused.optimisation import cost, optimise
from torch_smc2.errors import ModelIndexError
from torch_smc2.graph.differentiation import gradient
from torch_smc2.graph.nodes import Level, Node, constant, leaf, ordered
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.tracing.calls import Call
from torch_smc2.model.tracing.tracer import TracedCall

# Past this many operations, compiling takes more than about ten seconds. The prior has an allowance of its own.
MAX_OPERATIONS = 6000


@dataclass(frozen=True)
class Function:
    """An optimised graph, which becomes one struct. Without outputs it stands for a function that the model lacks.

    Attributes:
        add_from: The outputs from this index on are added to `out`, not stored.
        label: What a refusal calls it.
    """

    outputs: tuple[Node, ...] = ()
    add_from: int | None = None
    label: str = "the model"


class Kind(Enum):
    """What is made of a traced call."""

    DRAW = auto()
    WEIGHT = auto()
    """A log-density that may be a random estimate."""
    DENSITY = auto()
    """A log-density, and then the call's other results."""
    TERM = auto()
    """A log-density, and then its gradient in the values."""
    PULLBACK = auto()
    """The gradient in the position of the log-prior plus a linear function of the values."""


@dataclass(frozen=True)
class Program:
    """Generated code, with the numbers that it reads at run time.

    Attributes:
        header: The algorithm that calls it.
        source: Defines `smc::Model`.
        table: The known values. It must outlive the structs that are bound to it.
        instructions: Vector instructions for each particle by struct, and for each step under its name and ".at".
        reports: As in `TableLayout`.
    """

    header: str
    source: str
    table: Tensor
    instructions: Mapping[str, float]
    reports: Mapping[tuple[str, int], int] = field(default_factory=dict)

    @classmethod
    def of(cls, header: str, model: PreparedModel, functions: Mapping[str, Function], **constants: int) -> "Program":
        """Write `functions` as the structs of those names. The sizes that every header needs join `constants`.

        Raises:
            Untraceable: If they are too large to compile.
        """
        sizes = {
            "kValues": model.tracer.num_values,
            "kDimension": model.parameters.dimension,
            "kState": model.spec.state.size,
            "kRow": model.tracer.rows.size,
            "kHasSubsteps": model.spec.timing.has_substeps,
        }
        source, layout, instructions = _emit(tuple(functions.items()), tuple({**sizes, **constants}.items()))
        table = layout.fill(model.tracer.known, model.dtype, model.device)
        return cls(header, source, table, instructions, layout.reports)

    def check_indices(self) -> None:
        """Raise a `ModelIndexError` if the code has met an index out of range. Each check waits for a GPU."""
        found = torch.stack([self.table[place] for place in self.reports.values()]).tolist() if self.reports else []
        for (label, size), index in zip(self.reports, found):
            if not math.isnan(index):
                self.table[[*self.reports.values()]] = math.nan
                raise ModelIndexError.of(int(index), size, label)


def function_of(model: PreparedModel, call: Call | None, kind: Kind) -> Function:
    """Trace, differentiate and optimise a call; `None` gives the empty function.

    Raises:
        Untraceable: With the method's name and the reason.
    """
    if call is None:
        return Function()
    try:
        return _optimised(model.tracer.trace(call), kind, model.tracer.num_values, model.parameters.dimension)
    except Untraceable as refusal:
        raise Untraceable(f"{call.label} cannot be fused: {refusal}") from refusal


@lru_cache(maxsize=512)
def _optimised(traced: TracedCall, kind: Kind, num_values: int, dimension: int) -> Function:
    def finish(nodes: Sequence[Node]) -> Sequence[Node]:
        if kind is Kind.TERM:
            return [nodes[0], *gradient([(nodes[0], constant(1))], [leaf("values", i) for i in range(num_values)])]
        if kind is Kind.PULLBACK:
            weights = [constant(1), *(leaf("previous", index) for index in range(len(nodes) - 1))]
            return gradient(list(zip(nodes, weights)), [leaf("x", j) for j in range(dimension)])
        return nodes

    with traced.lowered() as results:
        is_random = any(node.op in PRIMITIVES and PRIMITIVES[node.op].random for node in ordered(results))
        if is_random and kind not in (Kind.DRAW, Kind.WEIGHT):
            raise Untraceable("its density draws random numbers")
        outputs = optimise(results, finish, density=kind not in (Kind.DRAW, Kind.PULLBACK))
        _check_size(_size(outputs))
        if kind is not Kind.PULLBACK:
            traced.reference.check(outputs[: len(results)])
    return Function(tuple(outputs), 1 if kind is Kind.TERM else None, traced.call.label)


@lru_cache(maxsize=64)
def _emit(functions: tuple[tuple[str, Function], ...], constants: tuple) -> tuple[str, TableLayout, dict[str, float]]:
    layout, structs, instructions, size = TableLayout(), [], dict[str, float](), 0
    for name, function in functions:
        size += 0 if name.startswith("Prior") else _size(function.outputs)
        _check_size(size, f"{function.label} cannot be fused: ")
        structs.append(emit_struct(name, function.outputs, layout, function.add_from, function.label))
        instructions |= {name: cost(function.outputs, Level.PARTICLE), f"{name}.at": cost(function.outputs, Level.STEP)}
    return emit_model(dict(constants), structs), layout, instructions


def _size(outputs: Sequence[Node]) -> int:
    return sum(bool(node.args) for node in ordered(outputs))


def _check_size(size: int, prefix: str = "") -> None:
    if size > MAX_OPERATIONS:
        raise Untraceable(
            f"{prefix}it is too large to compile, at {size} operations where the limit is {MAX_OPERATIONS}"
        )
