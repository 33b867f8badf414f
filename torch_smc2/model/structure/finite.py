"""Prove that a model has finitely many states, and list them with every way from one to the next.

The graph must show that the next state follows from the last one and the outcomes of the draws alone. Parameters and
data then set only the probabilities, so the states that can be reached are the same in every fit.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_smc2.graph.differentiation import gradient
from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.graph.nodes import Node, leaf, leaves, ordered, select
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.tracing.calls import BATCH, OBSERVE, Arguments, Call
from torch_smc2.model.tracing.outcomes import Outcomes, outcome_call
from torch_smc2.model.tracing.tracer import Tracer
from torch_smc2.randomness import Key

MAX_STATES = 128
MAX_EDGES = 2**16
_HOST = torch.device("cpu")


@dataclass(frozen=True)
class Edges:
    """The ways in which `initial` or `transition` can lead to a state, in order of their source.

    Attributes:
        call: Its first result is the log-probability of an edge.
        sources: `(E,)`, indices of states; zeros for `initial`.
        outcomes: `(E, call.width)`.
        varies: Whether those probabilities change from step to step.
    """

    call: Call
    sources: Tensor
    targets: Tensor
    outcomes: Tensor
    varies: bool


@dataclass(frozen=True)
class FiniteChain:
    """`states` has a packed state in each row, in float64 on the CPU."""

    states: Tensor
    initial: Edges
    transition: Edges


_chains: WeakKeyDictionary[Tracer, FiniteChain] = WeakKeyDictionary()


def why_not_finite(tracer: Tracer) -> str | None:
    """Say what rules out the forward algorithm, as a clause; `None` if nothing does."""
    try:
        finite_chain(tracer)
    except Untraceable as refusal:
        return str(refusal)
    return None


def finite_chain(tracer: Tracer) -> FiniteChain:
    """List the states and edges by a breadth-first search.

    Raises:
        Untraceable: With the method and the reason, if they are not shown to be few enough.
    """
    if tracer not in _chains:
        later, first = _Stepper(tracer, "transition"), _Stepper(tracer, "initial")
        try:
            tracer.trace(OBSERVE)
        except Untraceable as refusal:
            raise Untraceable(f"`observation` cannot be traced: {refusal}") from refusal
        places: dict[tuple[float, ...], int] = {}
        first.expand(torch.zeros(1, tracer.signature.state.size, dtype=torch.float64, device=_HOST), 0, places)
        done = 0
        while done < len(places):
            frontier, start, done = (
                torch.tensor(list(places)[done:], dtype=torch.float64, device=_HOST),
                done,
                len(places),
            )
            later.expand(frontier, start, places)
        _chains[tracer] = FiniteChain(
            torch.tensor(list(places), dtype=torch.float64, device=_HOST), first.edges(), later.edges()
        )
    return _chains[tracer]


def weighted_gradient(log_density: Node, num_values: int, state_size: int) -> list[Node]:
    """Differentiate a weight times `log_density` in the values. It follows the state in the source "previous"."""
    weight = leaf("previous", state_size)
    slopes = gradient([(log_density, weight)], [leaf("values", index) for index in range(num_values)])
    return [select(weight > 0, slope, 0) for slope in slopes]


class _Stepper:
    """Finds the edges of one method."""

    def __init__(self, tracer: Tracer, method: str) -> None:
        self.method, self.size, self.dtype = method, tracer.signature.state.size, tracer.model.dtype
        self.parts: list[tuple[Tensor, Tensor, Tensor]] = []
        try:
            self.call = outcome_call(method, _count_draws(tracer, method))
            with tracer.trace(self.call).lowered() as (log_probability, *results):
                if any(
                    node.op in PRIMITIVES and PRIMITIVES[node.op].random
                    for node in ordered([log_probability, *results])
                ):
                    raise Untraceable("it draws random numbers that are not from a Bernoulli or a Categorical")
        except Untraceable as refusal:
            raise Untraceable(f"`{method}` is not shown to have finitely many outcomes: {refusal}") from refusal
        for source, what in (("values", "the parameters"), ("row", "the data"), ("substep", "the sub-step")):
            if leaves(results, source):
                raise Untraceable(f"the states that `{method}` can give depend on {what}")
        self.varies = bool(leaves([log_probability], "row") or leaves([log_probability], "substep"))
        self.state = Interpreter(results[: self.size], tracer.known, self.dtype, _HOST)
        self.counts = [Interpreter([count], tracer.known, self.dtype, _HOST) for count in results[self.size :]]

    def expand(self, states: Tensor, start: int, places: dict[tuple[float, ...], int]) -> None:
        """Add the edges from `states`, whose indices begin at `start`, and give their new targets places."""
        rows = torch.arange(len(states), device=_HOST)
        x = torch.zeros(len(states), self.size + self.call.width, dtype=self.dtype, device=_HOST)
        states = states.to(self.dtype)
        for column, interpreter in enumerate(self.counts, self.size):
            counts = interpreter.stacked([len(rows)], x=x, previous=states[rows])[:, 0].nan_to_num(0.0).clamp(min=0)
            if counts.double().sum() + sum(len(part[0]) for part in self.parts) > MAX_EDGES:
                raise Untraceable(f"the draws of `{self.method}` have more than {MAX_EDGES:,} outcomes in all")
            counts = counts.long()
            rows, x = rows.repeat_interleave(counts), x.repeat_interleave(counts, 0)
            x[:, column] = torch.arange(len(rows), device=_HOST) - (counts.cumsum(0) - counts).repeat_interleave(counts)
        reached = self.state.stacked([len(rows)], x=x, previous=states[rows])
        sound = ~reached.isnan().any(-1)  # a NaN state is impossible, as in a particle filter
        targets = [places.setdefault(tuple(state), len(places)) for state in reached[sound].tolist()]
        if not 0 < len(places) <= MAX_STATES:
            raise Untraceable(f"`{self.method}` can reach more than {MAX_STATES} states")
        self.parts.append(
            (start + rows[sound], torch.tensor(targets, dtype=torch.long, device=_HOST), x[sound, self.size :])
        )

    def edges(self) -> Edges:
        sources, targets, outcomes = (torch.cat(column) for column in zip(*self.parts))
        return Edges(self.call, sources, targets, outcomes, self.varies)


def _count_draws(tracer: Tracer, method: str) -> int:
    values, x = tracer.examples.values[:1], tracer.examples.x[:1, :1]
    model = BoundModel(tracer.model, tracer.parameters.unflatten(values[:, None]), tracer.signature)
    outcomes = Outcomes(lambda _: values.new_zeros(BATCH))
    with Key(0).seeded(tracer.model.device):
        outcomes.run(
            model, Arguments(x, None if method == "initial" else x, *tracer.series.at(int(method != "initial")))
        )
    return len(outcomes.counts)
