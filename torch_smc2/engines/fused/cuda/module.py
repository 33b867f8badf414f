"""A compiled program on a GPU: chooses the team, and cuts a batch into launches of bounded memory and length."""

import ctypes
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.fused.arguments import (
    AcceptArguments,
    FilterArguments,
    ForwardArguments,
    GuidedArguments,
    KalmanArguments,
    LeapfrogArguments,
    PathArguments,
    PriorArguments,
    ProposeArguments,
)
from torch_smc2.engines.fused.backend import Job, Module
from torch_smc2.engines.fused.cuda.bindings import CudaError
from torch_smc2.engines.fused.cuda.compilation import grid_unit
from torch_smc2.engines.fused.cuda.gpu import Gpu
from torch_smc2.engines.protocol import Unavailable

Kernels = dict[str, Any]

ENTRIES: dict[str, dict[str, type[ctypes.Structure]]] = {
    "filter.h": {"smc_filter": FilterArguments},
    "forward.h": {"smc_forward": ForwardArguments},
    "guided.h": {"smc_guided": GuidedArguments},
    "kalman.h": {"smc_kalman": KalmanArguments},
    "rao_blackwell.h": {"smc_rao_blackwell": FilterArguments},
    "prior.h": {"smc_prior": PriorArguments},
    "move.h": {"smc_propose": ProposeArguments, "smc_leapfrog": LeapfrogArguments, "smc_accept": AcceptArguments},
    "path.h": {"smc_path": PathArguments},
    "noncentred.h": {"smc_noncentred": PathArguments},
}
TEAMS = {
    "filter.h": (1, 8, 32, 128, 256),
    "forward.h": (1,),
    "guided.h": (1, 8, 32),
    "kalman.h": (1,),
    "rao_blackwell.h": (1, 8, 32),
    "prior.h": (1,),
    "move.h": (1, 32),
    "path.h": (8, 32),
    "noncentred.h": (1,),
}
# The most particles or steps that a team takes where there is a larger one.
_WIDEST = {1: 1, 8: 24}
# A team of several warps must give each member this many, to make up for its barriers.
_WARP, _LEAST_PER_MEMBER = 32, 4

# Whole warps, as entry.h requires, and few of them, so that a small batch still reaches every multiprocessor.
# A team of several warps is a block of its own.
BLOCK_THREADS = 64
# In nominal nanoseconds on the GPU: the longest that a launch should take.
_LONG_COST = 250e6
# Asking for the free memory takes longer than a launch, so less scratch than this is simply taken.
_SMALL_SCRATCH = 2**26
_MEMORY_SHARE = 1 / 4


class CudaModule(Module):
    """`kernels` has the entry points for each size of team, from the smallest up."""

    def __init__(self, gpu: Gpu, dtype: torch.dtype, kernels: Mapping[int, Kernels]) -> None:
        self.gpu, self.dtype, self.kernels = gpu, dtype, kernels
        self._queued_cost = 0.0

    def run(self, job: Job) -> None:
        """Queue the job. Random streams belong to rows, so how a batch is cut does not change its results."""
        team, batch = self.team_for(job.breadth, job.count), job.arguments.batch
        kernel = self.kernels[team][job.entry]
        row_cost = max(job.cost / self.gpu.rates.speedup(self.dtype), 1.0) / job.count
        # Fewer filters than fill the device would take no less time.
        brief = max(int(_LONG_COST / row_cost), self.gpu.resident_threads // team, 1)
        # Torch hands this memory on only to later work on the same stream, so it may be dropped while in use.
        scratch, most = self._claim_scratch(min(job.count, brief), batch.scratch_size * self.dtype.itemsize)
        batch.scratch = scratch.data_ptr()
        launches = -(-job.count // most)
        rows = -(-job.count // launches)
        for first in range(0, job.count, rows):
            batch.first, batch.stop = first, min(first + rows, job.count)
            count = batch.stop - first
            self.gpu.launch(kernel, -(-count * team // _block_of(team)), _block_of(team), job.arguments)
            self._throttle(row_cost * count)

    def team_for(self, breadth: int, count: int) -> int:
        """Choose the team: more than a warp only for few filters of many particles, which leave the device idle.

        It sets the random streams, so it must not depend on the free memory or on how the batch is cut.
        """
        widest = max(min(breadth // _LEAST_PER_MEMBER, self.gpu.resident_threads // count), _WARP)
        teams = [team for team in self.kernels if team <= widest] or [*self.kernels]
        return next((team for team in teams if breadth <= _WIDEST.get(team, 0)), max(teams))

    def _claim_scratch(self, rows: int, row_bytes: int) -> tuple[Tensor, int]:
        """Allocate scratch for as many of `rows` as memory allows. Returns it, and how many rows it holds.

        Torch keeps every block that it has allocated, and a fit's needs grow with its series. So sizes are powers of
        two, and all that were outgrown add up to less than the last.
        """
        size = 1 << max(rows * row_bytes - 1, 0).bit_length()
        if size > _SMALL_SCRATCH:
            share = max(int(self.gpu.free_memory() * _MEMORY_SHARE), 1)
            size = min(size, 1 << share.bit_length() - 1)
        while size > max(row_bytes, 1):
            # Free memory may lie in pieces, or another process may just have taken it.
            with suppress(torch.OutOfMemoryError):
                return self._allocate(size), min(rows, size // row_bytes)
            size //= 2
        return self._allocate(row_bytes), 1 if row_bytes else rows

    def _allocate(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8, device=self.gpu.device)

    def _throttle(self, cost: float) -> None:
        """Keep the host from running far ahead, since Ctrl-C cannot cancel a queued kernel."""
        self._queued_cost += cost
        if self._queued_cost >= _LONG_COST / 2:
            self._queued_cost = 0.0
            self.gpu.catch_up()


class _OnDemand(Mapping[int, Kernels]):
    """The kernels of each team, which `build` makes when they are first asked for."""

    def __init__(self, teams: Sequence[int], build: Callable[[int], Kernels], built: dict[int, Kernels]) -> None:
        self._teams, self._build, self._built = teams, build, built

    def __getitem__(self, team: int) -> Kernels:
        if team not in self._teams:
            raise KeyError(team)
        if team not in self._built:
            with too_late_to_fall_back():
                self._built[team] = self._build(team)
        return self._built[team]

    def __iter__(self) -> Iterator[int]:
        return iter(self._teams)

    def __len__(self) -> int:
        return len(self._teams)


@contextmanager
def too_late_to_fall_back() -> Iterator[None]:
    """Turn `Unavailable` into an error, for what is first needed in the middle of a fit."""
    try:
        yield
    except Unavailable as reason:
        raise CudaError(f'The fused engine cannot go on: {reason} Use engine="tensor".') from reason


@cache
def load(
    gpu: Gpu, model_source: str, algorithm: str, dtype: torch.dtype, teams: tuple[int, ...] | None = None
) -> CudaModule:
    """Build the kernels of the usual team, which shows that the model can run. Others are built when needed.

    Args:
        teams: The only teams to use, of which the first is built.
    """
    first, build = teams[0] if teams else usual_team(algorithm), partial(_build, gpu, model_source, algorithm, dtype)
    return CudaModule(gpu, dtype, _OnDemand(teams or TEAMS[algorithm], build, {first: build(first)}))


def usual_team(algorithm: str) -> int:
    return max(team for team in TEAMS[algorithm] if team <= _WARP)


def _block_of(team: int) -> int:
    return team if team > _WARP else BLOCK_THREADS


def _build(gpu: Gpu, model_source: str, algorithm: str, dtype: torch.dtype, team: int) -> Kernels:
    """Compile and load one team's kernels, and try each on an empty batch."""
    entries = ENTRIES[algorithm]
    try:
        kernels = gpu.load(grid_unit(model_source, algorithm, dtype, team), [*entries])
        for entry, arguments in entries.items():
            gpu.launch(kernels[entry], 1, _block_of(team), arguments())
    except CudaError as error:
        raise Unavailable(f"its kernels cannot be loaded on {gpu.device}: {error}") from error
    return kernels
