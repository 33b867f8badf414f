"""Prove that a condition never holds, from the signs that each node of a graph can take.

The proof is about real numbers: `exp(x)` is positive, though far out it rounds to zero.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

from torch_smc2.graph.nodes import Node, ordered

Signs = frozenset[int]
ANY, POSITIVE, NOT_NEGATIVE = frozenset({-1, 0, 1}), frozenset({1}), frozenset({0, 1})

_SAME_SIGN = ("detach", "tanh", "sinh", "asinh", "atan", "erf", "expm1", "log1p")


def signs_of(value: float) -> Signs:
    """NaN has no sign."""
    return frozenset() if math.isnan(value) else frozenset({(value > 0) - (value < 0)})


def can_be_nonzero(root: Node, of_leaf: Callable[[Node], Signs]) -> bool:
    """Whether `root` may be nonzero or true, given the signs that the leaves can take. False is a proof."""
    signs: dict[Node, Signs] = {}
    for node in ordered([root]):
        if node.op == "constant":
            signs[node] = signs_of(node.payload)
        else:
            signs[node] = _propagate(node, *map(signs.get, node.args)) if node.args else of_leaf(node)
    return bool(signs[root] - {0})


def _propagate(node: Node, *args: Any) -> Signs:
    pairs = list(product(*args[:2]))
    match node.op:
        case "exp" | "softplus" | "sigmoid" | "cosh" | "erfc" | "gamma":
            return POSITIVE
        case op if op in _SAME_SIGN:
            return args[0]
        case "abs":
            return frozenset(map(abs, args[0]))
        case "sqrt":
            return args[0] - {-1}
        case "pow":
            return POSITIVE if args[0] == POSITIVE else ANY
        case "mul" if node.args[0] is node.args[1]:
            return frozenset(map(abs, args[0]))
        case "mul" | "and":
            return frozenset(a * b for a, b in pairs)
        case "div":
            return frozenset(a * (b or 1) for a, b in pairs)
        case "add":
            return ANY if any(a * b < 0 for a, b in pairs) else frozenset(a or b for a, b in pairs)
        case "maximum" | "or":
            return frozenset(map(max, pairs))
        case "minimum":
            return frozenset(map(min, pairs))
        case "select":
            return (args[1] if 1 in args[0] else frozenset()) | (args[2] if 0 in args[0] else frozenset())
        case "not":
            return frozenset(1 - a for a in args[0])
        case "eq" if any(arg.value is not None and math.isinf(arg.value) for arg in node.args):
            return frozenset({0})
        case "eq":
            return NOT_NEGATIVE if args[0] & args[1] else frozenset({0})
        case "lt" | "le":
            sure = {a < b or (a == b and node.op == "le") if a != b or a == 0 else None for a, b in pairs}
            return NOT_NEGATIVE if None in sure else frozenset(map(int, sure))  # type: ignore[arg-type]
    return ANY
