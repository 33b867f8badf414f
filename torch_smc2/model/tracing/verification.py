"""Checks that a graph is the model, and not just one run of it."""

import contextlib
import pickle
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_smc2.graph.interpreter import interpret
from torch_smc2.graph.lowering import Lowered
from torch_smc2.graph.nodes import Node, active
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.tape import Input, Tape
from torch_smc2.model.members import walk

NUM_POINTS = 4
_TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-5}
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


@contextlib.contextmanager
def without_foreign_noise(generators: Sequence[Any] = ()) -> Iterator[None]:
    """Refuse draws from `generators` or the global ones of NumPy and Python, which a trace would freeze."""

    def state() -> tuple:
        legacy: Any = np.random.get_state()
        on_numpy = pickle.dumps(legacy) if isinstance(legacy, dict) else (legacy[1].tobytes(), *legacy[2:])
        return on_numpy, random.getstate(), [pickle.dumps(generator) for generator in generators]

    before = state()
    yield
    if state() != before:
        raise Untraceable("it draws random numbers from NumPy or Python rather than from torch")


@dataclass(frozen=True)
class Reference:
    """What the model itself gave at several points, with the graph's random numbers in place of its own."""

    inputs: dict[str, Any]
    noise: dict[int, Tensor]
    expected: Tensor
    widens: bool
    """Whether the model computes in float64 of its own accord."""

    @classmethod
    def of(
        cls,
        tape: Tape,
        lowered: Lowered,
        points: Sequence[Mapping[str, Input]],
        known: Mapping[int, float],
        record: Callable[[int, Sequence[Tensor]], Tape],
    ) -> "Reference":
        """Record a call again at each of `points`, with given draws, and refuse it if its recording changes."""
        inputs, noise = {**stack_inputs(points), "table": dict(known)}, dict[int, Tensor]()
        draws = [interpret(nodes, inputs, len(points), active().dtype, noise) for nodes in lowered.draws]
        eager = []
        for point in range(len(points)):
            again = record(point, [draw[point] for draw in draws])
            if again.trace != tape.trace or not np.array_equal(again.known, tape.known, equal_nan=True):
                raise Untraceable(
                    "it does not repeat itself: it keeps state, or computes or draws numbers outside torch"
                )
            eager.append(torch.cat([result.flatten().to("cpu", torch.float64) for result in again.results]))
        widens = any(view.dtype is torch.float64 for entry in tape.trace.entries for view in entry.results)
        return cls(inputs, noise, torch.stack(eager), widens)

    def check(self, outputs: Sequence[Node]) -> None:
        """Refuse `outputs`, of the active graph, unless they give the model's results."""
        dtype, expected = active().dtype, self.expected
        coarse, fine = (
            interpret(outputs, self.inputs, len(expected), precision, self.noise).double()
            for precision in (torch.float32, torch.float64)
        )
        # The graph may avoid an overflow that the eager code has. Two precisions show how much is lost to rounding.
        rounding = (coarse - fine).abs().nan_to_num(0, 0, 0) * (torch.finfo(dtype).eps / torch.finfo(torch.float32).eps)
        allowed = _TOLERANCE[dtype] * (1 + expected.abs())
        coarse_agrees = ((coarse - expected).abs() <= allowed) | ~expected.isfinite()
        if not (((fine - expected).abs() <= allowed + 16 * rounding) | coarse_agrees).all():
            raise Untraceable("its trace gives other results than the model itself")
        if self.widens and dtype is torch.float32 and not coarse_agrees.all():
            raise Untraceable("it needs the float64 that it computes in, and the fit is in float32")


def stack_inputs(points: Sequence[Mapping[str, Input]]) -> dict[str, Tensor]:
    """The arguments of several calls as the generated code reads them, `(len(points), size)` for each source."""
    columns: dict[str, dict[int, Tensor]] = {}
    for name, (source, start, *_) in points[0].items():
        stacked = torch.stack([point[name].tensor.flatten().to("cpu", torch.float64) for point in points])
        columns.setdefault(source, {}).update(enumerate(stacked.unbind(-1), start))
    blank = torch.zeros(len(points), dtype=torch.float64, device="cpu")
    return {
        source: torch.stack([given.get(index, blank) for index in range(max(given, default=0) + 1)], -1)
        for source, given in columns.items()
    }


def generators_in_reach(model: nn.Module) -> list[Any]:
    """NumPy's and Python's generators that a model can reach. A rare jump might not show in its values."""
    values = (member.value for member in walk(model, through_code=True))
    return [value for value in values if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)]
