"""Write a linear Gaussian system as C++: functions for its coefficients, and tables of where they belong."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate

from torch_smc2.engines.fused.coefficients import functions_of, slope_functions_of, slots_of
from torch_smc2.engines.fused.programs import Function, Program
from torch_smc2.graph.nodes import Level
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.linear import AffineMap, LinearSystem, Term

# A system whose step takes no more multiplications than this is unrolled. It then compiles in a few seconds.
_SMALL = 1200
_LARGEST_LOCAL = 1024
# In instructions: a measurement's division and logarithm, and what an operation takes in a loop that is not unrolled.
_MEASUREMENT, _ROLLED = 40, 3


def linear_program(
    header: str, model: PreparedModel, system: LinearSystem, partial_gaps: bool, task: int = 0, slopes: bool = False
) -> Program:
    """Write `smc::Model` and `smc::System`, with the gradients of the coefficients if `slopes`.

    Raises:
        Untraceable: If they are too large to compile.
    """
    functions: dict[str, Function] = {}
    for name, method in _methods(system).items():
        parts = functions_of(method) | slope_functions_of(method, model.tracer.num_values if slopes else 0)
        functions |= {name + part: function for part, function in parts.items()}
    program = Program.of(header, model, functions)
    return replace(program, source=program.source + _emit_system(system, partial_gaps, task))


def is_small(system: LinearSystem) -> bool:
    moves = predict_operations(system, system.transition) + _pairs(system.initial)
    return moves + observe_operations(system) <= _SMALL


def predict_operations(system: LinearSystem, method: AffineMap) -> int:
    """Count the multiplications and moves of a prediction."""
    size = len(system.linear)
    return (2 * size + 1) * max(len(method.state), size) + _pairs(method) + len(method.offset)


def observe_operations(system: LinearSystem) -> int:
    """Count those of an update with every measurement."""
    size = system.size
    return (size + 2) * len(system.observation.state) + len(system.gates) * (size * (size + 5) // 2 + 5)


def array_size(system: LinearSystem) -> int:
    """Count the Wides that the arrays of one `Recursion` claim in scratch, for each thread."""
    sizes = [len(system.linear) ** 2] * 2 + [system.size * (system.size + 1) // 2]
    for slots in map(slots_of, _methods(system).values()):
        sizes += [len(slots.computed) + len(slots.products), len(slots.products)]
    return sum(size for size in sizes if size > _LARGEST_LOCAL)


def step_instructions(system: LinearSystem, counts: Mapping[str, float]) -> tuple[float, float]:
    """Estimate the instructions in float64 of a prediction and of an update, given a program's `counts`."""
    factor = 1 if is_small(system) else _ROLLED
    move = factor * predict_operations(system, system.transition) + counts["TransitionVarying"]
    update = factor * observe_operations(system) + counts["ObservationVarying"] + _MEASUREMENT * len(system.gates)
    return move, update


def has_slope(method: AffineMap, terms: Sequence[Term]) -> bool:
    """Whether a coefficient of `terms` depends on the values."""
    return any(slots_of(method).has_slope[term.slot] for term in terms)


def _methods(system: LinearSystem) -> dict[str, AffineMap]:
    return {"Initial": system.initial, "Transition": system.transition, "Observation": system.observation}


def _pairs(method: AffineMap) -> int:
    return sum(index - first + 1 for index, first in enumerate(_firsts(method.noise)))


def _firsts(terms: Sequence[Term]) -> list[int]:
    firsts: dict[int, int] = {}
    return [firsts.setdefault(term.column, index) for index, term in enumerate(terms)]


@lru_cache(maxsize=64)
def _emit_system(system: LinearSystem, partial_gaps: bool, task: int) -> str:
    lines = [
        _constants(kLinear=len(system.linear), kRest=len(system.rest), kShared=system.num_shared),
        _constants(kMeasurements=len(system.gates), kHasPartial=partial_gaps, kTask=task),
        _table("linear", system.linear),
        _table("rest", system.rest),
        _table("gate", system.gates),
        _table("source", [system.copies.get(row, -1) for row in range(len(system.linear))]),
    ]
    for name, method in _methods(system).items():
        lines += _struct(name, _method(name, method, system))
    head = [f"#define SMC_SMALL {int(is_small(system))}", "", "namespace smc {", ""]
    return "\n".join([*head, *_struct("System", lines), "", "}  // namespace smc", ""])


def _method(name: str, method: AffineMap, system: LinearSystem) -> list[str]:
    slots, size = slots_of(method), len(system.linear)
    places = {node: place for place, node in enumerate(slots.computed)}
    fixed_products = sum(base.level <= Level.BIND for base, _ in slots.products)
    lines = [
        _constants(kFixed=len(slots.fixed), kVarying=len(slots.varying)),
        _constants(kProducts=len(slots.products), kFixedProducts=fixed_products),
        _table("base", [places[base] for base, _ in slots.products]),
        _table("value", [factor.payload if factor.op == "values" else -1 for _, factor in slots.products]),
    ]
    lines += [
        f"using {part} = Model::{name}{part};" for part in (*functions_of(method), *slope_functions_of(method, 0))
    ]
    matrices = {"Offset": method.offset, "State": method.state, "Noise": method.noise}
    if method is system.transition:
        matrices["Transposed"] = tuple(Term(column, row, slot) for row, column, slot in method.state)
    for matrix, terms in matrices.items():
        rows = len(system.gates) + 1 if method is system.observation else 0 if matrix == "Noise" else size
        lines += _struct(matrix, _matrix(method, terms, rows))
    return lines


def _matrix(method: AffineMap, terms: Sequence[Term], rows: int) -> list[str]:
    """With `rows`, the terms are found by row. Otherwise they go by column."""
    terms, slots = sorted(terms, key=lambda term: term.row if rows else term.column), slots_of(method)
    fields, counts = [], Counter(term.row for term in terms)
    for (row, column, slot), first in zip(terms, _firsts(terms)):
        value = method.coefficients[slot].value
        unit = int(value) if value in (1, -1) else 0
        fields += [row, column, slots.places[slot], unit, first, int(slots.has_slope[slot])]
    starts = accumulate((counts[row] for row in range(rows)), initial=0)
    head = _constants(kTerms=len(terms), kHasSlope=has_slope(method, terms))
    return [head, _table("field", fields), _table("start", list(starts))]


def _constants(**constants: int) -> str:
    return f"static constexpr int {', '.join(f'{name} = {int(value)}' for name, value in constants.items())};"


def _table(name: str, numbers: Sequence[int]) -> str:
    items = ", ".join(map(str, numbers or [0]))
    return f"static SMC_FN int {name}(int i) {{ static constexpr int kTable[] = {{{items}}}; return kTable[i]; }}"


def _struct(name: str, lines: Sequence[str]) -> list[str]:
    return [f"struct {name} {{", *(f"  {line}" for line in lines), "};"]
