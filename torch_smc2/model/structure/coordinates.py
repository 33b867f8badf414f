"""The coordinates in which a guide is quadratic: a log-normal entry is taken by its logarithm, and so on.

A guide is linear in the last state, so on the entry's own scale it would miss precise observations from all but the
nearest particles. Particles keep that scale, and an entry that leaves the range of its link only gets a poor guide.
"""

import math
from collections.abc import Sequence

from torch_smc2.graph.nodes import Level, Node, call, leaves, select
from torch_smc2.model.structure.inversion import INVERSES, is_rounding_guard

Links = tuple[str | None, ...]
"""For each entry of the state, the function that gives it from its coordinate, if there is one."""

_LINKS = ("exp", "sigmoid", "softplus", "tanh")


def find_links(state: Sequence[Node]) -> Links:
    """Read them off a transition, whose noise is the source "x". A lag has the link of what it copies."""
    entries = [_unguarded(entry) for entry in state]
    links = [entry.op if entry.op in _LINKS and leaves([entry], "x") else None for entry in entries]
    # Products such as `x * exp(noise)` are assumed to qualify until a factor is found that does not.
    products = {c for c, entry in enumerate(entries) if entry.op in ("mul", "div") and leaves([entry], "x")}
    while True:
        found = [("exp" if c in products else link) for c, link in enumerate(links)]
        for _ in entries:
            found = [found[entry.payload] if entry.op == "previous" else own for entry, own in zip(entries, found)]
        if products == (products := {c for c in products if _is_log_linear(entries[c], found)}):
            return tuple(found)


def to_coordinates(state: Sequence[Node], links: Links) -> list[Node]:
    return [entry if link is None else _undo(link, _unguarded(entry)) for entry, link in zip(state, links)]


def to_finite_coordinates(state: Sequence[Node], links: Links) -> list[Node]:
    """Give 0 where an entry has left the range of its link."""
    pairs = zip(to_coordinates(state, links), links)
    return [z if link is None else select(call("abs", z) < math.inf, z, 0) for z, link in pairs]


def from_coordinates(point: Sequence[Node], links: Links) -> dict[Node, Node]:
    """Map leaves that stand for a state to that state, once they stand for its coordinates."""
    return {z: call(link, z) for z, link in zip(point, links) if link is not None}


def _undo(link: str, entry: Node) -> Node:
    if entry.op == link:
        return entry.args[0]
    if link == "exp" and entry.op in ("mul", "div"):
        first, second = (_unguarded(arg) for arg in entry.args)
        if all(arg.op == "exp" or arg.level < Level.PARTICLE for arg in (first, second)):
            return _undo(link, first) + (1 if entry.op == "mul" else -1) * _undo(link, second)
    return INVERSES[link](entry)


def _is_log_linear(node: Node, links: Sequence[str | None]) -> bool:
    """Say whether it is a product of constants, exponentials, and powers of entries that have the link "exp"."""
    node = _unguarded(node)
    if node.level < Level.PARTICLE or node.op == "exp":
        return True
    if node.op == "previous":
        return links[node.payload] == "exp"
    is_power = node.op == "sqrt" or (node.op == "pow" and node.args[1].level < Level.PARTICLE)
    return (is_power or node.op in ("mul", "div")) and all(_is_log_linear(arg, links) for arg in node.args)


def _unguarded(node: Node) -> Node:
    while node.op in ("maximum", "minimum") and any(map(is_rounding_guard, node.args)):
        node = node.args[is_rounding_guard(node.args[0])]
    return node
