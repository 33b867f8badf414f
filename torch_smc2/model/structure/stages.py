"""The three methods of a model as graphs of their draws, with the variables in which each could be linear."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from torch_smc2.graph import signs
from torch_smc2.graph.nodes import Level, Node, active, call, constant, draw, ordered, select, total
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.model.structure.affine import Nonlinearity, dependence, nonlinearities, without_zero_terms
from torch_smc2.model.tracing.tracer import TracedCall

_LOG_TWO_PI = math.log(2 * math.pi)


def is_random(node: Node) -> bool:
    return node.op in PRIMITIVES and PRIMITIVES[node.op].random


class Stage:
    """The graph of `initial` or `transition`. Sets of variables are bit sets: the state's columns, then the draws.

    Attributes:
        outputs: What should be affine, which here is each column of the new state.
        source: The leaves that hold the state which the method is given.
    """

    source = "previous"

    def __init__(self, traced: TracedCall, zeros: Collection[int], num_columns: int) -> None:
        self.traced, self.method, self.num_columns = traced, traced.call.method, num_columns
        with traced.lowered(zeros) as results:
            self.graph = active()
            self.outputs = self._outputs(without_zero_terms(results))
        nodes = ordered(self.roots)
        self.draws = [node for node in nodes if is_random(node)]
        self.bits = {node: 1 << node.payload for node in nodes if node.op == self.source}
        self.bits |= {node: 1 << index for index, node in enumerate(self.draws, num_columns)}
        self.normals = sum(self.bits[node] for node in self.draws if node.op == "normal")
        self.depends = dependence(self.roots, self.bits)

    @property
    def roots(self) -> list[Node]:
        return self.outputs

    @cached_property
    def nonlinearities(self) -> list[Nonlinearity]:
        return list(nonlinearities(self.outputs, self.depends))

    def _outputs(self, results: list[Node]) -> list[Node]:
        return results


class ObservationStage(Stage):
    """The observation as measurements, each found to be zero, and a log-weight for all else that is scored.

    A Gaussian entry gives its draws minus the values seen. In the log-density of the others, be it a log-normal's or
    hand-written, each term `-w * a**2` with w >= 0 is a measurement of `a`.

    Attributes:
        seen: For each measurement of the first kind, the leaf of the row that holds its value. The others follow.
    """

    source = "x"
    log_weight: Node
    seen: Sequence[Node]

    def __init__(self, traced: TracedCall, zeros: Collection[int], num_columns: int, positive: Collection[tuple]):
        """`positive` lists the leaves, as (source, index), that are known to be."""
        self._positive = positive
        super().__init__(traced, zeros, num_columns)

    @property
    def roots(self) -> list[Node]:
        return [*self.outputs, self.log_weight]

    def as_results(self, outputs: Sequence[Node]) -> list[Node]:
        """Turn nodes that stand for `outputs` into the results of the traced call, to be checked against the model."""
        errors = [output - noise for output, noise in zip(outputs[len(self.seen) :], self._noise)]
        log_density = self.log_weight - total(0.5 * (error * error + _LOG_TWO_PI) for error in errors)
        return [log_density, *(output + value for output, value in zip(outputs, self.seen)), *self.seen]

    def _outputs(self, results: list[Node]) -> list[Node]:
        count = len(results) // 2
        self.seen, (errors, others) = results[1 + count :], self._find_squares(results[0])
        self._noise = [draw("normal") for _ in errors]
        self.log_weight = total(others) + 0.5 * _LOG_TWO_PI * len(errors) if errors else results[0]
        drawn = [value - seen for value, seen in zip(results[1:], self.seen)]
        return [*drawn, *(error + noise for error, noise in zip(errors, self._noise))]

    def _find_squares(self, log_density: Node) -> tuple[list[Node], list[Node]]:
        """Split a log-density into errors, of which it holds minus half the squares, and its other terms."""

        def signs_of(node: Node) -> signs.Signs:
            return signs.POSITIVE if (node.op, node.payload) in self._positive else signs.ANY

        errors, others, one = [], [], constant(1)
        for term, factors, mask in _terms(log_density, (), one):
            pairs = [factor for factor in dict.fromkeys(factors) if factors.count(factor) == 2]
            precision = -2 * math.prod((factor for factor in factors if factor not in pairs), start=one)
            is_square = any(pair.level is Level.PARTICLE for pair in pairs)
            if is_square and not signs.can_be_nonzero(precision < 0, signs_of):
                errors.append(select(mask, math.prod(pairs, start=call("sqrt", precision)), 0))
            else:
                others.append(select(mask, term, 0))
        return errors, others


def _terms(node: Node, outer: tuple[Node, ...], mask: Node) -> Iterator[tuple[Node, tuple[Node, ...], Node]]:
    """Split `node` times the `outer` factors into terms, each with its factors and the mask under which it counts."""
    factors = _factors(node)
    varying = [factor for factor in factors if factor.level is Level.PARTICLE]
    if len(varying) == 1 and varying[0].op in ("add", "select"):
        [inner], outer = varying, (*outer, *(factor for factor in factors if factor is not varying[0]))
        masks = (mask, mask) if inner.op == "add" else (mask & inner.args[0], mask & ~inner.args[0])
        for part, where in zip(inner.args[-2:], masks):
            yield from _terms(part, outer, where)
    else:
        yield math.prod(outer, start=node), (*outer, *factors), mask


def _factors(node: Node) -> list[Node]:
    """The factors of a product, short of taking apart a square."""
    if node.level is not Level.PARTICLE or node.op not in ("mul", "div"):
        return [node]
    a, b = node.args
    if node.op == "div":
        return [*_factors(a), 1 / b]
    return [a, b] if a is b else [*_factors(a), *_factors(b)]
