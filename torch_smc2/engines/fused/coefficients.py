"""Arrange the coefficients of a linear method for `Coefficients` in `include/linear.h`, and write their functions."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch_smc2.engines.fused.optimisation import optimise
from torch_smc2.engines.fused.programs import MAX_OPERATIONS, Function
from torch_smc2.graph.differentiation import gradient
from torch_smc2.graph.nodes import Level, Node, call, constant, leaf, ordered
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.structure.affine import dependence
from torch_smc2.model.structure.linear import AffineMap

# Straight-line code for more coefficients than this is slow to compile.
_MOST_COMPUTED = 100
_MOST_FACTORS = 8


class Product(NamedTuple):
    """A coefficient that is `base` times `factor`, which is a value, a known number or a constant."""

    base: Node
    factor: Node


class Slots(NamedTuple):
    """The coefficients that are computed once and at each step, and then the products, the fixed ones first.

    Attributes:
        places: For each of the method's own coefficients, its index among all these.
        has_slope: For each of those, whether it depends on the values.
    """

    fixed: tuple[Node, ...]
    varying: tuple[Node, ...]
    products: tuple[Product, ...]
    places: tuple[int, ...]
    has_slope: tuple[bool, ...]

    @property
    def computed(self) -> tuple[Node, ...]:
        return self.fixed + self.varying


@lru_cache(maxsize=256)
def slots_of(method: AffineMap) -> Slots:
    nodes = method.coefficients
    products = _as_products(method) if len(nodes) > _MOST_COMPUTED else {}
    computed = dict.fromkeys(products[node].base if node in products else node for node in nodes)
    fixed = tuple(node for node in computed if node.level <= Level.BIND)
    varying = tuple(node for node in computed if node.level > Level.BIND)
    places = {node: index for index, node in enumerate((*fixed, *varying, *products))}
    depends = dependence(nodes, {node: 1 for node in ordered(nodes) if node.op == "values"})
    has_slope = tuple(bool(depends[node]) for node in nodes)
    return Slots(fixed, varying, tuple(products.values()), tuple(map(places.__getitem__, nodes)), has_slope)


@lru_cache(maxsize=256)
def functions_of(method: AffineMap) -> dict[str, Function]:
    """Write the functions that `Coefficients` calls, and the draw of the rest of the state.

    Raises:
        Untraceable: If they are too large to compile.
    """
    slots = slots_of(method)
    if len(slots.computed) > MAX_OPERATIONS:
        raise Untraceable(f"`{method.method}` cannot be fused: it has over {MAX_OPERATIONS} different coefficients")
    with method.graph:
        known = tuple(constant(0) if factor.op == "values" else factor for _, factor in slots.products)
        lookup = (call("lookup", leaf("x", 0), payload=known),) if known else ()
    parts = {"Fixed": slots.fixed, "Varying": slots.varying, "Rest": method.rest}
    return {part: _function(method, nodes, list) for part, nodes in parts.items()} | {"Known": Function(lookup)}


@lru_cache(maxsize=256)
def slope_functions_of(method: AffineMap, num_values: int) -> dict[str, Function]:
    """Write those that add to the gradient in the values, given that in their coefficients as "previous"."""

    def pull_back(nodes: Sequence[Node]) -> list[Node]:
        seeds = [(node, leaf("previous", index)) for index, node in enumerate(nodes)]
        return gradient(seeds, [leaf("values", index) for index in range(num_values)])

    parts = {"FixedSlope": slots_of(method).fixed, "VaryingSlope": slots_of(method).varying}
    return {part: _function(method, nodes if num_values else (), pull_back, 0) for part, nodes in parts.items()}


def _function(method: AffineMap, nodes: Sequence[Node], finish: Callable, add_from: int | None = None) -> Function:
    with method.graph:
        return Function(tuple(optimise(nodes, finish, density=False)) if nodes else (), add_from, f"`{method.method}`")


def _as_products(method: AffineMap) -> dict[Node, Product]:
    """Take out of each coefficient the leaf that it shares with the fewest others, such as its entry of a matrix."""
    factors = {node: _factors(node) for node in method.coefficients}
    uses, products = Counter(factor for parts in factors.values() for factor in parts), {}
    with method.graph:
        for node, parts in factors.items():
            if plain := [part for part in parts if not part.args and part.level <= Level.BIND]:
                parts.remove(factor := min(plain, key=uses.__getitem__))
                base = math.prod(sorted(parts, key=lambda part: part.serial), start=constant(1))
                products[node] = Product(base, factor)
    bases = {product.base for product in products.values()}
    return {node: product for node, product in products.items() if node not in bases}


def _factors(node: Node) -> list[Node]:
    factors: list[Node] = []
    pending = [node]
    while pending and len(factors) + len(pending) < _MOST_FACTORS:
        if (part := pending.pop()).op == "mul":
            pending += part.args
        else:
            factors.append(part)
    return factors + pending
