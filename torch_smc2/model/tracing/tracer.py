"""Trace a model's calls on demand. A graph's leaves are the sources below.

x, previous   the two packed states that a call is given; for the prior, x is the position
values        the flat parameter values, and after them any live weights
row           the row of data (`rows.py`), and `substep`, the index of the sub-step
table         the model's known values, which `Tracer.known` holds
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_smc2.graph.lowering import lower
from torch_smc2.graph.nodes import Node
from torch_smc2.graph.recording import record
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.simplification import new_graph
from torch_smc2.graph.tape import Input, Tape, Trace
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.environment import isolated
from torch_smc2.model.examples import ExampleInputs
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.series import Series
from torch_smc2.model.signature import Signature
from torch_smc2.model.step import Row, Step
from torch_smc2.model.tracing.calls import Arguments, Call
from torch_smc2.model.tracing.rows import RowLayout
from torch_smc2.model.tracing.verification import NUM_POINTS, Reference, generators_in_reach, without_foreign_noise
from torch_smc2.randomness import Key

# More than a recording can hold, so that each call's known values have places of their own.
_TABLE_STRIDE = 2**20
_MAX_WEIGHTS = 4096
_MAX_CACHED = 512


@dataclass(frozen=True, eq=False)
class TracedCall:
    """A call whose graph has been verified. Equal recordings give the same object, so it can key a cache."""

    call: Call
    trace: Trace
    dtype: torch.dtype
    reference: Reference

    @contextmanager
    def lowered(self, zeros: Collection[int] = ()) -> Iterator[list[Node]]:
        """Build the outputs in a new active graph, with the known values at the places `zeros` as constants."""
        with new_graph(self.dtype):
            yield lower(self.trace, self.call.number * _TABLE_STRIDE, zeros).outputs


_verified: dict[tuple, TracedCall] = {}


class Tracer:
    """Records each call once. Recording anew for another copy of the model is what makes changed values count.

    Attributes:
        known: The known values of all the calls traced so far, by their place in the table.
        weights: With `live`, the names of the weights that are inputs, in the order that they follow the values.
    """

    def __init__(
        self,
        parameters: Parameters,
        signature: Signature,
        examples: ExampleInputs,
        series: Series,
        reads: Collection[str],
        live: bool,
    ) -> None:
        self.parameters, self.signature, self.examples, self.series = parameters, signature, examples, series
        self.model, self.reads, self.live = parameters.model, reads, live
        self.rows = RowLayout.of(series, reads)
        self.weights = dict(self.model.weights) if live else {}
        self.num_values = parameters.num_values + sum(weight.numel() for weight in self.weights.values())
        self.known: dict[int, float] = {}
        self._traced: dict[Call, TracedCall | Untraceable] = {}

    def trace(self, call: Call) -> TracedCall:
        """The verified graph of `call`.

        Raises:
            Untraceable: With a clause that says what the call does that a graph cannot.
        """
        if call not in self._traced:
            with isolated(), Key(0).seeded(self.model.device):  # This also holds the lock that guards the cache.
                try:
                    self._traced[call] = self._trace(call)
                except Untraceable as refusal:
                    self._traced[call] = refusal
        if isinstance(traced := self._traced[call], Untraceable):
            raise Untraceable(str(traced)) from traced
        return traced

    def zeros(self, call: Call) -> frozenset[int]:
        """The places of the known values of `call` that are zero, such as most of a seasonal matrix."""
        self.trace(call)
        return frozenset(at for at, value in self.known.items() if not value and at // _TABLE_STRIDE == call.number)

    def _trace(self, call: Call) -> TracedCall:
        if self.num_values - self.parameters.num_values > _MAX_WEIGHTS:
            raise Untraceable(f"it is too large to compile, with more than {_MAX_WEIGHTS} weights to train")
        with without_foreign_noise():
            tape = self._record(call, 0)
        start = call.number * _TABLE_STRIDE
        self.known.update(enumerate(tape.known, start))
        key = type(self.model.module), self.model.dtype, call, tape.trace
        traced = _verified.pop(key, None)
        if traced is None:
            with new_graph(self.model.dtype), without_foreign_noise(self._generators):
                inputs = [self._inputs(call, point) for point in range(NUM_POINTS)]
                lowered = lower(tape.trace, start)
                reference = Reference.of(tape, lowered, inputs, self.known, lambda *given: self._record(call, *given))
                reference.check(lowered.outputs)
            traced = TracedCall(call, tape.trace, self.model.dtype, reference)
        _verified[key] = traced
        if len(_verified) > _MAX_CACHED:
            del _verified[next(iter(_verified))]
        return traced

    def _record(self, call: Call, point: int, draws: Sequence[Tensor] = ()) -> Tape:
        def run(**given: Tensor) -> Sequence[Tensor]:
            if call.function is None:
                return self.parameters.constrain(given["x"])[::-1]
            bound = BoundModel(self.model, {name: given[f".{name}"] for name in self.parameters.sites}, self.signature)
            row = Row(given.get, mask=given["observed"] if call.masked else None)
            step = Step._of(row, self.signature.observation.split, self.series.parts[0].covariate_columns)
            previous = None if call.method.startswith("initial") else given["previous"]
            results = call.function(bound, Arguments(given["x"], previous, given["y"], step, given.get("extra")))
            return results if isinstance(results, tuple) else (results,)

        return record(run, self._inputs(call, point), self.model.dtype, draws)

    def _inputs(self, call: Call, point: int) -> dict[str, Input]:
        """The arguments of a call at one of the examples. It is recorded at point 0, and verified at all."""
        values, x = (tensor[point : point + 1] for tensor in self.examples)
        inputs, start = {}, self.parameters.num_values
        for name, weight in self.weights.items():
            inputs[f":{name}"], start = Input("values", start, weight, is_held=True), start + weight.numel()
        if call.function is None:
            # Unconstraining an example would cost as much as the recording.
            position = (
                self._positions[point : point + 1] if point else values.new_full((1, self.parameters.dimension), 0.25)
            )
            return inputs | {"x": Input("x", 0, position)}

        inputs |= {"x": Input("x", 0, x[:, :1]), "previous": Input("previous", 0, x[:, 1:2])}
        if call.width:
            inputs["extra"] = Input("x", self.signature.state.size, values.new_full((1, 1, call.width), point % 2))
        for name, value in self.parameters.unflatten(values[:, None]).items():
            inputs[f".{name}"] = Input("values", self.parameters.sites[name].value_columns.start, value)
        # The last row comes first: a table that is too short, or an integer that grows too large, shows there.
        length = len(self.series)
        t = (
            0
            if call.method.startswith("initial")
            else min(max((length - 1, 1, length // 2, length // 3)[point], 1), length - 1)
        )
        for field, start in self.rows.starts.items():
            inputs[field] = Input("row", start, self.series[field][None, t : t + 1])
        return inputs | {"substep": Input("substep", 0, values.new_full((1, 1), point % 2))}

    @cached_property
    def _positions(self) -> Tensor:
        return self.parameters.unconstrain(self.examples.values)

    @cached_property
    def _generators(self) -> list:
        return generators_in_reach(self.model.module)
