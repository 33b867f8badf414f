"""Arithmetic on matrices of nodes, which the rules of linear algebra share."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torch_smc2.graph.aten.registry import Array
from torch_smc2.graph.nodes import Node, constant, total


def dot(left: Iterable[Node], right: Iterable[Node]) -> Node:
    """Entries that are zero by construction drop out, so diagonal and triangular matrices stay cheap."""
    return total(a * b for a, b in zip(left, right) if a.value != 0 and b.value != 0)


def multiply(a: Array, b: Array) -> Array:
    return np.array([[dot(row, column) for column in b.T] for row in a], dtype=object).reshape(len(a), b.shape[1])


def eye(size: int) -> Array:
    return np.array([[constant(i == j) for j in range(size)] for i in range(size)])


def _is_zero(node: Node, depth: int = 4) -> bool:
    """Say whether `node` is zero by construction, as are the empty entries of `block * dt` and `kron(eye, a)`."""
    if not depth or node.op not in ("add", "mul", "div"):
        return node.value == 0
    first, second = (_is_zero(arg, depth - 1) for arg in node.args)
    return {"add": first and second, "mul": first or second, "div": first}[node.op]


def with_zeros(matrix: Array) -> Array:
    entries = [constant(0) if _is_zero(node) else node for node in matrix.flat]
    return np.array(entries, dtype=object).reshape(matrix.shape)


def batched(function: Callable[..., Any], *matrices: Array) -> list[Any]:
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    spread = [np.broadcast_to(with_zeros(matrix), batch + matrix.shape[-2:]) for matrix in matrices]
    return [function(*(matrix[at] for matrix in spread)) for at in np.ndindex(batch)]


def substitute(matrix: Array, right: Array, upper: bool, unit: bool = False) -> Array:
    """Solve with one triangle of `matrix`."""
    if upper:
        return substitute(matrix[::-1, ::-1], right[::-1], False, unit)[::-1]
    result = np.empty(right.shape, object)
    for i, j in np.ndindex(right.shape):
        rest = right[i, j] - dot(matrix[i, :i], result[:i, j])
        result[i, j] = rest if unit or rest.value == 0 else rest / matrix[i, i]
    return result
