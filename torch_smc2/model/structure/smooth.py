"""Prove that a model is smooth in Gaussian noise, and write its steps as x' = F(x, ε) with standard normal ε.

Lags, computed entries and transformed draws then need no case of their own. A guide is unbiased whatever its
derivatives are, so kinks and thresholds are allowed: they can only make it noisier.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from torch_smc2.graph.differentiation import gradient, smooth_arguments, varying_with
from torch_smc2.graph.nodes import Node, constant, leaf, leaves, ordered, rebuild, rewrite, substitute
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.structure.affine import without_zero_terms
from torch_smc2.model.structure.coordinates import Links, find_links, from_coordinates, to_coordinates
from torch_smc2.model.structure.inversion import solve_for
from torch_smc2.model.structure.sites import Sites
from torch_smc2.model.tracing import calls
from torch_smc2.model.tracing.tracer import TracedCall, Tracer

# A guide keeps a matrix for each row, and its passes take the square of this or more.
MAX_SIZE = 64
_GAUSSIAN = {"Normal", "LogNormal", "MultivariateNormal", "LowRankMultivariateNormal", "Delta"}


class Source(NamedTuple):
    """A traced call, with the places of its known values that are zero. It can key a cache."""

    traced: TracedCall
    state_size: int
    zeros: frozenset[int]

    @classmethod
    def of(cls, tracer: Tracer, call: calls.Call) -> "Source":
        return cls(tracer.trace(call), tracer.signature.state.size, tracer.zeros(call))


class NoiseForm(NamedTuple):
    """One draw of `initial` or `transition`. Its noise is the source "x", and the last state is "previous"."""

    state: list[Node]
    noise: list[Node]

    def in_coordinates(self, links: Links) -> "NoiseForm":
        """Give the same draw from and to a guide's coordinates."""
        previous = from_coordinates([leaf("previous", c) for c in range(len(self.state))], links)
        return NoiseForm(to_coordinates(substitute(self.state, previous), links), self.noise)

    def jacobian(self) -> list[list[Node]]:
        """Differentiate each entry of the state in the last state and then in the noise."""
        inputs = [*(leaf("previous", c) for c in range(len(self.state))), *self.noise]
        return [_sparse(gradient([(entry, constant(1))], inputs)) for entry in self.state]

    def is_affine(self) -> bool:
        """Say whether no derivative depends on the noise."""
        return not leaves([entry for row in self.jacobian() for entry in row], "x")

    def recovered_noise(self) -> list[Node] | None:
        """Compute the noise that leads to a given state; `None` unless the two states are shown to determine it.

        The given state follows the noise in "x". That noise is used where the state says nothing, as at a zero scale.
        """
        given = [leaf("x", len(self.noise) + c) for c in range(len(self.state))]
        return solve_for(self.noise, list(zip(self.state, given)))


@contextmanager
def noise_form(source: Source) -> Iterator[NoiseForm]:
    """Build a step in a new active graph.

    Raises:
        Untraceable: If it draws anything but Gaussian noise, or is not smooth in it.
    """
    with source.traced.lowered(source.zeros) as outputs:
        state = without_zero_terms(outputs)
        draws = sorted(_draws(state), key=lambda node: node.payload)
        if other := next((node.op for node in draws if node.op != "normal"), None):
            raise Untraceable(f"draws {other} noise, which is not Gaussian")
        noise = [leaf("x", j) for j in range(len(draws))]
        state = substitute(state, dict(zip(draws, noise)))
        varying = varying_with(state, noise)
        reached = _reached_smoothly(state, varying)
        if not reached.issuperset(noise):
            raise Untraceable("rounds or compares its noise, which leaves no derivative")
        if any(node.op == "abs" for node in reached):
            raise Untraceable("takes the absolute value of its noise, so a guide would find only one of its two signs")
        yield NoiseForm(state, noise)


@contextmanager
def observation_sites(source: Source, links: Links = ()) -> Iterator[Sites]:
    """Build the observation's log-density in a new active graph, in the coordinates of `links`.

    Raises:
        Untraceable: If it is random.
    """
    with source.traced.lowered(source.zeros) as outputs:
        if _draws(outputs):
            raise Untraceable("has a density that draws random numbers")
        state = from_coordinates([leaf("x", c) for c in range(source.state_size)], links)
        yield Sites(substitute(without_zero_terms(outputs), state)[0], source.state_size)


def links_of(tracer: Tracer) -> Links:
    """Find the coordinates of a model's guide."""
    return _links(Source.of(tracer, calls.DRAW["transition"]))


@lru_cache(maxsize=128)
def _links(source: Source) -> Links:
    with noise_form(source) as form:
        return find_links(form.state)


def why_not_smooth(tracer: Tracer) -> str | None:
    """Say what rules out the guided filter, as a clause; `None` if nothing does."""
    sizes = []
    for method, call in (*((method, calls.DRAW[method]) for method in STATE_METHODS[::-1]), ("", calls.OBSERVE)):
        try:
            source = Source.of(tracer, call)
        except Untraceable as refusal:
            return f"{call.label} cannot be traced: {refusal}"
        if source.state_size > MAX_SIZE:
            return f"its state has more than {MAX_SIZE} entries"
        try:
            sizes.append(noise_size(source) if method else _count_sites(source))
        except Untraceable as refusal:
            families = [draw.family for draw in tracer.signature.draws.get(method, ())]
            family = next((family for family in families if family not in _GAUSSIAN), None)
            return f"{call.label} {refusal}" + (f": it draws from a {family}" if family else "")
    if max(sizes[:2]) > MAX_SIZE:
        return f"it draws more than {MAX_SIZE} numbers in a step"
    if not any(sizes[:2]):
        return "it draws no noise"
    return None if sizes[2] else "`observation` has no derivative in the state"


@lru_cache(maxsize=128)
def noise_size(source: Source) -> int:
    with noise_form(source) as form:
        return len(form.noise)


@lru_cache(maxsize=128)
def _count_sites(source: Source) -> int:
    with observation_sites(source) as sites:
        return len(sites.expand())


def _draws(roots: Sequence[Node]) -> list[Node]:
    return [node for node in ordered(roots) if node.op in PRIMITIVES and PRIMITIVES[node.op].random]


def _reached_smoothly(roots: Sequence[Node], varying: set[Node]) -> set[Node]:
    """Find the nodes that lie on a differentiable path from the inputs of `varying` to `roots`."""
    reached = varying.intersection(roots)
    for node in reversed(ordered(roots)):
        if node in reached:
            reached.update(varying.intersection(smooth_arguments(node)))
    return reached


def _sparse(derivatives: Sequence[Node]) -> list[Node]:
    """Drop the terms with a factor of zero, which the graph keeps for the sake of NaN."""

    def rule(node: Node, args: list[Node]) -> Node:
        return constant(0) if node.op == "mul" and any(arg.value == 0 for arg in args) else rebuild(node, args)

    return rewrite(derivatives, rule)
