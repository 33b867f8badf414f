"""A compiled program on a GPU: chooses the team, and cuts a batch into launches of bounded memory and length."""

import ctypes
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

from torch_smc2.engines.fused.arguments import FilterArguments, ForwardArguments, PathArguments, PriorArguments
from torch_smc2.engines.fused.backend import Job, Module
from torch_smc2.engines.fused.cuda.bindings import CudaError
from torch_smc2.engines.fused.cuda.compilation import grid_unit
from torch_smc2.engines.fused.cuda.gpu import Gpu
from torch_smc2.engines.protocol import Unavailable

ENTRIES: dict[str, dict[str, type[ctypes.Structure]]] = {
    "filter.h": {"smc_filter": FilterArguments},
    "forward.h": {"smc_forward": ForwardArguments},
    "prior.h": {"smc_prior": PriorArguments},
    "path.h": {"smc_path": PathArguments},
    "noncentred.h": {"smc_noncentred": PathArguments},
}
TEAMS = {"filter.h": (1, 8, 32), "forward.h": (1,), "prior.h": (1,), "path.h": (8, 32), "noncentred.h": (1,)}
# The most particles or steps that a team takes where there is a larger one.
_WIDEST = {1: 1, 8: 24}

# Whole warps, as entry.h requires, and few of them, so that a small batch still reaches every multiprocessor.
BLOCK_THREADS = 64
# In nominal nanoseconds of one CPU thread: about a quarter of a second on a GPU, by the estimates of pricing.py.
_LONG_COST = 25e9
# Asking for the free memory takes longer than a launch, so less scratch than this is simply taken.
_SMALL_SCRATCH = 2**26
_MEMORY_SHARE = 1 / 4


class CudaModule(Module):
    """`kernels` has the entry points for each size of team, from the smallest up."""

    def __init__(self, gpu: Gpu, dtype: torch.dtype, kernels: dict[int, dict[str, Any]]) -> None:
        self.gpu, self.dtype, self.kernels = gpu, dtype, kernels
        self._queued_cost = 0.0

    def run(self, job: Job) -> None:
        """Streams of random numbers belong to rows, so how a batch is cut does not change its results."""
        team, batch = self.team_for(job.breadth), job.arguments.batch
        rows = self._rows_at_once(job, team)
        # Torch hands this memory on only to later work on the same stream, so it may be dropped while in use.
        scratch = torch.empty(rows * batch.scratch_size, dtype=self.dtype, device=self.gpu.device)
        batch.scratch = scratch.data_ptr()
        for first in range(0, job.count, rows):
            batch.first, batch.stop = first, min(first + rows, job.count)
            count = batch.stop - first
            blocks = -(-count * team // BLOCK_THREADS)
            self.gpu.launch(self.kernels[team][job.entry], blocks, BLOCK_THREADS, job.arguments)
            self._throttle(job.cost * count / job.count)

    def team_for(self, breadth: int) -> int:
        """It sets the random streams, so it must not depend on the batch, the device or its memory."""
        return next((team for team in self.kernels if breadth <= _WIDEST.get(team, 0)), max(self.kernels))

    def _rows_at_once(self, job: Job, team: int) -> int:
        # Fewer filters than fill the device would take no less time.
        brief = max(job.count * _LONG_COST / max(job.cost, 1.0), self.gpu.resident_threads / team)
        rows = max(int(min(job.count, brief)), 1)
        row_bytes = job.arguments.batch.scratch_size * self.dtype.itemsize
        if rows * row_bytes > _SMALL_SCRATCH:
            rows = max(min(rows, int(self.gpu.free_memory() * _MEMORY_SHARE) // row_bytes), 1)
        launches = -(-job.count // rows)
        return -(-job.count // launches)

    def _throttle(self, cost: float) -> None:
        """A queued kernel cannot be cancelled, so Ctrl-C is prompt only if the host does not run far ahead."""
        self._queued_cost += cost
        if self._queued_cost >= _LONG_COST / 2:
            self._queued_cost = 0.0
            self.gpu.catch_up()


@cache
def load(gpu: Gpu, model_source: str, algorithm: str, dtype: torch.dtype) -> CudaModule:
    """Compiles and tries every kernel that a fit may come to need, so that none can fail halfway through it."""
    entries, teams = ENTRIES[algorithm], TEAMS[algorithm]
    try:
        kernels = _load_teams(gpu, [grid_unit(model_source, algorithm, dtype, team) for team in teams], [*entries])
        for of_team in kernels:
            for entry, arguments in entries.items():
                gpu.launch(of_team[entry], 1, BLOCK_THREADS, arguments())  # an empty batch
    except CudaError as error:
        raise Unavailable(f"its kernels cannot be loaded on {gpu.device}: {error}") from error
    return CudaModule(gpu, dtype, dict(zip(teams, kernels)))


def _load_teams(gpu: Gpu, sources: Sequence[str], entries: Sequence[str]) -> list[dict[str, Any]]:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda source: gpu.load(source, entries), sources))
