"""Writes scalar graphs as C++ structs. Only numbers and the library's own names reach the text."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_smc2.graph.nodes import Level, Node, ordered
from torch_smc2.graph.primitives import PRIMITIVES

_SIGNATURES = {
    Level.BIND: "bind(const Real* values, const Scalar* table)",
    Level.STEP: "at(const Scalar* row, int substep = 0)",
    Level.PARTICLE: "operator()(const Real* x, const Real* previous, Real* out, Random& random) const",
}

# Every other primitive is the C++ function of its own name. A lookup or a check also gets its place in the table.
_SPELLINGS = {
    **{"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}", "detach": "{0}"},
    **{"lt": "{0} < {1}", "le": "{0} <= {1}", "eq": "{0} == {1}"},
    **{"and": "{0} & {1}", "or": "{0} | {1}", "not": "invert({0})"},
    **{"at_least": "max({0}, {1})", "at_most": "min({0}, {1})", "lookup": "lookup(known + {1}, to_int({0}))"},
    **{"uniform": "random.uniform()", "normal": "random.normal()", "exponential": "random.exponential()"},
    "checked": "checked({0}, {1}, {2}, known + {3})",
    "gamma": "standard_gamma(random, {0})",
    "poisson": "poisson(random, {0})",
    "binomial": "binomial(random, {0}, {1})",
}


class TableLayout:
    """Where the run-time table holds the known values that the code reads. A lookup's entries lie side by side.

    Attributes:
        reports: The places where the code leaves an index that was out of range, each with the method and the size of
            the axis. They hold NaN until then.
    """

    def __init__(self) -> None:
        self._starts: dict[tuple[int | float, ...], int] = {}
        self._constants: dict[str, int] = {"0.0": 0}
        self._positions: list[int] = []
        self.reports: dict[tuple[str, int], int] = {}

    def report(self, label: str, size: int) -> int:
        if (label, size) not in self.reports:
            self.reports[label, size] = len(self._positions)
            self._positions.append(-1 - self._constants.setdefault("nan", len(self._constants)))
        return self.reports[label, size]

    def place(self, entries: Sequence[Node]) -> int:
        # Constants follow the known values, and are counted from the end.
        positions = tuple(
            entry.payload
            if entry.op == "table"
            else -1 - self._constants.setdefault(repr(entry.payload), len(self._constants))
            for entry in entries
        )
        if positions not in self._starts:
            self._starts[positions] = len(self._positions)
            self._positions.extend(positions)
        return self._starts[positions]

    def fill(self, known: Mapping[int, float], dtype: torch.dtype, device: torch.device) -> Tensor:
        constants = [float(text) for text in reversed(self._constants)]
        numbers = [(constants if position < 0 else known)[position] for position in self._positions or [-1]]
        return torch.tensor(numbers, dtype=dtype, device=device)


def emit_model(constants: Mapping[str, int | bool], structs: Sequence[str]) -> str:
    lines = [f"static constexpr {type(v).__name__} {name} = {str(v).lower()};" for name, v in constants.items()]
    for struct in structs:
        lines += ["", *struct.splitlines()]
    return "\n".join(["namespace smc {", "", "struct Model {", *_indent(lines), "};", "", "}  // namespace smc", ""])


def emit_struct(
    name: str, outputs: Sequence[Node], layout: TableLayout, add_from: int | None = None, label: str = "the model"
) -> str:
    """A struct that writes `outputs` to `out`. Those from index `add_from` on are added to it instead."""
    nodes = ordered(outputs)
    # What a later stage reads is kept as a member. Constants and the table cost nothing to read again.
    members = {arg for node in nodes for arg in node.args if arg.level < node.level}
    members.update(output for output in outputs if output.level < Level.PARTICLE)
    declarations = ["const Scalar* known;"]
    bodies: dict[Level, list[str]] = {Level.BIND: ["known = table;"], Level.STEP: [], Level.PARTICLE: []}
    if not any(node.op in ("table", "lookup", "checked") for node in nodes):
        declarations, bodies[Level.BIND] = [], []

    names: dict[Node, str] = {}
    for node in nodes:
        expression = _spell(node, [names[arg] for arg in node.args], layout, label)
        if node.op in ("constant", "table"):
            names[node] = expression
            continue
        names[node] = variable = f"v{len(names)}"
        kind = "Mask" if node.is_mask else "Real"
        if node in members:
            declarations.append(f"{kind} {variable};")
        bodies[node.level].append(f"{'' if node in members else f'const {kind} '}{variable} = {expression};")
    for index, output in enumerate(outputs):
        if add_from is None or index < add_from:
            bodies[Level.PARTICLE].append(f"out[{index}] = {names[output]};")
        elif output.value != 0:
            bodies[Level.PARTICLE].append(f"out[{index}] += {names[output]};")

    lines = declarations
    for level, body in bodies.items():
        head = f"SMC_FN void {_SIGNATURES[level]} {{"
        lines += [head, *_indent(body), "}"] if body else [head + "}"]
    return "\n".join([f"struct {name} {{", *_indent(lines), "};"])


def _spell(node: Node, args: list[str], layout: TableLayout, label: str) -> str:
    if node.op == "constant":
        return f"splat({_literal(node.payload)})"
    if node.op == "table":
        return f"splat(known[{layout.place([node])}])"
    if node.op == "row":
        return f"splat(row[{node.payload}])"
    if node.op == "substep":
        return "splat(Scalar(substep))"
    if node.op == "lookup":
        args = [*args, str(layout.place(node.payload))]
    if node.op == "checked":
        args = [*args, str(layout.report(label, int(node.args[2].payload)))]
    if node.op in _SPELLINGS:
        return _SPELLINGS[node.op].format(*args)
    return f"{node.op}({', '.join(args)})" if node.op in PRIMITIVES else f"{node.op}[{node.payload}]"


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"Scalar({value!r})"
    return "kNaN" if math.isnan(value) else "kInfinity" if value > 0 else "-kInfinity"


def _indent(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" if line else line for line in lines]
