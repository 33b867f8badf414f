"""Checks that a graph is the model, and not just one run of it."""

import contextlib
import inspect
import pickle
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_smc2.graph.interpreter import interpret
from torch_smc2.graph.lowering import Lowered
from torch_smc2.graph.nodes import Node
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.tape import Input, Tape
from torch_smc2.model.tracing.calls import NUM_POINTS, Call, Examples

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


def verify(
    call: Call, examples: Examples, tape: Tape, lowered: Lowered, outputs: Sequence[Node], table: Sequence[float]
) -> None:
    """Record `call` again at several points, with the graph's random numbers, and compare it with `outputs`."""
    dtype = examples.model.dtype
    inputs = stack_inputs([call.inputs(examples, point) for point in range(NUM_POINTS)])
    inputs["table"] = torch.tensor(table, dtype=torch.float64, device="cpu")
    noise: dict[int, Tensor] = {}
    draws = [interpret(nodes, inputs, NUM_POINTS, dtype, noise) for nodes in lowered.draws]
    eager = []
    with without_foreign_noise(_generators_in_reach(examples.model.frozen.module)):
        tapes = [call.record(examples, point, [draw[point] for draw in draws]) for point in range(NUM_POINTS)]
    for again in tapes:
        if again.trace != tape.trace or not np.array_equal(again.known, tape.known, equal_nan=True):
            raise Untraceable("it does not repeat itself: it keeps state, or computes or draws numbers outside torch")
        eager.append(torch.cat([result.flatten().to("cpu", torch.float64) for result in again.results]))

    # The graph may avoid an overflow that the eager code has. Two precisions show how much is lost to rounding.
    expected = torch.stack(eager)
    coarse, fine = (interpret(outputs, inputs, NUM_POINTS, d, noise).double() for d in (torch.float32, torch.float64))
    rounding = (coarse - fine).abs().nan_to_num(0, 0, 0) * (torch.finfo(dtype).eps / torch.finfo(torch.float32).eps)
    allowed = _TOLERANCE[dtype] * (1 + expected.abs())
    ignored = ~expected.isfinite()
    if not (
        ((fine - expected).abs() <= allowed + 16 * rounding) | ((coarse - expected).abs() <= allowed) | ignored
    ).all():
        raise Untraceable("its trace gives other results than the model itself")
    widens = any(view.dtype is torch.float64 for entry in tape.trace.entries for view in entry.results)
    if widens and dtype is torch.float32 and not (((coarse - expected).abs() <= allowed) | ignored).all():
        raise Untraceable("it needs the float64 that it computes in, and the fit is in float32")


def stack_inputs(points: Sequence[Mapping[str, Input]]) -> dict[str, Tensor]:
    """The arguments of several calls as the generated code reads them, `(len(points), size)` for each source."""
    columns: dict[str, dict[int, Tensor]] = {}
    for name, (source, start, _) in points[0].items():
        stacked = torch.stack([point[name].tensor.flatten().to("cpu", torch.float64) for point in points])
        columns.setdefault(source, {}).update(enumerate(stacked.unbind(-1), start))
    blank = torch.zeros(len(points), dtype=torch.float64, device="cpu")
    return {
        source: torch.stack([found.get(index, blank) for index in range(max(found, default=0) + 1)], -1)
        for source, found in columns.items()
    }


def _generators_in_reach(model: nn.Module) -> list[Any]:
    """Those among the model's attributes and what its functions name. A rare jump might not show in the values."""
    values = [value for module in model.modules() for value in (*vars(module).values(), *_members(type(module)))]
    for function in [value for value in values if inspect.isfunction(value)]:
        values += [function.__globals__.get(name) for name in function.__code__.co_names]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                values.append(cell.cell_contents)
    return [value for value in values if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)]


def _members(cls: type) -> list[Any]:
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] not in ("torch", "pyro", "builtins")]
    return [value for base in own for value in vars(base).values()]
