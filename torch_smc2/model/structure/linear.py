"""Prove that a model is linear and Gaussian, in all of its state or in part, and read its matrices off the graph.

With z the linear columns of the state and e standard normal noise, each method becomes `offset + A z + B e`. The
coefficients are nodes that depend on the values, the row and the rest of the state. Nothing is probed: the form is
proved on the graph, and then its numbers are checked against the model's own.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from pyro.distributions import Delta

from torch_smc2.graph.nodes import Graph, Node, leaf, ordered, substitute
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.spec import ModelSpec
from torch_smc2.model.structure.affine import Affine, decompose, nonlinearities
from torch_smc2.model.structure.draws import positive_leaves
from torch_smc2.model.structure.partition import Partition, Search, with_rest_held
from torch_smc2.model.structure.stages import ObservationStage, Stage, is_random
from torch_smc2.model.tracing import calls
from torch_smc2.model.tracing.tracer import TracedCall, Tracer

MAX_SIZE, MAX_PARTIAL_SIZE = 160, 32
"""The largest `LinearSystem.size` of the Kalman filter, and of the one in each Rao-Blackwellised particle."""

_OPERATIONS = {
    "mul": "multiplies two random terms",
    "div": "divides by a random term",
    **dict.fromkeys(("maximum", "minimum"), "clamps a random term"),
    **dict.fromkeys(("lt", "le", "eq", "and", "or", "not", "select", "lookup"), "branches on a random term"),
}


class Term(NamedTuple):
    """An entry of a sparse matrix, and the index of its coefficient. Terms at one place add up."""

    row: int
    column: int
    slot: int


@dataclass(frozen=True, eq=False)
class AffineMap:
    """One method of a linear model. Its leaves of "x" and "previous" are numbered within the rest of the state.

    Attributes:
        graph: Owns the nodes.
        coefficients: All different, and sorted by how often they change.
        noise: Its terms are sorted by column, the others' by row.
        rest: The draw of the columns that are not linear.
    """

    method: str
    graph: Graph
    coefficients: tuple[Node, ...]
    offset: tuple[Term, ...]
    state: tuple[Term, ...]
    noise: tuple[Term, ...]
    rest: tuple[Node, ...] = ()

    @property
    def num_noises(self) -> int:
        return self.noise[-1].column + 1 if self.noise else 0


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A model that is linear and Gaussian in the columns `linear` of its state, given the columns `rest`.

    Attributes:
        observation: A row for each measurement, which is found to be zero: its offset includes minus the value seen.
            One more row of the offset is the log-density of whatever else is observed. Each noise belongs to one row.
        num_shared: Noises that several measurements share. They join the state for the length of an update, so that
            the measurements are independent and any of them may be missing.
        gates: For each measurement, the column of the row of data that is nonzero where it is made.
    """

    linear: tuple[int, ...]
    rest: tuple[int, ...]
    initial: AffineMap
    transition: AffineMap
    observation: AffineMap
    num_shared: int
    gates: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.linear) + self.num_shared

    @property
    def carry_size(self) -> int:
        """The mean, and then the lower triangle of the covariance by rows."""
        return len(self.linear) * (len(self.linear) + 3) // 2

    @cached_property
    def copies(self) -> dict[int, int]:
        """The linear columns that a transition copies from another, such as lags, with their sources."""
        move = self.transition
        counts = Counter(term.row for term in (*move.offset, *move.state, *move.noise))
        return {row: j for row, j, slot in move.state if counts[row] == 1 and move.coefficients[slot].value == 1}


class NotLinear(Exception):
    """The message is a clause that says why."""


def linear_system(tracer: Tracer, whole: bool) -> LinearSystem:
    """Find the model's linear form, in the `whole` state or else in as much of it as can be.

    Raises:
        NotLinear: If it has none, or is too large.
    """
    traces = []
    for call in (*(calls.DRAW[method] for method in STATE_METHODS), _observation_call(tracer, whole)):
        try:
            traces.append((tracer.trace(call), tracer.zeros(call)))
        except Untraceable as refusal:
            raise NotLinear(f"{call.label} cannot be traced: {refusal}") from refusal
    state, starts = tracer.signature.state, tracer.rows.starts
    analysis = _analysis(
        tuple(traces),
        tuple(f" in the entry {name!r}" * bool(name) for name, entry in state.entries.items() for _ in entry.columns),
        starts["observed"] - starts["y"],
        tracer.signature.timing.has_substeps,
        positive_leaves(tracer),
    )
    system = analysis.result(whole)
    if isinstance(system, str):
        raise NotLinear(system)
    return system


def why_not_linear(tracer: Tracer, whole: bool) -> str | None:
    try:
        linear_system(tracer, whole)
    except NotLinear as reason:
        return str(reason)
    return None


def _observation_call(tracer: Tracer, whole: bool) -> calls.Call:
    """A `Delta` of a Gaussian state can only mean a density. Of a rest, which may be discrete, it stays a mass."""
    if tracer.model.defines("observation_log_prob"):
        return calls.OBSERVE_PARTIAL
    assert isinstance(tracer.signature, ModelSpec)
    deltas = [d for d in tracer.signature.distributions["observation"].values() if isinstance(d, Delta)]
    return calls.MEASURE_DELTAS if whole and deltas and not any(d.log_density.any() for d in deltas) else calls.MEASURE


class _Analysis:
    """All that follows from a model's three recordings, so that fits of one model share it.

    Args:
        places: How a reason names each column of the state.
        gate_offset: From a value in the row of data to the flag that says whether it was observed.
        positive: The leaves that are known to be.
    """

    def __init__(
        self,
        traces: tuple[tuple[TracedCall, frozenset[int]], ...],
        places: tuple[str, ...],
        gate_offset: int,
        has_substeps: bool,
        positive: frozenset[tuple[str, int]],
    ) -> None:
        self.traces, self.places, self.gate_offset = traces, places, gate_offset
        self.has_substeps, self.positive = has_substeps, positive
        self._results: dict[bool, LinearSystem | str] = {}

    def result(self, whole: bool) -> LinearSystem | str:
        if whole not in self._results:
            try:
                self._results[whole] = self._system(self._whole() if whole else self._part(), whole)
            except NotLinear as reason:
                self._results[whole] = str(reason)
            except Untraceable as refusal:
                self._results[whole] = f"the model's linear form cannot be used: {refusal}"
        return self._results[whole]

    @cached_property
    def observation(self) -> ObservationStage:
        return ObservationStage(*self.traces[2], len(self.places), self.positive)

    @cached_property
    def stages(self) -> tuple[Stage, Stage, ObservationStage]:
        initial, transition = (Stage(*trace, len(self.places)) for trace in self.traces[:2])
        return initial, transition, self.observation

    @cached_property
    def fault(self) -> str | None:
        """The first thing that keeps the whole state from being linear and Gaussian."""
        observation = self.observation
        call = observation.traced.call
        is_certain = call is calls.MEASURE_DELTAS and not all(observation.depends[node] for node in observation.outputs)
        if is_certain or observation.depends[observation.log_weight]:
            method = "observation_log_prob" if call is calls.OBSERVE_PARTIAL else "observation"
            return f"`{method}` is not shown to be Gaussian"
        for stage in self.stages[1], self.stages[0], observation:
            is_sound = not stage.nonlinearities and all(node.op == "normal" for node in stage.draws)
            for index, output in enumerate(() if is_sound else stage.outputs):
                place = "" if stage is observation else self.places[index]
                if any(is_random(node) and node.op != "normal" for node in ordered([output])):
                    return f"`{stage.method}` draws noise that is not Gaussian{place}"
                for node, _ in nonlinearities([output], stage.depends):
                    action = _OPERATIONS.get(node.op, f"takes `{node.op}` of a random term")
                    return f"`{stage.method}` is not linear{place}: it {action}"
        return None

    def _whole(self) -> Partition:
        if self.fault is not None:
            raise NotLinear(self.fault)
        return Partition((1 << len(self.places)) - 1, tuple(stage.normals for stage in self.stages))

    def _part(self) -> Partition:
        if self.observation.outputs:
            search = Search(*self.stages, self.has_substeps)
            if search.is_useful(partition := search.best()):
                return partition
        if self.fault is None:
            raise NotLinear("`observation` depends on no noise of the state")
        condition = "and free of the rest, as sub-steps require" if self.has_substeps else "given the rest"
        raise NotLinear(f"{self.fault}, and no observed part of the state is linear and Gaussian {condition}")

    def _system(self, partition: Partition, whole: bool) -> LinearSystem:
        linear = tuple(column for column in range(len(self.places)) if partition.columns >> column & 1)
        rest = tuple(column for column in range(len(self.places)) if column not in linear)
        limit = MAX_SIZE if whole else MAX_PARTIAL_SIZE
        too_large = f"its linear part, with any noise that observed columns share, has more than {limit} numbers"
        if len(linear) > limit:
            raise NotLinear(too_large)
        initial, transition = (_state_map(self.stages[i], partition.variables(i), linear, rest) for i in (0, 1))
        observation, num_shared = _observation_map(self.observation, partition.variables(2), linear, rest)
        if len(linear) + num_shared > limit:
            raise NotLinear(too_large)
        seen = self.observation.seen  # the others are made wherever the row's first column says that it is present
        gates = (*(node.payload + self.gate_offset for node in seen), *[0] * len(self.observation.outputs[len(seen) :]))
        return LinearSystem(linear, rest, initial, transition, observation, num_shared, gates)


_analysis = lru_cache(maxsize=64)(_Analysis)


def _state_map(stage: Stage, variables: int, linear: Sequence[int], rest: Sequence[int]) -> AffineMap:
    held = with_rest_held(stage, variables)
    with stage.graph:
        forms = decompose([held[c] for c in linear], {node for node, bit in stage.bits.items() if bit & variables})
        drawn = {leaf("x", column): stage.outputs[column] for column in rest}
        rebuilt = dict(zip(linear, substitute([form.as_node() for form in forms], drawn)))
        stage.traced.reference.check([rebuilt.get(column, node) for column, node in enumerate(stage.outputs)])
        offset = [(row, 0, form.offset) for row, form in enumerate(forms)]
        return _affine_map(stage, offset, forms, _columns(stage, linear), rest, list(drawn.values()))


def _observation_map(
    stage: ObservationStage, variables: int, linear: Sequence[int], rest: Sequence[int]
) -> tuple[AffineMap, int]:
    with stage.graph:
        forms = decompose(stage.outputs, {node for node, bit in stage.bits.items() if bit & variables})
        stage.traced.reference.check(stage.as_results([form.as_node() for form in forms]))
        uses = Counter(node for form in forms for node in form.coefficients if is_random(node))
        shared = [node for node, count in uses.items() if count > 1]
        columns = _columns(stage, linear) | {node: column for column, node in enumerate(shared, len(linear))}
        # The value seen stays a term of its own, so that it is subtracted in double precision.
        offset = [
            (row, 0, part)
            for row, form in enumerate(forms)
            for part in (form.offset.args if form.offset.op == "add" else [form.offset])
        ]
        return _affine_map(stage, [*offset, (len(forms), 0, stage.log_weight)], forms, columns, rest), len(shared)


def _columns(stage: Stage, linear: Sequence[int]) -> dict[Node, int]:
    return {leaf(stage.source, column): index for index, column in enumerate(linear)}


def _affine_map(
    stage: Stage,
    offset: list[tuple[int, int, Node]],
    forms: Sequence[Affine],
    columns: dict[Node, int],
    rest: Sequence[int],
    draws: Sequence[Node] = (),
) -> AffineMap:
    """Number the coefficients of `forms`. Their variables are `columns` of the state, or else noise."""
    offset, state, noise = [term for term in offset if term[2].value != 0], [], []
    noises: dict[Node, int] = {}
    for row, form in enumerate(forms):
        for variable, coefficient in form.coefficients.items():
            if variable in columns:
                state.append((row, columns[variable], coefficient))
            else:
                noise.append((row, noises.setdefault(variable, len(noises)), coefficient))
    noise.sort(key=lambda term: term[1])

    nodes = sorted(dict.fromkeys(term[2] for term in (*offset, *state, *noise)), key=lambda node: node.level)
    slots = {node: slot for slot, node in enumerate(nodes)}
    matrices = (tuple(Term(i, j, slots[node]) for i, j, node in terms) for terms in (offset, state, noise))
    renumbered = {leaf(source, c): leaf(source, i) for source in ("x", "previous") for i, c in enumerate(rest)}
    coefficients, drawn = (tuple(substitute(roots, renumbered)) for roots in (nodes, draws))
    return AffineMap(stage.method, stage.graph, coefficients, *matrices, drawn)  # type: ignore[call-arg, arg-type]
