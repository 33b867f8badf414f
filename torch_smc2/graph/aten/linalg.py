"""Products, factorisations and solutions for small matrices. Where torch raises on a bad one, these give NaN."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torch_smc2.graph.aten.elementwise import absolute, log, sign, sqrt
from torch_smc2.graph.aten.registry import Array, Call, rule, single
from torch_smc2.graph.nodes import Node, constant, equal, select, total


def _dot(left: Iterable[Node], right: Iterable[Node]) -> Node:
    """Entries that are zero by construction drop out, so diagonal and triangular matrices stay cheap."""
    return total(a * b for a, b in zip(left, right) if a.value != 0 and b.value != 0)


def _product(a: Array, b: Array) -> Array:
    return np.array([[_dot(row, column) for column in b.T] for row in a], dtype=object).reshape(len(a), b.shape[1])


def _identity(size: int) -> Array:
    return np.array([[constant(i == j) for j in range(size)] for i in range(size)])


def _batched(function: Callable[..., Any], *matrices: Array) -> list[Any]:
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    spread = [np.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices]
    return [function(*(matrix[at] for matrix in spread)) for at in np.ndindex(batch)]


def _unzip(results: list[tuple]) -> tuple[list, ...]:
    return tuple(map(list, zip(*results)))


@rule("mm", "bmm", "mv", "dot", "vdot")
def _multiply(site: Call, a: Array, b: Array) -> list[Array]:
    return _batched(_product, np.atleast_2d(a), b[:, None] if b.ndim == 1 else b)


@rule("addmm", "baddbmm", "addmv")
def _multiply_add(site: Call, x: Array, a: Array, b: Array, beta: Any = 1, alpha: Any = 1) -> Array:
    product = np.array(_multiply(site, a, b)).reshape(site.shape) * single(alpha)
    return product if single(beta).value == 0 else product + x * single(beta)


@rule("trace")
def _trace(site: Call, x: Array) -> Node:
    return total(x.diagonal())


def _substitute(matrix: Array, right: Array, upper: bool, unit: bool = False) -> Array:
    """Solve with one triangle of `matrix`."""
    if upper:
        return _substitute(matrix[::-1, ::-1], right[::-1], False, unit)[::-1]
    result = np.empty(right.shape, object)
    for i, j in np.ndindex(right.shape):
        rest = right[i, j] - _dot(matrix[i, :i], result[:i, j])
        result[i, j] = rest if unit or rest.value == 0 else rest / matrix[i, i]
    return result


@rule("linalg_solve_triangular")
def _solve_triangular(
    site: Call, a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> list[Array]:
    if left:
        return _batched(lambda a, b: _substitute(a, b, upper, unitriangular), a, b)
    return _batched(lambda a, b: _substitute(a.T, b.T, not upper, unitriangular).T, a, b)


@rule("triangular_solve")
def _triangular_solve(
    site: Call, b: Array, a: Array, upper: bool = True, transpose: bool = False, unitriangular: bool = False
) -> tuple:
    return _solve_triangular(
        site, a.swapaxes(-1, -2) if transpose else a, b, upper != transpose, True, unitriangular
    ), None


@rule("linalg_cholesky_ex", "cholesky")
def _cholesky(site: Call, x: Array, upper: bool = False, check_errors: bool = False) -> tuple:
    def factorise(matrix: Array) -> tuple[Array, Node]:
        matrix = matrix.T if upper else matrix
        factor, failed_at = np.full(matrix.shape, constant(0)), constant(0)
        for j in range(len(matrix)):
            pivot = matrix[j, j] - _dot(factor[j, :j], factor[j, :j])
            failed_at = select(equal(failed_at, 0) & ~(pivot > 0), j + 1, failed_at)
            factor[j, j] = sqrt(pivot)
            for i in range(j + 1, len(matrix)):
                rest = matrix[i, j] - _dot(factor[i, :j], factor[j, :j])
                factor[i, j] = rest if rest.value == 0 else rest / factor[j, j]
        return factor.T if upper else factor, failed_at

    return _unzip(_batched(factorise, x))


@rule("cholesky_solve")
def _cholesky_solve(site: Call, b: Array, factor: Array, upper: bool = False) -> list[Array]:
    lower = factor.swapaxes(-1, -2) if upper else factor
    return _batched(lambda a, b: _substitute(a.T, _substitute(a, b, upper=False), upper=True), lower, b)


@rule("cholesky_inverse")
def _cholesky_inverse(site: Call, factor: Array, upper: bool = False) -> list[Array]:
    return _cholesky_solve(site, _identity(factor.shape[-1]), factor, upper)


def _eliminate(matrix: Array) -> tuple[Array, Node]:
    """Gaussian elimination with partial pivoting: the upper triangle, and the sign of the permutation."""
    rows, parity = matrix.copy(), constant(1)
    for j in range(len(rows)):
        below = [i for i in range(j + 1, len(rows)) if rows[i, j].value != 0]
        for i in below:
            swap = absolute(rows[i, j]) > absolute(rows[j, j])
            parity = select(swap, -parity, parity)
            for k in range(j, rows.shape[1]):
                rows[j, k], rows[i, k] = select(swap, rows[i, k], rows[j, k]), select(swap, rows[j, k], rows[i, k])
        for i in below:
            ratio = select(equal(rows[j, j], 0), 0, rows[i, j] / rows[j, j])
            for k in range(j + 1, rows.shape[1]):
                rows[i, k] = rows[i, k] - _dot([ratio], [rows[j, k]])
    return rows, parity


def _solve(matrix: Array, right: Array) -> tuple[Array, Node]:
    """The solution, and the number of the first pivot that is zero."""
    size = len(matrix)
    rows, failed_at = _eliminate(np.concatenate([matrix, right], 1))[0], constant(0)
    for j in reversed(range(size)):
        failed_at = select(equal(rows[j, j], 0), j + 1, failed_at)
    return _substitute(rows[:, :size], rows[:, size:], upper=True), failed_at


@rule("_linalg_solve_ex")
def _solve_general(site: Call, a: Array, b: Array, left: bool = True, check_errors: bool = False) -> tuple:
    b = b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b
    if left:
        solutions = _batched(lambda a, b: _solve(a, b)[0], a, b)
    else:
        solutions = _batched(lambda a, b: _solve(a.T, b.T)[0].T, a, b)
    return solutions, None, None, _batched(lambda a: _solve(a, a[:, :0])[1], a)


@rule("linalg_inv_ex")
def _inverse(site: Call, x: Array, check_errors: bool = False) -> tuple:
    return _unzip(_batched(_solve, x, _identity(x.shape[-1])))


@rule("_linalg_det")
def _determinant(site: Call, x: Array) -> tuple:
    return [parity * rows.diagonal().prod() for rows, parity in _batched(_eliminate, x)], None, None


@rule("_linalg_slogdet")
def _log_determinant(site: Call, x: Array) -> tuple:
    found = [(rows.diagonal(), parity) for rows, parity in _batched(_eliminate, x)]
    signs = [parity * np.array([sign(pivot) for pivot in pivots]).prod() for pivots, parity in found]
    return signs, [total(log(absolute(pivot)) for pivot in pivots) for pivots, _ in found], None, None


@rule("_linalg_check_errors")
def _check_errors(site: Call, *_: Any, **__: Any) -> None:
    """One bad particle must not stop the others."""
