"""The table of rules, and what rules of all families share."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from torch_smc2._compat import OpOverload, overload_name
from torch_smc2.graph.nodes import Node, Operand, call, lift
from torch_smc2.graph.refusal import Untraceable

Array = np.ndarray
"""Of nodes, with dtype `object`."""


class Booleans(np.ndarray):
    """Marks an array that would index as a mask. Its nodes cannot tell, since constants have no type."""


class Call(NamedTuple):
    """An operation, and the shape and dtype of its first result."""

    op: OpOverload
    shape: tuple[int, ...]
    dtype: torch.dtype


# A rule takes a `Call` and the operation's arguments, less those about dtype, device and generator. It returns the
# elements of the result in any shape, or a tuple for several results, with `None` for those it does not compute.
Rule = TypeVar("Rule", bound=Callable[..., Any])
RULES: dict[str, Callable[..., Any]] = {}


@cache
def find_rule(op: OpOverload) -> Callable[..., Any] | None:
    if op.namespace != "aten":
        return None
    name = op.overloadpacket.__name__
    name = name if name.endswith("__") else name.removesuffix("_")
    return RULES.get(f"{name}.{overload_name(op)}") or RULES.get(name)


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for all overloads of `name`, or for `name.overload` alone."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def each(function: Callable[..., Operand], site: Call, *args: Any, **options: Any) -> list[Operand]:
    """Apply a function of nodes at each element of the result."""
    if site.dtype in (torch.uint8, torch.int8, torch.int16) and site.op.overloadpacket.__name__ != "_to_copy":
        raise Untraceable(f"it computes in {site.dtype}, which wraps around")

    def at(value: Any, index: tuple[int, ...]) -> Any:
        return np.broadcast_to(value, site.shape)[index] if isinstance(value, Array) else value

    return [
        function(*(at(arg, index) for arg in args), **{name: at(value, index) for name, value in options.items()})
        for index in np.ndindex(site.shape)
    ]


def pointwise(functions: dict[str, Callable[..., Operand]]) -> None:
    """Register functions of nodes, by names that spaces separate."""
    for names, function in functions.items():
        rule(*names.split())(partial(each, function))


def primitive(name: str) -> Callable[..., Node]:
    return partial(call, name)


def single(value: Array | Operand) -> Node:
    return lift(value.item() if isinstance(value, Array) else value)


def fixed(value: Array | Operand) -> float:
    """The value of an argument that shapes the code."""
    number = single(value).value
    if number is None:
        raise ValueError("The argument is not a simple number.")
    return number


def rows(x: Array, dims: int | list[int] | None) -> list[list[Node]]:
    """The groups of elements that a reduction over `dims` combines. No dimension at all stands for every one."""
    if dims is None or dims == [] or not x.ndim:
        return [list(x.flat)]
    axes = sorted(dim % x.ndim for dim in ([dims] if isinstance(dims, int) else dims))
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    return [list(moved[index].flat) for index in np.ndindex(moved.shape[: -len(axes)])]


def along(x: Array, dim: int, function: Callable[[list[Node]], list[Node]]) -> Array:
    """Map each vector along `dim` to another."""
    moved = np.moveaxis(np.atleast_1d(x), dim, -1)
    mapped = np.array([function(row) for row in rows(moved, -1)], dtype=object)
    return np.moveaxis(mapped.reshape(*moved.shape[:-1], mapped.shape[-1]), -1, dim)
