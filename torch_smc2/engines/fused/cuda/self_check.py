"""No kernel is trusted on a device until it has given the results of the tensor engine, which runs on the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_smc2.data import Panel, read_observed
from torch_smc2.engines.choice import why_not_filter
from torch_smc2.engines.fused.backend import Job, Module
from torch_smc2.engines.fused.cuda import exercises, module
from torch_smc2.engines.fused.cuda.gpu import Gpu
from torch_smc2.engines.fused.engine import FusedEngine
from torch_smc2.engines.protocol import Unavailable
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.model.environment import isolated
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.prepared import prepare
from torch_smc2.model.stack import Stack

_CPU = torch.device("cpu")
# In standard errors. The keys are fixed, so a sound device draws what the tests draw.
_MAX_ERRORS = 6.0
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-8}


class CheckedModule(Module):
    """Checks each team's kernels of its header before their first use, and again before their first on a panel."""

    def __init__(self, gpu: Gpu, model_source: str, header: str, dtype: torch.dtype) -> None:
        self.module, self.header = module.load(gpu, model_source, header, dtype), header

    def check(self) -> None:
        self._check(module.usual_team(self.header))

    def run(self, job: Job) -> None:
        with module.too_late_to_fall_back():
            self._check(self.module.team_for(job.breadth, job.count), 2 if job.arguments.batch.unit_filters else 1)
        self.module.run(job)

    def _check(self, team: int, units: int = 1) -> None:
        gpu = self.module.gpu
        try:
            fault = find_fault(gpu, self.header, self.module.dtype, team, units)
        except torch.OutOfMemoryError as error:
            raise Unavailable(f"{gpu.device} has no memory left for its self-check.") from error
        if fault is not None:
            raise Unavailable(f"it failed its self-check on {gpu.device}: {fault.rstrip('.')}.")


@cache
def find_fault(gpu: Gpu, header: str, dtype: torch.dtype, team: int, units: int = 1) -> str | None:
    """Say what is wrong with one team's kernels of `header`, or `None`. A lack of memory may pass, so it is raised.

    Args:
        units: How many series to stack.
    """
    reached = set[str]()

    def load(model_source: str, algorithm: str, dtype: torch.dtype) -> Module:
        teams = (team,) if algorithm == header else None
        return _Noting(module.load(gpu, model_source, algorithm, dtype, teams), reached.add)

    try:
        with isolated():
            if wrong := next(_wrong_results(load, gpu.device, header, dtype, team, units), None):
                return f"it got {wrong} wrong"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return next((f"nothing checks {entry}" for entry in module.ENTRIES[header] if entry not in reached), None)


@dataclass
class _Noting(Module):
    inner: Module
    note: Callable[[str], None]

    def run(self, job: Job) -> None:
        self.note(job.entry)
        self.inner.run(job)


def _wrong_results(
    load: Callable, device: torch.device, header: str, dtype: torch.dtype, team: int, units: int
) -> Iterator[str]:
    if (chosen := exercises.exercise_for(header)) is None:
        return
    name, exercise = chosen
    y = exercises.Y if units == 1 else Panel([exercises.Y[unit:] + exercises.Y[:unit] for unit in range(units)])
    observed: Any = read_observed(y, None, None)
    for kind in exercises.MODELS:
        on_host, data = prepare(kind(), observed, dtype, _CPU)
        if why_not_filter(name, on_host.spec) is None:
            break
    model = on_host.on(FrozenModel(kind(), dtype, device))
    there, here = (it.series(data) if units == 1 else Stack(it.series(data), range(units)) for it in (model, on_host))
    engines = FusedEngine(model, there, load), TensorEngine(on_host, here)
    # No team divides this breadth. Without a barrier, two runs would differ.
    runs = (exercise(engine, team + 5) for engine in (engines[0], *engines))
    for (what, found), (_, again), (_, expected) in zip(*runs):
        if [part is None for part in found] != [part is None for part in expected]:
            yield what
        for parts in zip(found, again, expected):
            if parts[0] is not None and not _agree([_as_columns(part, units) for part in parts], _TOLERANCE[dtype]):
                yield what


def _as_columns(result: Tensor | None, units: int) -> Tensor:
    """Put each odd row beside the even one before it, and the units side by side. An infinite ESS becomes large."""
    assert result is not None
    pairs = result.to(_CPU, torch.float64).reshape(len(result) // 2, -1).clamp(-1e9, 1e9)
    return torch.cat(pairs.chunk(units), 1)


def _agree(runs: list[Tensor], tolerance: float) -> bool:
    """Compare the columns' means and variances. The error is the reference's, which a wild result cannot widen."""
    found, again, expected = runs
    centre = expected.mean(0)
    ours, theirs = (torch.cat([sample, (sample - centre).square()], 1) for sample in (found, expected))
    allowed = _MAX_ERRORS * (2 * theirs.var(0) / len(theirs)).sqrt() + tolerance * (1 + theirs.mean(0).abs())
    return torch.equal(found, again) and bool(((ours.mean(0) - theirs.mean(0)).abs() <= allowed).all())
