"""Reverse-mode differentiation of the scalar graph.

Each cotangent travels with a mask of where it counts. So a branch that was not taken adds nothing, not even NaN.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_

from torch_smc2.graph.nodes import Node, constant, ordered, select, total
from torch_smc2.graph.primitives import PRIMITIVES

# Where each takes its first branch. A tie goes to the first, as it does in `clamp`.
_BRANCHES: dict[str, Callable[..., Node]] = {
    "select": lambda mask, yes, no: mask,
    "maximum": lambda a, b: ~(a < b),
    "minimum": lambda a, b: ~(b < a),
}


def gradient(seeds: Sequence[tuple[Node, Node]], inputs: Sequence[Node]) -> list[Node]:
    """The derivatives by `inputs` of the sum of `output * weight` over `seeds`, the weights held fixed."""
    outputs = [output for output, _ in seeds]
    nodes, varying = ordered(outputs), varying_with(outputs, inputs)
    cotangents: dict[Node, dict[Node, list[Node]]] = defaultdict(lambda: defaultdict(list))
    for output, weight in seeds:
        cotangents[output][constant(1)].append(weight)
    for node in reversed(nodes):
        if not node.args or node not in varying or node not in cotangents:
            continue
        mask, cotangent = _gather(cotangents.pop(node))
        if node.op in _BRANCHES:
            first = _BRANCHES[node.op](*node.args)
            for arg, taken in zip(node.args[-2:], (first, ~first)):
                cotangents[arg][mask & taken].append(cotangent)
        elif derivative := PRIMITIVES[node.op].derivative:
            for arg, partial in zip(node.args, derivative(node, *node.args)):
                if arg in varying:
                    cotangents[arg][mask].append(cotangent * partial)
    return [_masked_sum(cotangents[node]) for node in inputs]


def smooth_arguments(node: Node) -> Sequence[Node]:
    """The arguments in which `node` has a derivative."""
    if node.op in _BRANCHES:
        return node.args[-2:]
    return node.args if node.args and PRIMITIVES[node.op].derivative else ()


def varying_with(roots: Sequence[Node], inputs: Sequence[Node]) -> set[Node]:
    """`inputs`, and the nodes under `roots` that have a derivative in one of them."""
    varying = set(inputs)
    for node in ordered(roots):
        if not varying.isdisjoint(smooth_arguments(node)):
            varying.add(node)
    return varying


def _gather(by_mask: dict[Node, list[Node]]) -> tuple[Node, Node]:
    if len(by_mask) == 1:
        [(mask, terms)] = by_mask.items()
        return mask, total(terms)
    return reduce(or_, by_mask), _masked_sum(by_mask)


def _masked_sum(by_mask: dict[Node, list[Node]]) -> Node:
    return total(select(mask, total(terms), 0) for mask, terms in by_mask.items())
