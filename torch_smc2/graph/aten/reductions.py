"""Operations that combine the elements along dimensions: sums, extremes, scans, sorting and normalisation."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np

from torch_smc2.graph.aten.elementwise import (
    absolute,
    exp,
    is_infinite,
    is_nan,
    log,
    log_add_exp,
    maximum,
    minimum,
    power,
    sqrt,
)
from torch_smc2.graph.aten.registry import Array, Call, along, fixed, rows, rule, single
from torch_smc2.graph.nodes import Node, call, constant, equal, select, total

Dims = int | list[int] | None


def _mean(row: list[Node]) -> Node:
    return total(row) / len(row)


def _variance(row: list[Node], correction: Any) -> Node:
    mean = _mean(row)
    return total(power(x - mean, 2) for x in row) / maximum(len(row) - single(correction), 0)


def _largest(row: list[Node]) -> Node:
    """A shift that keeps exponentials in range. Results do not depend on it, so it needs no gradient."""
    return call("detach", reduce(maximum, row))


def _log_sum_exp(row: list[Node]) -> Node:
    if len(row) <= 2:
        return reduce(log_add_exp, row)
    shift = select(is_infinite(_largest(row)), 0, _largest(row))
    return log(total(exp(x - shift) for x in row)) + shift


def _beats(a: Node, b: Node, larger: bool) -> Node:
    """Whether `a` displaces `b` as the extreme. The first NaN wins, as does the first of equals."""
    return ~((a <= b) if larger else (a >= b)) & equal(b, b)


def _extreme(row: list[Node], larger: bool) -> tuple[Node, Node]:
    best, place = row[0], constant(0)
    for index, x in enumerate(row[1:], 1):
        wins = _beats(x, best, larger)
        best, place = select(wins, x, best), select(wins, index, place)
    return best, place


def _reduction(function: Callable[[list[Node]], Node], site: Call, x: Array, dim: Dims = None, *_: Any) -> list[Node]:
    return [function(row) for row in rows(x, dim)]


_REDUCTIONS: dict[str, Callable[[list[Node]], Node]] = {
    "sum": total,
    "nansum": lambda row: total(select(is_nan(x), 0, x) for x in row),
    "mean": _mean,
    "prod": lambda row: reduce(operator.mul, row, constant(1)),
    "amax max.default": lambda row: reduce(maximum, row),
    "amin min.default": lambda row: reduce(minimum, row),
    "argmax": lambda row: _extreme(row, larger=True)[1],
    "argmin": lambda row: _extreme(row, larger=False)[1],
    "all": lambda row: reduce(operator.and_, row, constant(1)),
    "any": lambda row: reduce(operator.or_, row, constant(0)),
    "count_nonzero": lambda row: total(~equal(x, 0) for x in row),
    "logsumexp": _log_sum_exp,
}
for _names, _function in _REDUCTIONS.items():
    rule(*_names.split())(partial(_reduction, _function))


@rule("max.dim", "min.dim")
def _extreme_and_place(site: Call, x: Array, dim: int, keepdim: bool = False) -> tuple:
    return tuple(map(list, zip(*(_extreme(row, site.op.__name__.startswith("max")) for row in rows(x, dim)))))


@rule("var.correction", "std.correction")
def _spread(site: Call, x: Array, dim: Dims = None, correction: Any = None, keepdim: bool = False) -> list[Node]:
    variances = [_variance(row, 1 if correction is None else correction) for row in rows(x, dim)]
    return list(map(sqrt, variances)) if site.op.__name__.startswith("std") else variances


@rule("linalg_vector_norm")
def _norm(site: Call, x: Array, order: Any = 2, dim: Dims = None, keepdim: bool = False) -> list[Node]:
    def norm(row: list[Node]) -> Node:
        if p == 0:
            return total(~equal(x, 0) for x in row)
        if math.isinf(p):
            return reduce(maximum if p > 0 else minimum, map(absolute, row))
        summed = total(power(x if p == 2 else absolute(x), p) for x in row)
        return select(equal(summed, 0) & (p > 0), 0, power(summed, 1 / p))  # The gradient at zero is zero.

    p = fixed(order)
    return [norm(row) for row in rows(x, dim)]


def _softmax(row: list[Node]) -> list[Node]:
    weights = [exp(x - _largest(row)) for x in row]
    scale = 1 / total(weights)
    return [weight * scale for weight in weights]


def _log_softmax(row: list[Node]) -> list[Node]:
    shift = _largest(row)
    normaliser = log(total(exp(x - shift) for x in row))
    return [x - shift - normaliser for x in row]


def _mapping(function: Callable[[list[Node]], list[Node]], site: Call, x: Array, dim: int, *_: Any) -> Array:
    return along(x, dim, function)


_MAPPINGS: dict[str, Callable[[list[Node]], list[Node]]] = {
    "cumsum": lambda row: list(accumulate(row)),
    "cumprod": lambda row: list(accumulate(row, operator.mul)),
    "logcumsumexp": lambda row: list(accumulate(row, log_add_exp)),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
}
for _name, _map in _MAPPINGS.items():
    rule(_name)(partial(_mapping, _map))


def _sorted(row: list[Node], descending: bool) -> tuple[list[Node], list[Node]]:
    """A network of exchanges between neighbours, which keeps equals in order. NaN counts as the largest."""
    values, places = list(row), [constant(index) for index in range(len(row))]
    for sweep in range(len(row)):
        for i in range(sweep % 2, len(row) - 1, 2):
            swap = _beats(values[i + descending], values[i + 1 - descending], larger=True)
            for items in (values, places):
                items[i], items[i + 1] = select(swap, items[i + 1], items[i]), select(swap, items[i], items[i + 1])
    return values, places


def _ranked(x: Array, dim: int, descending: bool, ranks: slice) -> tuple[Array, Array]:
    return (
        along(x, dim, lambda row: _sorted(row, descending)[0][ranks]),
        along(x, dim, lambda row: _sorted(row, descending)[1][ranks]),
    )


@rule("sort")
def _sort(site: Call, x: Array, dim: int = -1, descending: bool = False, stable: bool = False) -> tuple[Array, Array]:
    return _ranked(x, dim, descending, slice(None))


@rule("topk")
def _topk(site: Call, x: Array, k: int, dim: int = -1, largest: bool = True, *_: Any) -> tuple[Array, Array]:
    return _ranked(x, dim, largest, slice(k))


@rule("median.dim")
def _median(site: Call, x: Array, dim: int, keepdim: bool = False) -> tuple[list[Node], None]:
    ranked = [_sorted(row, descending=False)[0] for row in rows(x, dim)]
    return [select(is_nan(row[-1]), math.nan, row[(len(row) - 1) // 2]) for row in ranked], None


@rule("cummax", "cummin")
def _running_extreme(site: Call, x: Array, dim: int) -> tuple[Array, None]:
    better = maximum if "max" in site.op.__name__ else minimum
    return along(x, dim, lambda row: list(accumulate(row, better))), None


@rule("native_layer_norm")
def _layer_norm(site: Call, x: Array, shape: list[int], weight: Any, bias: Any, eps: Array) -> tuple:
    groups = rows(x, list(range(-len(shape), 0)))
    means = [_mean(row) for row in groups]
    scales = [1 / sqrt(_variance(row, 0) + single(eps)) for row in groups]
    result = np.array([[(x - mean) * scale for x in row] for row, mean, scale in zip(groups, means, scales)])
    result = result if weight is None else result * weight.reshape(-1)
    return result if bias is None else result + bias.reshape(-1), means, scales


@rule("native_batch_norm")
def _batch_norm(
    site: Call, x: Array, weight: Any, bias: Any, mean: Array, variance: Array, training: bool, _: Any, eps: Array
) -> tuple:
    if training:
        raise ValueError("The statistics of a batch would mix particles.")
    scale = np.array([1 / sqrt(value + single(eps)) for value in variance]) * (1 if weight is None else weight)
    return np.moveaxis((np.moveaxis(x, 1, -1) - mean) * scale + (0 if bias is None else bias), -1, 1), None, None
