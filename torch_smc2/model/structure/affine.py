"""Prove that the outputs of a graph are affine in some of its nodes, and find their coefficients."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from torch_smc2.graph.nodes import Level, Node, constant, ordered, rebuild, rewrite, select, total


class Nonlinearity(NamedTuple):
    """An operation that is affine only if one of `choices`, each a bit set of variables, is held fixed."""

    node: Node
    choices: tuple[int, ...]


class Affine(NamedTuple):
    """`offset` plus the sum of each variable times its coefficient. Coefficients that are zero are left out."""

    offset: Node
    coefficients: dict[Node, Node]

    def as_node(self) -> Node:
        return total([self.offset, *(factor * variable for variable, factor in self.coefficients.items())])


def without_zero_terms(roots: Sequence[Node]) -> list[Node]:
    """Drop `detach`, and products with a known zero, so that a sparse matrix written densely joins nothing."""

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "detach":
            return args[0]
        for factor, other in (args, args[::-1]) if node.op == "mul" else ():
            is_finite = not other.args and other.level is Level.PARTICLE
            if (is_finite and _is_zero_or_nan(factor)) or (factor.value == 0 and other.level < Level.PARTICLE):
                return factor
        return rebuild(node, args)

    return rewrite(roots, rule)


def _is_zero_or_nan(node: Node) -> bool:
    """An invalid scale turns all of a Cholesky factor to NaN, and its zeros too."""
    branches = node.args[1:] if node.op == "select" else (node,)
    return all(branch.value is not None and (branch.value == 0 or math.isnan(branch.value)) for branch in branches)


def dependence(roots: Sequence[Node], bits: Mapping[Node, int]) -> dict[Node, int]:
    """For each node under `roots`, the union of the `bits` of the nodes that it depends on, itself included."""
    depends: dict[Node, int] = {}
    for node in ordered(roots):
        depends[node] = bits.get(node, 0)
        for arg in node.args:
            depends[node] |= depends[arg]
    return depends


def nonlinearities(roots: Sequence[Node], depends: Mapping[Node, int]) -> Iterator[Nonlinearity]:
    """Find all that stands between `roots` and being affine in the variables that `depends` tracks."""
    for node in ordered(roots):
        sets = [depends[arg] for arg in node.args]
        if node.op == "mul":
            choices = tuple(dict.fromkeys(sets))
        else:
            fixed = 0
            for variables in {"add": [], "div": sets[1:], "select": sets[:1]}.get(node.op, sets):
                fixed |= variables
            choices = (fixed,)
        if all(choices):
            yield Nonlinearity(node, choices)


def decompose(roots: Sequence[Node], variables: Collection[Node]) -> list[Affine]:
    """Write `roots`, which have no nonlinearity in `variables`, as affine forms."""
    zero, forms = constant(0), dict[Node, Affine]()

    def scale(form: Affine, factor: Node, divide: bool = False) -> Affine:
        def scaled(part: Node) -> Node:
            return zero if part.value == 0 else part / factor if divide else part * factor

        return Affine(scaled(form.offset), {variable: scaled(part) for variable, part in form.coefficients.items()})

    for node in ordered(roots):
        if node in variables:
            forms[node] = Affine(zero, {node: constant(1)})
            continue
        if not any(arg in forms for arg in node.args):
            continue
        a, b = (forms.get(arg) or Affine(arg, {}) for arg in node.args[-2:])
        if node.op == "add":
            sums = {v: a.coefficients[v] + c if v in a.coefficients else c for v, c in b.coefficients.items()}
            forms[node] = Affine(a.offset + b.offset, a.coefficients | sums)
        elif node.op == "select":
            mask, either = node.args[0], a.coefficients | b.coefficients
            chosen = {v: select(mask, a.coefficients.get(v, zero), b.coefficients.get(v, zero)) for v in either}
            forms[node] = Affine(select(mask, a.offset, b.offset), chosen)
        else:
            assert node.op in ("mul", "div")
            form, fixed = (a, b) if node.args[0] in forms else (b, a)
            assert not fixed.coefficients
            forms[node] = scale(form, fixed.offset, divide=node.op == "div")

    results = [forms.get(root) or Affine(root, {}) for root in roots]
    return [Affine(offset, {v: c for v, c in terms.items() if c.value != 0}) for offset, terms in results]
