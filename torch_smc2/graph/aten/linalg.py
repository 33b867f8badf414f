"""Products, factorisations and solutions for small matrices. Where torch raises on a bad one, these give NaN.

A solution is linear in its right-hand side by its very form: only the matrix gives factors, divisors and pivots.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torch_smc2.graph.aten.elementwise import absolute, log, sign, sqrt
from torch_smc2.graph.aten.matrices import batched, dot, eye, multiply, substitute
from torch_smc2.graph.aten.registry import Array, Call, rule, single
from torch_smc2.graph.nodes import Node, constant, equal, select, total


def _unzip(results: list[tuple]) -> tuple[list, ...]:
    return tuple(map(list, zip(*results)))


@rule("mm", "bmm", "mv", "dot", "vdot")
def _matrix_product(site: Call, a: Array, b: Array) -> list[Array]:
    return batched(multiply, np.atleast_2d(a), b[:, None] if b.ndim == 1 else b)


@rule("addmm", "baddbmm", "addmv")
def _multiply_add(site: Call, x: Array, a: Array, b: Array, beta: Any = 1, alpha: Any = 1) -> Array:
    product = np.array(_matrix_product(site, a, b)).reshape(site.shape) * single(alpha)
    return product if single(beta).value == 0 else product + x * single(beta)


@rule("trace")
def _trace(site: Call, x: Array) -> Node:
    return total(x.diagonal())


@rule("linalg_solve_triangular")
def _solve_triangular(
    site: Call, a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> list[Array]:
    if left:
        return batched(lambda a, b: substitute(a, b, upper, unitriangular), a, b)
    return batched(lambda a, b: substitute(a.T, b.T, not upper, unitriangular).T, a, b)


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
            pivot = matrix[j, j] - dot(factor[j, :j], factor[j, :j])
            failed_at = select(equal(failed_at, 0) & ~(pivot > 0), j + 1, failed_at)
            factor[j, j] = sqrt(pivot)
            for i in range(j + 1, len(matrix)):
                rest = matrix[i, j] - dot(factor[i, :j], factor[j, :j])
                factor[i, j] = rest if rest.value == 0 else rest / factor[j, j]
        return factor.T if upper else factor, failed_at

    return _unzip(batched(factorise, x))


@rule("cholesky_solve")
def _cholesky_solve(site: Call, b: Array, factor: Array, upper: bool = False) -> list[Array]:
    lower = factor.swapaxes(-1, -2) if upper else factor
    return batched(lambda a, b: substitute(a.T, substitute(a, b, upper=False), upper=True), lower, b)


@rule("cholesky_inverse")
def _cholesky_inverse(site: Call, factor: Array, upper: bool = False) -> list[Array]:
    return _cholesky_solve(site, eye(factor.shape[-1]), factor, upper)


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
                rows[i, k] = rows[i, k] - dot([ratio], [rows[j, k]])
    return rows, parity


def _solve(matrix: Array, right: Array) -> tuple[Array, Node]:
    """The solution, and the number of the first pivot that is zero."""
    size = len(matrix)
    rows, failed_at = _eliminate(np.concatenate([matrix, right], 1))[0], constant(0)
    for j in reversed(range(size)):
        failed_at = select(equal(rows[j, j], 0), j + 1, failed_at)
    return substitute(rows[:, :size], rows[:, size:], upper=True), failed_at


@rule("_linalg_solve_ex")
def _solve_general(site: Call, a: Array, b: Array, left: bool = True, check_errors: bool = False) -> tuple:
    b = b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b
    if left:
        solutions = batched(lambda a, b: _solve(a, b)[0], a, b)
    else:
        solutions = batched(lambda a, b: _solve(a.T, b.T)[0].T, a, b)
    return solutions, None, None, batched(lambda a: _solve(a, a[:, :0])[1], a)


@rule("linalg_inv_ex")
def _inverse(site: Call, x: Array, check_errors: bool = False) -> tuple:
    return _unzip(batched(_solve, x, eye(x.shape[-1])))


def _exchange(rows: Array, j: int, pivot: Node, candidates: Iterable[int]) -> None:
    """Swap row `j` with the row that `pivot` numbers from one."""
    old = rows[j].copy()
    for i in candidates:
        chosen = equal(pivot, i + 1)
        for k in range(rows.shape[1]):
            rows[j, k], rows[i, k] = select(chosen, rows[i, k], rows[j, k]), select(chosen, old[k], rows[i, k])


def _factorise_lu(matrix: Array) -> tuple[Array, list[Node], Node]:
    """LAPACK's packed triangles and pivots, and the number of the first pivot that is zero."""
    rows, pivots, failed_at = matrix.copy(), [], constant(0)
    for j in range(min(rows.shape)):
        below = [i for i in range(j + 1, len(rows)) if rows[i, j].value != 0]
        pivot, largest = constant(j + 1), absolute(rows[j, j])
        for i in below:
            larger = absolute(rows[i, j]) > largest
            pivot, largest = select(larger, i + 1, pivot), select(larger, absolute(rows[i, j]), largest)
        _exchange(rows, j, pivot, below)
        pivots.append(pivot)
        singular = equal(rows[j, j], 0)
        failed_at = select(equal(failed_at, 0) & singular, j + 1, failed_at)
        for i in below:
            rows[i, j] = select(singular, 0, rows[i, j] / rows[j, j])
            for k in range(j + 1, rows.shape[1]):
                rows[i, k] = rows[i, k] - dot([rows[i, j]], [rows[j, k]])
    return rows, pivots, failed_at


def _permute(matrix: Array, pivots: Array, undo: bool = False) -> Array:
    rows = matrix.copy()
    for j, pivot in list(enumerate(pivots.flat))[:: -1 if undo else 1]:
        _exchange(rows, j, pivot, range(j + 1, len(rows)))
    return rows


@rule("linalg_lu_factor_ex")
def _lu_factor(site: Call, x: Array, pivot: bool = True, check_errors: bool = False) -> tuple:
    if not pivot:
        raise ValueError("Only the factorisation with pivoting has a rule.")
    return _unzip(batched(_factorise_lu, x))


@rule("linalg_lu_solve")
def _lu_solve(site: Call, lu: Array, pivots: Array, b: Array, left: bool = True, adjoint: bool = False) -> list[Array]:
    def solve(lu: Array, pivots: Array, b: Array) -> Array:
        b = b if left else b.T
        if adjoint == left:
            x = _permute(substitute(lu.T, substitute(lu.T, b, upper=False), upper=True, unit=True), pivots, undo=True)
        else:
            x = substitute(lu, substitute(lu, _permute(b, pivots), upper=False, unit=True), upper=True)
        return x if left else x.T

    return batched(solve, lu, pivots[..., None], b)


@rule("lu_unpack")
def _lu_unpack(site: Call, lu: Array, pivots: Array, unpack_data: bool = True, unpack_pivots: bool = True) -> tuple:
    def unpack(lu: Array, pivots: Array) -> tuple[Array, Array, Array]:
        identity, below, size = eye(len(lu)), np.tri(len(lu), lu.shape[1], -1, dtype=bool), len(pivots)
        lower = np.where(below[:, :size], lu[:, :size], identity[:, :size])
        return _permute(identity, pivots).T, lower, np.where(below, np.array(constant(0)), lu)[:size]

    permutations, *triangles = _unzip(batched(unpack, lu, pivots[..., None]))
    return permutations if unpack_pivots else None, *(triangles if unpack_data else (None, None))


@rule("linalg_lu")
def _lu(site: Call, x: Array, pivot: bool = True) -> tuple:
    lu, pivots, _ = _lu_factor(site, x, pivot)
    return _lu_unpack(site, np.array(lu), np.array(pivots))


@rule("_linalg_det")
def _determinant(site: Call, x: Array) -> tuple:
    return [parity * rows.diagonal().prod() for rows, parity in batched(_eliminate, x)], None, None


@rule("_linalg_slogdet")
def _log_determinant(site: Call, x: Array) -> tuple:
    eliminated = [(rows.diagonal(), parity) for rows, parity in batched(_eliminate, x)]
    signs = [parity * np.array([sign(pivot) for pivot in pivots]).prod() for pivots, parity in eliminated]
    return signs, [total(log(absolute(pivot)) for pivot in pivots) for pivots, _ in eliminated], None, None


@rule("_linalg_check_errors")
def _check_errors(site: Call, *_: Any, **__: Any) -> None:
    """One bad particle must not stop the others."""
