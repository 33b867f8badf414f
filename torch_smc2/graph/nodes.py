"""The scalar graph: each node is one number, or one truth value, of one particle.

Nodes are made inside `with Graph(...)`, by `call` or by Python's operators. Equal expressions are the same object.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch

from torch_smc2.graph.refusal import Untraceable

# Dead nodes count too, so this is well above the limit on a program. It only cuts hopeless work short.
_MAX_OPERATIONS = 100_000


class Level(IntEnum):
    """How often a value changes, which says where it is computed."""

    CONSTANT = 0
    BIND = 1
    STEP = 2
    PARTICLE = 3


SOURCES = {
    "table": Level.BIND,
    "values": Level.BIND,
    "row": Level.STEP,
    "substep": Level.STEP,
    "x": Level.PARTICLE,
    "previous": Level.PARTICLE,
}


def _operator(build: Callable[[Any, Any], "Node"]) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        return NotImplemented if isinstance(other, np.ndarray) else build(self, other)

    return method


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """`op` is "constant", a key of `SOURCES` or a primitive. `==` compares identity; `call("eq", ...)` values."""

    op: str
    args: tuple["Node", ...]
    payload: Any
    """A constant's value, an input's index, a draw's number or a lookup's entries."""
    level: Level
    is_mask: bool
    is_whole: bool
    serial: int

    @property
    def value(self) -> float | None:
        return self.payload if self.op == "constant" else None

    __add__ = __radd__ = _operator(lambda a, b: call("add", a, b))
    __mul__ = __rmul__ = _operator(lambda a, b: call("mul", a, b))
    __sub__ = _operator(lambda a, b: call("add", a, -lift(b)))
    __rsub__ = _operator(lambda a, b: call("add", b, -a))
    __truediv__ = _operator(lambda a, b: call("div", a, b))
    __rtruediv__ = _operator(lambda a, b: call("div", b, a))
    __and__ = __rand__ = _operator(lambda a, b: call("and", a, b))
    __or__ = __ror__ = _operator(lambda a, b: call("or", a, b))
    __lt__ = _operator(lambda a, b: call("lt", a, b))
    __le__ = _operator(lambda a, b: call("le", a, b))
    __gt__ = _operator(lambda a, b: call("lt", b, a))
    __ge__ = _operator(lambda a, b: call("le", b, a))

    def __neg__(self) -> "Node":
        return call("mul", -1, self)

    def __invert__(self) -> "Node":
        return call("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value until the compiled code runs.")


Operand = Node | float
_active: ContextVar["Graph"] = ContextVar("graph")


class Graph:
    """Owns nodes. `build(op, args, payload)` makes each operation, and may answer with a simpler one."""

    def __init__(self, dtype: torch.dtype, build: Callable[[str, Sequence[Node], Hashable], Node]) -> None:
        self.dtype, self.build = dtype, build
        self.num_draws = 0
        self._nodes: dict[Hashable, Node] = {}
        self._num_operations = 0

    def __enter__(self) -> "Graph":
        self._token = _active.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)

    def intern(self, op: str, args: tuple[Node, ...], payload: Any, level: Level, mask: bool, whole: bool) -> Node:
        key = (op, args, repr(payload) if op == "constant" else payload)
        node = self._nodes.get(key)
        if node is None:
            self._num_operations += bool(args)
            if self._num_operations > _MAX_OPERATIONS:
                raise Untraceable("it is too large to compile")
            node = self._nodes[key] = Node(op, args, payload, level, mask, whole, len(self._nodes))
        return node


def active() -> Graph:
    return _active.get()


def constant(value: float) -> Node:
    graph, value = active(), float(value)
    if graph.dtype is torch.float32:
        with np.errstate(over="ignore"):
            value = float(np.float32(value))
    return graph.intern("constant", (), value, Level.CONSTANT, False, value.is_integer())


def leaf(source: str, index: int, whole: bool = False) -> Node:
    return active().intern(source, (), index, SOURCES[source], False, whole)


def lift(value: Operand) -> Node:
    return value if isinstance(value, Node) else constant(value)


def call(op: str, *args: Operand, payload: Hashable = None) -> Node:
    return active().build(op, [lift(arg) for arg in args], payload)


def draw(op: str, *args: Operand) -> Node:
    """A random number, independent of all others."""
    graph = active()
    graph.num_draws += 1
    return call(op, *args, payload=graph.num_draws)


def select(mask: Operand, yes: Operand, no: Operand) -> Node:
    return call("select", mask, yes, no)


def equal(a: Operand, b: Operand) -> Node:
    return call("eq", a, b)


def total(terms: Iterable[Node]) -> Node:
    """The sum, with the terms that can be hoisted first."""
    return sum(sorted(terms, key=lambda term: term.level), constant(0))


def ordered(roots: Iterable[Node]) -> list[Node]:
    """The nodes that `roots` need, each after its arguments. Depth first, which keeps few values alive at once."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def leaves(roots: Iterable[Node], source: str) -> set[int]:
    """The indices of the leaves of `source` that `roots` depend on."""
    return {node.payload for node in ordered(roots) if node.op == source}


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """`roots`, with each of the keys of `replacements` replaced by its value."""
    new = dict(replacements)
    for node in ordered(roots):
        if node not in new:
            args = [new[arg] for arg in node.args]
            new[node] = node if all(a is b for a, b in zip(args, node.args)) else rebuild(node, args)
    return [new[root] for root in roots]


def count_users(roots: Sequence[Node]) -> Counter[Node]:
    return Counter([*roots, *(arg for node in ordered(roots) for arg in node.args)])


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    return call(node.op, *args, payload=node.payload)


def rewrite(roots: Sequence[Node], rule: Callable[[Node, list[Node]], Node]) -> list[Node]:
    """Replace each operation by `rule(node, its replaced arguments)`."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        new[node] = rule(node, [new[arg] for arg in node.args]) if node.args else node
    return [new[root] for root in roots]
