"""The exponential of a small matrix, by scaling and squaring.

Straight-line code pays for every squaring whether it is needed or not, so their number is fixed. That would ruin a
small matrix, whose scaled exponential rounds to the identity, if the diagonal were not also kept less one. It also
bounds the norm at about 24,000, except where a negative diagonal dominates. Past that bound the result is NaN.
"""

import math
from functools import reduce
from operator import and_, or_

import numpy as np
import torch

from torch_smc2.graph.aten.elementwise import absolute, exp, minimum
from torch_smc2.graph.aten.matrices import batched, dot, eye, multiply, substitute, with_zeros
from torch_smc2.graph.aten.registry import Array, Call, rule
from torch_smc2.graph.nodes import Node, active, call, constant, select, total
from torch_smc2.graph.refusal import Untraceable

MAX_ROWS = 8
_SQUARINGS = 15
# These three are about the scaled matrix. Within the radius, Taylor's series is exact to rounding.
_TAYLOR_RADIUS = 0.75
_STIFF_DIAGONAL = -0.1
_DOMINANCE_SLACK = 0.01


@rule("linalg_matrix_exp")
def _matrix_exp(site: Call, x: Array) -> list[Array]:
    return batched(_exponential, x)


def _exponential(matrix: Array) -> Array:
    size = len(matrix)
    if all(node.value == 0 for (i, j), node in np.ndenumerate(matrix) if i != j):
        return with_zeros(eye(size) * np.array([exp(node) for node in matrix.diagonal()]))
    if size > MAX_ROWS:
        raise Untraceable(f"it calls matrix_exp on {size} rows, where the limit is {MAX_ROWS}")
    scaled, cyclic = with_zeros(matrix * constant(2.0**-_SQUARINGS)), _on_cycles(matrix)
    stiff = _is_stiff(scaled, cyclic)
    powers = [eye(size), np.frompyfunc(lambda a, b: select(stiff, a, b), 2, 1)(_saturate(scaled), scaled)]
    stride = 3 if active().dtype is torch.float32 else 4
    while len(powers) <= stride:
        powers.append(multiply(powers[-1], powers[1]))
    series = [select(stiff, _saturated_coefficient(k), 1 / math.factorial(k)) for k in range(1, stride**2 + 1)]
    result = _polynomial([constant(0), *series], powers)
    excess = list(result.diagonal())
    result = result + eye(size)
    for _ in range(_SQUARINGS):
        result, excess = _square(result, excess)

    # The error of Taylor's series is bounded by the norms of two successive powers (Al-Mohy and Higham 2009).
    second, third = (dot(powers[k][cyclic], powers[k][cyclic]) <= _TAYLOR_RADIUS ** (2 * k) for k in (2, 3))
    sound = stiff | (second & third)
    return np.array([[x if x.value == 0 else select(sound, x, math.nan) for x in row] for row in result])


def _on_cycles(matrix: Array) -> np.ndarray:
    """Mark the entries that decide the eigenvalues. Others, like the noise of a Van Loan block, may have any size."""
    reaches = np.array([[node.value != 0 for node in row] for row in matrix]) | np.eye(len(matrix), dtype=bool)
    reaches = np.linalg.matrix_power(reaches, len(matrix))
    return reaches & reaches.T


def _is_stiff(scaled: Array, cyclic: np.ndarray) -> Node:
    """Say whether the diagonal is far below zero, and dominates the rows or the columns, as in a matrix of rates.

    The eigenvalues then lie in a sector about the negative axis, so each is either small or decays to nothing.
    """

    def dominates(matrix: Array) -> Node:
        bounds = [
            total(x if i == j else absolute(x) for j, x in enumerate(row) if cyclic[i, j])
            for i, row in enumerate(matrix)
        ]
        return reduce(and_, (bound <= _DOMINANCE_SLACK for bound in bounds))

    return reduce(or_, (x < _STIFF_DIAGONAL for x in scaled.diagonal())) & (dominates(scaled) | dominates(scaled.T))


def _saturate(scaled: Array) -> Array:
    """Map a stiff matrix Y to W = Y / (1 - Y), whose eigenvalues are below one in size. Dominance spares the pivots."""
    size = len(scaled)
    rows = np.concatenate([with_zeros(eye(size) - scaled), eye(size)], 1)
    for j in range(size):
        for i in range(j + 1, size):
            if rows[i, j].value != 0:
                ratio = rows[i, j] / rows[j, j]
                for k in range(j + 1, 2 * size):
                    rows[i, k] = rows[i, k] - dot([ratio], [rows[j, k]])
    result = substitute(rows[:, :size], rows[:, size:], upper=True)
    # W is also the inverse less one. That form cancels on the diagonal, and the product cancels off it.
    for i in range(size):
        result[i, i] = dot(scaled[i], result[:, i])
    return result


def _saturated_coefficient(k: int) -> float:
    """Give the coefficient of W ** k in exp(Y) = exp(W / (1 + W)).

    Cut short, this series is exact to rounding for slow modes. For fast ones it stays below one, and squares to zero.
    """
    terms = ((-1) ** (k - j) * math.comb(k - 1, j - 1) * math.perm(k, k - j) for j in range(1, k + 1))
    return sum(terms) / math.factorial(k)


def _polynomial(coefficients: list[Node], powers: list[Array]) -> Array:
    """Sum terms of degrees 0 to s², given powers 0 to s, with s - 1 more products (Paterson and Stockmeyer 1973)."""
    stride = len(powers) - 1
    result = with_zeros(powers[stride] * coefficients[-1])
    for start in range(stride * (stride - 1), -1, -stride):
        for i, j in np.ndindex(result.shape):
            result[i, j] = result[i, j] + dot(coefficients[start : start + stride], [p.item(i, j) for p in powers])
        if start:
            result = multiply(result, powers[stride])
    return result


def _square(matrix: Array, excess: list[Node]) -> tuple[Array, list[Node]]:
    """Square `matrix`, whose diagonal less one is `excess`, and return the same two of the square.

    Each form of the diagonal is accurate where it is small, so slow and fast modes both keep their relative accuracy.
    """
    square, new_excess = np.empty(matrix.shape, object), []
    for i, j in np.ndindex(matrix.shape):
        others = [k for k in range(len(matrix)) if k not in (i, j)]
        detours = dot(matrix[i, others], matrix[others, j])
        if i != j:
            square[i, j] = detours + dot([matrix.item(i, j)], [matrix[i, i] + matrix[j, j]])
            continue
        new_excess.append(detours + dot([excess[i]], [matrix[i, i] + 1]))
        staying = matrix[i, i] * matrix[i, i]
        # The correction is zero but for rounding, so it has no gradient. It fades out where the entry has decayed.
        correction = minimum(staying, 1) * ((new_excess[i] + 1) - (staying + detours))
        square[i, i] = (staying + detours) + call("detach", correction)
    return square, new_excess
