"""Solve equations between nodes for some leaves, by undoing one operation at a time."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch

from torch_smc2.graph.nodes import Node, active, call, ordered, select, substitute

# From a function's result to its argument.
INVERSES: dict[str, Callable[[Node], Node]] = {
    "exp": lambda y: call("log", y),
    "expm1": lambda y: call("log1p", y),
    "log": lambda y: call("exp", y),
    "log1p": lambda y: call("expm1", y),
    "sqrt": lambda y: y * y,
    "sigmoid": lambda y: call("log", y) - call("log1p", -y),
    "softplus": lambda y: y + call("log", -call("expm1", -y)),
    "tanh": lambda y: call("atanh", y),
    "sinh": lambda y: call("asinh", y),
    "asinh": lambda y: call("sinh", y),
    "atan": lambda y: call("tan", y),
    "erf": lambda y: call("erfinv", y),
}


def solve_for(unknowns: Sequence[Node], equations: Sequence[tuple[Node, Node]]) -> list[Node] | None:
    """Express `unknowns` by the right sides of `equations`; `None` unless each is shown to be determined.

    Where no equation gives an unknown a finite value, as when its factor is zero, it keeps its own.
    """
    nodes, values = ordered(left for left, _ in equations), dict[Node, Node]()
    candidates: dict[Node, list[Node]] = {}

    def note(node: Node, value: Node) -> None:
        if node in unknowns:
            candidates.setdefault(node, []).append(value)
        else:
            values.setdefault(node, value)

    def find_open() -> set[Node]:
        found = {unknown for unknown in unknowns if unknown not in values}
        for node in nodes:
            if node not in values and not found.isdisjoint(node.args):
                found.add(node)
        return found

    depends = find_open()
    for left, right in equations:
        if left in depends:
            note(left, right)
    undone = set(unknowns)
    while not values.keys() >= set(unknowns):
        count, still_open = len(undone), find_open()
        for node in [node for node in values if node not in undone]:
            if step := _undo(node, values, still_open):
                note(*step)
                undone.add(node)
        if len(undone) > count:
            continue  # An unknown waits for all the equations that can reach it.
        if not candidates:
            return None
        for unknown, options in candidates.items():
            values[unknown] = reduce(_first_finite, reversed(options), unknown)
        candidates.clear()
    return [values[unknown] for unknown in unknowns]


def is_rounding_guard(bound: Node) -> bool:
    """Say whether this bound only keeps a result from rounding to the edge of its range."""
    limits = torch.finfo(active().dtype)
    return bound.value in (limits.tiny, 1 - limits.eps)


def _first_finite(otherwise: Node, value: Node) -> Node:
    return select(call("abs", value) < math.inf, value, otherwise)


def _undo(node: Node, values: dict[Node, Node], still_open: set[Node]) -> tuple[Node, Node] | None:
    """Give the one open argument of `node` and its value, if that follows from the node's."""
    result, args = values[node], node.args[-2:]
    if sum(arg in still_open for arg in args) != 1:
        return None
    arg, other = args[0], args[-1]
    if node.op in INVERSES:
        return arg, INVERSES[node.op](result)
    is_first = arg in still_open
    arg, other = (arg, other) if is_first else (other, arg)
    if node.op == "select":
        return (arg, result) if other.value is not None and math.isnan(other.value) else None
    if node.op in ("maximum", "minimum"):
        return (arg, result) if is_rounding_guard(other) else None
    if node.op not in ("add", "mul", "div"):
        return None
    [other] = substitute([other], values)
    if node.op == "add":
        return arg, result - other
    return arg, result / other if node.op == "mul" else result * other if is_first else other / result
