"""Expand an observation's log-density to second order in the state, as a sum of concave terms of rank one.

Most log-densities are sums of functions of one number each, such as a mean or a log-rate. Such a term is a *site* and
that number its *signal*, as in expectation propagation. A site is expanded in its signal and the signal to first order
in the state, as Gauss-Newton does. Terms that have no such form get their exact Hessian, made concave.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from torch_smc2.graph.differentiation import gradient, smooth_arguments, varying_with
from torch_smc2.graph.nodes import (
    Level,
    Node,
    call,
    constant,
    leaf,
    leaves,
    ordered,
    rebuild,
    select,
    substitute,
    total,
)

# The outer nodes of the three-point Gauss-Hermite rule, in standard deviations.
_REACH = math.sqrt(3)
# A spread below this share of its signal is lost to rounding.
_LEAST_SPREAD = 1e-4
# A curvature implies a variance below its inverse, so a spread far above that is stale.
_MOST_CURVATURE = 4.0
_LEAST_PIVOT = 1e-4


class Quadratic(NamedTuple):
    """`slope * u - curvature * u² / 2`, where u is `direction` times the change of state."""

    slope: Node
    curvature: Node
    direction: list[Node]


class _Site(NamedTuple):
    """A term as a function of `Sites.signal`, with its first two derivatives."""

    signal: Node
    term: Node
    first: Node
    second: Node


class Sites:
    """A log-density in the active graph, whose state is the source "x"."""

    def __init__(self, log_density: Node, state_size: int) -> None:
        self.log_density, self.x = log_density, [leaf("x", c) for c in range(state_size)]
        self.signal, self._varying = leaf("x", state_size), varying_with([log_density], self.x)
        terms: dict[Node, list[Node]] = {}
        curved = set()
        for term, signal, is_linear in self._split(log_density) if log_density in self._varying else ():
            terms.setdefault(signal, []).append(term)
            curved |= set() if is_linear else {signal}
        groups = _groups([signal for signal in terms if signal not in curved], list(terms))
        self._coupled = [total(term for signal in group for term in terms[signal]) for group in groups]
        alone = [signal for signal in terms if not any(signal in group for group in groups)]
        self._sites = [self._site(total(terms[signal]), signal) for signal in alone]

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the expansion is exact."""
        varying = [node for part in self.expand() for node in (part.curvature, *part.direction)]
        return not self.can_be_smoothed and all(node.level < Level.PARTICLE for node in varying)

    @cached_property
    def can_be_smoothed(self) -> bool:
        return not all(map(self._is_quadratic, self._sites))

    def expand(self, smoothed: bool = False) -> list[Quadratic]:
        """Expand at the state. Slopes and curvatures are finite, and no curvature is negative.

        Args:
            smoothed: Fit each site over the spread of its signal, a standard deviation in the source "previous", and
                not at a point (Koopman, Lucas and Scharth 2015). That takes the skew of the posterior into account.
        """
        parts = []
        for index, site in enumerate(self._sites):
            slope, second = substitute([site.first, site.second], {self.signal: site.signal})
            curvature = -second
            if smoothed and not self._is_quadratic(site):
                slope, curvature = self._smooth(site, leaf("previous", index), slope, curvature)
            parts.append(Quadratic(slope, curvature, _derivatives(site.signal, self.x)))
        parts += [part for term in self._coupled for part in self._factorise(term)]
        return [Quadratic(_finite(a), _finite(call("maximum", h, 0)), direction) for a, h, direction in parts]

    def flat_expansion(self, smoothed: bool) -> list[Node]:
        """List the slope, the curvature and the direction of each term in turn."""
        return [
            node for slope, curvature, direction in self.expand(smoothed) for node in (slope, curvature, *direction)
        ]

    def _site(self, term: Node, signal: Node) -> _Site:
        [term] = substitute([term], {signal: self.signal})
        [first] = _derivatives(term, [self.signal])
        return _Site(signal, term, first, *_derivatives(first, [self.signal]))

    def _is_quadratic(self, site: _Site) -> bool:
        return site.second.value != 0 and self.signal not in ordered([site.second])

    def _smooth(self, site: _Site, spread: Node, slope: Node, curvature: Node) -> tuple[Node, Node]:
        reach = _REACH * spread
        down, middle, up = (
            substitute([site.term], {self.signal: point})[0]
            for point in (site.signal - reach, site.signal, site.signal + reach)
        )
        bend, inverse = (middle - up) + (middle - down), 1 / reach
        usable = (spread > _LEAST_SPREAD * call("abs", site.signal)) & (call("abs", bend) < 3 * _MOST_CURVATURE)
        return select(usable, 0.5 * (up - down) * inverse, slope), select(usable, bend * inverse * inverse, curvature)

    def _factorise(self, term: Node) -> list[Quadratic]:
        """Write minus the Hessian as L D L', leaving out the pivots that are not positive."""
        columns = sorted(leaves([term], "x"))
        inputs = [self.x[column] for column in columns]
        slopes = _derivatives(term, inputs)
        rest = [[-entry for entry in _derivatives(slope, inputs)] for slope in slopes]
        diagonal, parts = [row[j] for j, row in enumerate(rest)], []
        for j, column in enumerate(columns):
            is_positive = rest[j][j] > _LEAST_PIVOT * call("abs", diagonal[j])
            direction = [constant(c == column) for c in range(len(self.x))]
            for i in range(j + 1, len(columns)):
                factor = direction[columns[i]] = select(is_positive, rest[i][j] / rest[j][j], 0)
                slopes[i] = slopes[i] - factor * slopes[j]
                for k in range(j + 1, i + 1):
                    rest[i][k] = rest[i][k] - factor * rest[k][j]
            parts.append(Quadratic(slopes[j], select(is_positive, rest[j][j], 0), direction))
        return parts

    def _split(self, node: Node) -> list[tuple[Node, Node, bool]]:
        """List terms that add up to `node` but for a constant, each with its signal and whether it is linear in it."""
        args = [arg for arg in smooth_arguments(node) if arg in self._varying]
        is_linear = node.op in ("add", "select") or (len(args) == 1 and node.op == "mul")
        is_linear |= node.op == "div" and args == [node.args[0]]
        if not is_linear or (len(args) > 1 and self._signal(node) is not node):
            signal = self._signal(node)
            return [(node, signal, signal is node)]

        def alone(arg: Node, term: Node) -> Node:
            if node.op == "add":
                return term
            return rebuild(node, [term if old is arg else constant(0) if old in args else old for old in node.args])

        return [(alone(arg, term), *rest) for arg in args for term, *rest in self._split(arg)]  # type: ignore[misc]

    def _signal(self, term: Node) -> Node:
        """Find the node nearest to the state through which all of the term's derivative passes."""
        frontier, signal = {term}, term
        while operations := [node for node in frontier if node.args]:
            latest = max(operations, key=lambda node: node.serial)
            frontier = (frontier - {latest}) | self._varying.intersection(smooth_arguments(latest))
            if len(frontier) == 1:
                [signal] = frontier
        return signal


def _groups(linear: Sequence[Node], signals: Sequence[Node]) -> list[list[Node]]:
    """Group each linear term with those that share its columns, since only their sum need be concave."""
    columns = {signal: leaves([signal], "x") for signal in signals}
    groups: list[list[Node]] = []
    for start in linear:
        reached, group = columns[start], [start]
        while len(wider := [signal for signal in signals if columns[signal] & reached]) > len(group):
            reached, group = reached.union(*(columns[signal] for signal in wider)), wider
        if group not in groups:
            groups.append(group)
    return groups


def _derivatives(output: Node, inputs: Sequence[Node]) -> list[Node]:
    return gradient([(output, constant(1))], inputs)


def _finite(node: Node) -> Node:
    return select(call("abs", node) < math.inf, node, 0)
