"""Rewrites of a whole graph that make it cheaper and change its results only by rounding or by overflow."""

import math
from collections.abc import Callable, Sequence

from torch_smc2.graph.nodes import (
    Level,
    Node,
    call,
    constant,
    count_users,
    equal,
    ordered,
    rebuild,
    rewrite,
    select,
)
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.simplification import scaled, split_exponential

_ARITHMETIC = {"add", "mul", "div", "abs", "select", "maximum", "minimum"}
_STEPPED = {"floor", "ceil", "trunc", "round", "fmod", "binomial"}
_NEEDS_SIGN = {"sqrt", "log", "pow", "poisson", "gamma"}


def cost(roots: Sequence[Node], level: Level) -> float:
    return float(sum(PRIMITIVES[n.op].cost for n in ordered(roots) if n.level is level and n.op in PRIMITIVES))


def optimise(roots: Sequence[Node], finish: Callable[[Sequence[Node]], Sequence[Node]], density: bool) -> list[Node]:
    """The cheapest form of `finish(roots)`. With `density`, the first result is a log-density."""

    def complete(start: Sequence[Node]) -> list[Node]:
        plain = rewrite(finish(start), lambda node, args: args[0] if node.op == "detach" else rebuild(node, args))
        return choose_instructions(regroup(_cheapest([plain, rewrite(plain, _select_first)]), density))

    # Merging pays only if the exponentials that it starts from are needed for nothing else.
    merged = rewrite(roots, _merge_exponentials)
    return _cheapest([complete(start) for start in ([roots] if merged == list(roots) else [merged, roots])])


def _cheapest(candidates: list[list[Node]]) -> list[Node]:
    return min(candidates, key=lambda nodes: cost(nodes, Level.PARTICLE) + cost(nodes, Level.STEP) / 10)


def _select_first(node: Node, args: list[Node]) -> Node:
    """Choose between arguments rather than between results, so that picking one of n logarithms takes only one."""

    def alike(a: Node, b: Node) -> bool:
        same = a.op == b.op and a.payload is b.payload is None and a is not b
        return same and a.level is b.level is node.level

    def gains(a: Node, b: Node, depth: int) -> bool:
        if not depth or not alike(a, b):
            return False
        return PRIMITIVES[a.op].cost > 4 or any(gains(*pair, depth - 1) for pair in zip(a.args, b.args))

    def merge(a: Node, b: Node, depth: int) -> Node:
        if not gains(a, b, depth):
            return select(args[0], a, b)
        return rebuild(a, [merge(*pair, depth - 1) for pair in zip(a.args, b.args)])

    return merge(args[1], args[2], 6) if node.op == "select" else rebuild(node, args)


def _merge_exponentials(node: Node, args: list[Node]) -> Node:
    """Move products, quotients, roots and signs of exponentials into their exponents."""

    def split(arg: Node) -> tuple[Node, Node] | None:
        parts = split_exponential(arg)
        return parts if parts and parts[1].level is node.level else None

    first, last = args[0], args[-1]
    if node.op == "mul" and (left := split(first)) and (right := split(last)):
        return left[0] * right[0] * call("exp", left[1] + right[1])
    if node.op == "div" and (right := split(last)):
        factor, exponent = split(first) or (first, constant(0))
        return factor / right[0] * call("exp", exponent - right[1])
    if node.op == "sqrt" and (left := split(first)):
        return call("sqrt", left[0]) * call("exp", 0.5 * left[1])
    if node.op == "pow" and first.op == "exp" and split(first):
        return call("exp", last * first.args[0])
    if node.op in ("lt", "le", "eq") and first.value == 0 and (right := split(last)):
        factor, exponent = right
        if node.op == "eq":
            return equal(factor, 0) | equal(exponent, -math.inf)
        return call(node.op, 0, factor) & call(node.op, -math.inf, exponent)
    return rebuild(node, args)


def _delicate(roots: Sequence[Node]) -> set[Node]:
    """The arithmetic whose last bit may matter, as in `floor(t / 7)` or `sqrt(1 - count / size)` at `size`."""
    exact: set[Node] = set()
    signed: set[Node] = set()
    for node in reversed(ordered(roots)):
        if node.op in _STEPPED:
            exact.update(node.args)
        elif node.op in _NEEDS_SIGN:
            signed.add(node.args[0])
        elif node.op in ("lt", "le", "eq"):
            bounds = [abs(arg.payload) for arg in node.args if arg.op == "constant"]
            if node.args[0] is not node.args[1] and not any(bound > 1e30 for bound in bounds):
                (signed if bounds == [0] else exact).update(node.args)
        elif node.op in _ARITHMETIC:
            if node in signed and node.op == "add":
                exact.add(node)
            if node in exact or node in signed:
                (exact if node in exact else signed).update(node.args)
    return exact


def _additive(root: Node) -> set[Node]:
    """The sums that make up a log-density, where only absolute error counts."""
    found = {root}
    for node in reversed(ordered([root])):
        if node in found and (node.op in ("add", "select") or scaled(node)[1] is not node):
            found.update(node.args)
    return found


def _is_data(node: Node, depth: int = 4) -> bool:
    """Whether `node` may be a large observation, whose difference from its mean must be taken first."""
    linear = node.op in ("add", "select", "maximum", "minimum") or scaled(node)[1] is not node
    return node.op == "row" or (linear and depth > 0 and any(_is_data(arg, depth - 1) for arg in node.args))


def regroup(roots: Sequence[Node], density: bool) -> list[Node]:
    """Gather the factors and terms that can be hoisted, and multiply by hoisted reciprocals."""
    users, delicate = count_users(roots), _delicate(roots)
    additive = _additive(roots[0]) if density else set()
    # Each sum or product as a part of a lower level, and the rest.
    parts: dict[Node, tuple[Node, Node]] = {}

    def split(node: Node, args: list[Node], neutral: Node) -> list[tuple[Node, Node]]:
        found = []
        for old, new in zip(node.args, args):
            alike = old in parts and users[old] == 1 and (old.op == "add") == (node.op == "add")
            if new.level < node.level:
                found.append((new, neutral))
            elif alike and not (node.op == "add" and _is_data(parts[old][0])):
                found.append(parts[old])
            else:
                found.append((neutral, new))
        return found

    def product(node: Node, args: list[Node]) -> Node:
        one = constant(1)
        (a, left), (b, right) = split(node, args, one)
        factor = a * (1 / b) if node.op == "div" and b.level < a.level else call(node.op, a, b)
        if node.op == "div" and left is one:
            return factor / right
        parts[node] = factor, call(node.op, left, right)
        return factor * parts[node][1]

    def addition(node: Node, args: list[Node]) -> Node:
        zero = constant(0)
        (a, left), (b, right) = split(node, args, zero)
        # A literal may be a small guard, as in `1 - p + 1e-10`, which must be added last.
        guarded = node not in additive and any(n is not zero and n.op in ("constant", "table") for n in (a, b))
        if guarded or _is_data(a) or _is_data(b):
            return rebuild(node, args)
        parts[node] = a + b, left + right
        return rebuild(node, args) if a is zero or b is zero else (a + b) + (left + right)

    def rule(node: Node, args: list[Node]) -> Node:
        if node in delicate or node.level <= Level.BIND or node.op not in ("add", "mul", "div"):
            return rebuild(node, args)
        return addition(node, args) if node.op == "add" else product(node, args)

    return rewrite(roots, rule)


def choose_instructions(roots: Sequence[Node]) -> list[Node]:
    """Turn sums into differences and fused multiply-adds, and clamps into single instructions."""
    users, delicate = count_users(roots), _delicate(roots)
    fusable: dict[Node, tuple[Node, Node]] = {}

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "mul" and args[0].value == -1:
            if users[node] == 1 and node.args[1] in fusable:
                a, b = fusable[node.args[1]]
                fusable[node] = call("neg", a), b
            return call("neg", args[1])
        if node.op == "mul" and users[node] == 1:
            fusable[node] = args[0], args[1]
        if node.op == "add":
            for index in (1, 0):
                if node not in delicate and node.args[index] in fusable and node.args[index].level is node.level:
                    return call("fma", *fusable[node.args[index]], args[1 - index])
            for index in (1, 0):
                if args[index].op == "neg" and args[index].level is node.level:
                    return call("sub", args[1 - index], args[index].args[0])
        if node.op in ("maximum", "minimum"):
            bound, other = sorted(args, key=lambda arg: arg.level)
            if bound.value is not None and not math.isnan(bound.value):
                return call("at_least" if node.op == "maximum" else "at_most", bound, other)
        return rebuild(node, args)

    return rewrite(roots, rule)
