"""Reading and writing at indices, which may vary. A read at NaN gives NaN, and a bad index is reported."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from torch_smc2.graph.aten.registry import Array, Booleans, Call, rule, single
from torch_smc2.graph.nodes import Level, Node, call, constant, equal, ordered, select, total
from torch_smc2.graph.refusal import Untraceable

# Up to this many entries, comparing with each is cheaper than a gather instruction.
_MAX_CHAIN = 4
_INCREASING: dict[str, Any] = {"add": sum, "maximum": max, "minimum": min}
_MASKED = "it indexes with a mask that depends on parameters, state or data; use torch.where"


def _is_known(nodes: Sequence[Node]) -> bool:
    return all(node.op in ("constant", "table") for node in nodes)


def choose(entries: Sequence[Node], index: Node) -> Node:
    """`entries[index]`, or NaN outside their range."""
    if index.value is not None:
        return entries[int(index.value)] if 0 <= index.value < len(entries) else constant(math.nan)
    inside = (index >= 0) & (index < len(entries))
    if len(entries) > _MAX_CHAIN and _is_known(entries):
        entry = call("lookup", select(inside, index, 0), payload=tuple(entries))
    else:
        entry = reduce(lambda rest, k: select(equal(index, k), entries[k], rest), range(1, len(entries)), entries[0])
    return select(inside, entry, math.nan)


def checked(index: Node, size: int, wraps: bool = False) -> Node:
    """Have `index` checked at run time, unless it is in range by its form, or follows from data that were checked."""
    low, ranges, varies = -size if wraps else 0, dict[Node, tuple[float, float]](), False
    for node in ordered([index]):
        ranges[node] = _range(node, [ranges[arg] for arg in node.args])
        varies = varies or node.level is Level.PARTICLE or node.op in ("values", "substep")
    least, most = ranges[index]
    return call("checked", index, low, size) if varies and not low <= least <= most < size else index


def _range(node: Node, args: list[tuple[float, float]]) -> tuple[float, float]:
    """Bound the values of a node other than NaN, given the bounds of its arguments."""
    if node.value is not None:
        return (math.inf, -math.inf) if math.isnan(node.value) else (node.value, node.value)
    if node.op == "select":
        return min(args[1][0], args[2][0]), max(args[1][1], args[2][1])
    if node.op in _INCREASING:
        least, most = map(_INCREASING[node.op], zip(*args))
        return least, most
    if node.op in ("floor", "ceil", "trunc", "round"):
        return float(np.floor(args[0][0])), float(np.ceil(args[0][1]))
    return -math.inf, math.inf


def _flat_index(indices: Sequence[Node], sizes: Sequence[int]) -> Node:
    """The place of `indices` in an array of `sizes`, counting from the end where negative. Out of range if any is."""
    flat, inside = constant(0), constant(1)
    for axis, (index, size) in enumerate(zip(indices, sizes)):
        index = checked(index, size, wraps=True)
        index = select(index < 0, index + size, index)
        flat = flat * size + index
        if axis:
            inside = inside & (index >= 0) & (index < size)
    return select(inside, flat, -1)


def _is_varying_mask(index: Array | None) -> bool:
    return isinstance(index, Booleans) and any(node.value is None for node in index.flat)


def _as_positions(index: Array | None) -> list[Array | None]:
    if _is_varying_mask(index):
        raise Untraceable(_MASKED)
    if not isinstance(index, Booleans):
        return [index]
    mask = np.reshape([node.value for node in index.flat], index.shape)
    return [np.array([constant(position) for position in axis.tolist()], dtype=object) for axis in mask.nonzero()]


def _arrange(x: Array, indices: list[Array | None]) -> tuple[Array, list[Array], int]:
    """`x` with its indexed axes first, their indices broadcast, and where these put their axes in the result."""
    indices = [positions for index in indices for positions in _as_positions(index)]
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    given = [index for index in indices if index is not None]
    adjacent = axes[-1] - axes[0] == len(axes) - 1
    return np.moveaxis(x, axes, range(len(axes))), list(np.broadcast_arrays(*given)), axes[0] if adjacent else 0


@rule("index")
def _index(site: Call, x: Array, indices: list[Array | None]) -> Array:
    source, given, place = _arrange(x, indices)
    batch, rest = given[0].shape, source.shape[len(given) :]
    result = np.empty(batch + rest, object)
    for at in np.ndindex(batch):
        nodes = [index.item(at) for index in given]
        window: Any = (*(slice(None) if node.value is None else int(node.value) for node in nodes), ...)
        part = source[window]
        varying = [node for node in nodes if node.value is None]
        flat = _flat_index(varying, part.shape)
        for tail in np.ndindex(rest):
            result[at + tail] = choose(list(part[(..., *tail)].flat), flat)
    return np.moveaxis(result, range(len(batch)), range(place, place + len(batch)))


@rule("index_select")
def _index_select(site: Call, x: Array, dim: int, index: Array) -> Array:
    x = np.atleast_1d(x)
    return _index(site, x, [*[None] * (dim % x.ndim), index])


@rule("embedding")
def _embedding(site: Call, weight: Array, index: Array, *_: Any) -> Array:
    return _index(site, weight, [index])


@rule("take")
def _take(site: Call, x: Array, index: Array) -> Array:
    return _index(site, x.reshape(-1), [index])


def _line(at: tuple[int, ...], dim: int) -> tuple[int | slice, ...]:
    return tuple(slice(None) if axis == dim % len(at) else position for axis, position in enumerate(at))


@rule("gather")
def _gather(site: Call, x: Array, dim: int, index: Array, sparse_grad: bool = False) -> list[Node]:
    x, index = np.atleast_1d(x, index)
    return [choose(list(x[_line(at, dim)]), checked(index[at], x.shape[dim])) for at in np.ndindex(index.shape)]


def _store(line: Array, index: Node, value: Node, accumulate: bool) -> None:
    for k in range(len(line)) if index.value is None else [int(index.value)]:
        line[k] = select(equal(index, k), line[k] + value if accumulate else value, line[k])


@rule("scatter.src", "scatter.value", "scatter_add")
def _scatter(site: Call, x: Array, dim: int, index: Array, source: Array) -> Array:
    result, accumulate = x.copy(), "add" in site.op.__name__
    for at in np.ndindex(index.shape):
        place, value = checked(index.item(at), x.shape[dim]), source.item(at) if source.ndim else single(source)
        _store(result[_line(at, dim)], place, value, accumulate)
    return result


@rule("index_put")
def _index_put(site: Call, x: Array, indices: list[Any], values: Array, accumulate: bool = False, *_: Any) -> Array:
    if _is_varying_mask(indices[-1]):
        return _put_where(x, indices, values, accumulate)
    result = x.copy()
    target, given, place = _arrange(result, indices)
    batch, sizes, rest = given[0].shape, target.shape[: len(given)], target.shape[len(given) :]
    shape = rest[:place] + batch + rest[place:]
    values = np.broadcast_to(values.reshape(values.shape[max(values.ndim - len(shape), 0) :]), shape)
    values = np.moveaxis(values, range(place, place + len(batch)), range(len(batch)))
    for at in np.ndindex(batch):
        flat = _flat_index([index.item(at) for index in given], sizes)
        for tail in np.ndindex(rest):
            part = target[(..., *tail)]
            line = part.flatten()
            _store(line, flat, values.item(at + tail), accumulate)
            part[...] = line.reshape(sizes)
    return result


def _put_where(x: Array, indices: list[Any], values: Array, accumulate: bool) -> Array:
    """`x[mask] = number`, the one use of a varying mask whose shapes are fixed."""
    *leading, mask = indices
    if values.size != 1 or any(index is not None for index in leading):
        raise Untraceable(_MASKED)
    mask = np.broadcast_to(mask.reshape(mask.shape + (1,) * (x.ndim - len(leading) - mask.ndim)), x.shape)
    value = single(values)
    return np.array([select(m, old + value if accumulate else value, old) for m, old in zip(mask.flat, x.flat)])


@rule("index_add", "index_copy", "index_fill")
def _index_update(site: Call, x: Array, dim: int, index: Array, source: Array, alpha: Any = 1) -> Array:
    values = np.asarray(source * single(alpha), dtype=object)
    return _index_put(site, x, [*[None] * (dim % x.ndim), index.reshape(-1)], values, "add" in site.op.__name__)


def _search(edges: list[Node], value: Node, right: bool) -> Node:
    def is_past(edge: Node) -> Node:
        return ~(edge > value) if right else ~(edge >= value)

    if len(edges) <= 32 or not _is_known(edges):
        return total(map(is_past, edges))
    count, step = constant(0), 1 << (len(edges).bit_length() - 1)
    while step:
        count = select((count + step <= len(edges)) & is_past(choose(edges, count + (step - 1))), count + step, count)
        step //= 2
    return count


@rule("searchsorted")
def _searchsorted(
    site: Call, edges: Array, values: Array, out_int32: bool = False, right: bool = False, side: str | None = None
) -> list[Node]:
    right = right or side == "right"
    return [_search(list(edges[at[: edges.ndim - 1]]), values.item(at), right) for at in np.ndindex(values.shape)]


@rule("bucketize")
def _bucketize(site: Call, values: Array, edges: Array, **options: Any) -> list[Node]:
    return _searchsorted(site, edges, values, **options)
