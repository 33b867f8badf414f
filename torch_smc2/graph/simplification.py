"""Rules that apply as each node is made. Where the plain expression has NaN for a bad argument, so does theirs."""

import math
from collections.abc import Callable, Hashable, Sequence

import torch

from torch_smc2.graph.nodes import Graph, Level, Node, active, call, constant, equal, select
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.refusal import Untraceable

_COMMUTATIVE = {"add", "mul", "eq", "and", "or"}


def new_graph(dtype: torch.dtype) -> Graph:
    return Graph(dtype, _build)


def as_real(node: Node) -> Node:
    return select(node, 1, 0) if node.is_mask else node


def as_mask(node: Node) -> Node:
    """Whether `node` is not zero. The constants 1 and 0 serve as true and false."""
    if node.is_mask:
        return node
    if node.value is not None:
        return constant(node.value != 0)
    if node.op == "select" and all(map(_is_indicator, node.args[1:])):
        mask, yes, no = node.args
        return (mask & yes) | (~mask & no)
    return ~equal(node, 0)


def scaled(node: Node) -> tuple[float, Node]:
    """`node` as a constant times something."""
    if node.op == "mul" and (factor := node.args[0].value) is not None:
        return factor, node.args[1]
    return 1.0, node


def split_exponential(node: Node, depth: int = 4) -> tuple[Node, Node] | None:
    """`node` as `factor * exp(exponent)`, if it is a short product with an exponential in it."""
    if node.op == "exp":
        return constant(1), node.args[0]
    if node.op not in ("mul", "div") or not depth:
        return None
    a, b = node.args
    left, right = split_exponential(a, depth - 1), split_exponential(b, depth - 1)
    if left is None and right is None:
        return None
    (a, first), (b, second) = left or (a, constant(0)), right or (b, constant(0))
    return call(node.op, a, b), first + second if node.op == "mul" else first - second


def _build(op: str, operands: Sequence[Node], payload: Hashable) -> Node:
    if op not in PRIMITIVES:
        raise Untraceable(f"it needs the function {op}, which the fused engine lacks")
    primitive = PRIMITIVES[op]
    kinds = primitive.signature
    args = [as_mask(arg) if kind == "m" else as_real(arg) for kind, arg in zip(kinds, operands)]
    level = Level.PARTICLE if primitive.random else max(arg.level for arg in args)
    if level is Level.CONSTANT:
        dtypes = [torch.bool if kind == "m" else torch.float64 for kind in kinds]
        values = [torch.tensor(arg.payload, dtype=dtype, device="cpu") for arg, dtype in zip(args, dtypes)]
        return constant(float(primitive.evaluate(*values)))
    if op in _COMMUTATIVE:
        args.sort(key=lambda arg: (arg.level, arg.serial))
    if op in _RULES and (simpler := _RULES[op](*args)) is not None:
        return simpler
    whole = primitive.whole == "always" or (primitive.whole == "closed" and all(arg.is_whole for arg in args))
    is_mask = kinds[-1] == "m"
    return active().intern(op, tuple(args), payload, level, is_mask, whole or is_mask)


def _is_indicator(node: Node) -> bool:
    return node.value in (0, 1) or (node.op == "select" and all(arg.value in (0, 1) for arg in node.args[1:]))


def _is_power_of_two(value: float | None) -> bool:
    """Scaling by one of moderate size is exact."""
    return value is not None and abs(math.frexp(value)[0]) == 0.5 and 2**-16 <= abs(value) <= 2**16


def _add(a: Node, b: Node) -> Node | None:
    if a.value == 0:
        return b
    (first, left), (second, right) = scaled(a), scaled(b)
    # With opposite signs, infinities would cancel rather than give NaN.
    return (first + second) * left if left is right and first * second > 0 else None


def _mul(a: Node, b: Node) -> Node | None:
    if a.value == 1:
        return b
    factor, rest = scaled(b)
    if a.value is not None and rest is not b and (_is_power_of_two(a.value) or _is_power_of_two(factor)):
        return (a.value * factor) * rest
    return None


def _select(mask: Node, yes: Node, no: Node) -> Node | None:
    if mask.value is not None or yes is no:
        return no if mask.value == 0 else yes
    if mask.op == "not":
        return select(mask.args[0], no, yes)
    if yes.op == "select" and yes.args[0] is mask:
        return select(mask, yes.args[1], no)
    if no.op == "select" and no.args[0] is mask:
        return select(mask, yes, no.args[2])
    return None


def _connective(absorbing: int) -> Callable[[Node, Node], Node | None]:
    def rule(a: Node, b: Node) -> Node | None:
        if a.value is not None:
            return a if a.value == absorbing else b
        if b.op == "not" and b.args[0] is a:
            return constant(absorbing)
        return a if a is b else None

    return rule


def _bound(neutral: float) -> Callable[[Node, Node], Node | None]:
    return lambda a, b: b if a.value == neutral else a if b.value == neutral or a is b else None


def _log(x: Node) -> Node | None:
    if parts := split_exponential(x):
        return call("log", parts[0]) + parts[1]
    # Densities guard their logarithms, as in `log(where(rate > 0, rate, 1))`.
    if x.op == "select":
        mask, *branches = x.args
        if all(branch.value is not None or split_exponential(branch) for branch in branches):
            return select(mask, *(call("log", branch) for branch in branches))
    return None


def _abs(x: Node) -> Node | None:
    factor, rest = scaled(x)
    return x if x.op in ("abs", "exp") else call("abs", rest) if factor == -1 else None


# Each gives a simpler node, or `None`. A constant comes first among the arguments of a commutative operation.
_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "mul": _mul,
    "div": lambda a, b: (1 / b.value) * a if _is_power_of_two(b.value) else None,
    "select": _select,
    "and": _connective(0),
    "or": _connective(1),
    "not": lambda mask: mask.args[0] if mask.op == "not" else None,
    "maximum": _bound(-math.inf),
    "minimum": _bound(math.inf),
    "log": _log,
    "exp": lambda x: select(x.args[0] < 0, math.nan, x.args[0]) if x.op == "log" else None,
    "abs": _abs,
    "detach": lambda x: x if x.op in ("detach", "table", "row") else None,
    **dict.fromkeys(("floor", "ceil", "trunc", "round"), lambda x: x if x.is_whole else None),
}
