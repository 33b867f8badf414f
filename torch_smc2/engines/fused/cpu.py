"""The fused engine on a CPU: a shared library, with filters or their particles across SIMD lanes and threads."""

import ctypes
from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import torch

from torch_smc2.engines.fused import cache, threads
from torch_smc2.engines.fused.arguments import Control
from torch_smc2.engines.fused.backend import IN_DOUBLES, Job, Module, translation_unit
from torch_smc2.engines.fused.toolchain import Toolchain, find_toolchain
from torch_smc2.engines.memory import total_memory
from torch_smc2.engines.protocol import Unavailable
from torch_smc2.errors import SMC2Error

# In nominal nanoseconds: less than this is not worth a thread, and more than that must heed Ctrl-C.
_COST_FOR_A_THREAD, _LONG_COST = 50e3, 100e6
# The same for one step of a filter that threads share, since they meet several times in each.
_STEP_COST_FOR_A_THREAD = 2e3
# Fewer threads run where their histories would take more than this share of the memory.
_MEMORY_SHARE = 1 / 32
# A filter is spread over the lanes from this size on, if the batch leaves half of them idle or is this much smaller.
_LEAST_SPREAD, _PARTICLES_PER_FILTER = 128, 32
# As in `include/spread.h`.
_BLOCK_PARTICLES, _MOST_BLOCKS, _BLOCK_BYTES = 512, 256, 1024


class CpuModule(Module):
    """`build` makes the library from its macros. The one that spreads each filter is built when it is first needed."""

    def __init__(self, build: Callable[..., ctypes.CDLL], dtype: torch.dtype, width: int) -> None:
        self._build, self.dtype, self.width = build, dtype, width
        self.library = build(SMC_WIDTH=width)
        self.scratch_budget = int((total_memory(torch.device("cpu")) or 2**34) * _MEMORY_SHARE)

    def run(self, job: Job) -> None:
        batch, available = job.arguments.batch, min(torch.get_num_threads(), int(job.cost / _COST_FOR_A_THREAD))
        library, tiles, most_per_tile = self.library, -(-job.count // self.width), 1
        if job.scratch_for is not None and self.spreads(job.count, job.breadth):
            blocks = min(-(-job.breadth // _BLOCK_PARTICLES), _MOST_BLOCKS)
            block_vectors = _BLOCK_BYTES // (self.width * self.dtype.itemsize)
            batch.scratch_size = job.scratch_for(-(-job.breadth // self.width)) + blocks * block_vectors
            # Whole blocks, so that those of the next tile are aligned too.
            batch.scratch_size += -batch.scratch_size % block_vectors
            library, tiles = self._spread_library, job.count
            most_per_tile = min(blocks, int(job.cost / (job.count * max(job.steps, 1) * _STEP_COST_FOR_A_THREAD)))

        tile_size = max(batch.scratch_size, 1) * self.width
        at_once = max(min(available, tiles, self.scratch_budget // (tile_size * self.dtype.itemsize)), 1)
        per_tile = max(min(available // at_once, most_per_tile), 1)
        workers = at_once * per_tile
        scratch = torch.empty(at_once * tile_size, dtype=self.dtype, device="cpu")
        control = (Control * (1 + workers))()
        control[0].threads_per_filter, control[0].yield_ = per_tile, threads.yield_address() if per_tile > 1 else None
        batch.first, batch.stop = 0, job.count
        batch.scratch, batch.control = scratch.data_ptr(), ctypes.addressof(control)

        function, argument = getattr(library, job.entry), ctypes.byref(job.arguments)
        if job.cost / workers < _LONG_COST:
            threads.run_briefly(function, argument, workers)
        else:
            threads.run_interruptibly(function, argument, workers, partial(setattr, control[0], "cancelled", 1))

    def spreads(self, count: int, size: int) -> bool:
        """Decide whether each filter gets whole vectors. That sets its random streams, so threads have no say."""
        return size >= _LEAST_SPREAD and (2 * count <= self.width or size >= _PARTICLES_PER_FILTER * count)

    @cached_property
    def _spread_library(self) -> ctypes.CDLL:
        try:
            return self._build(SMC_WIDTH=self.width, SMC_SPREAD=1)
        except Unavailable as reason:  # It is too late to fall back.
            raise SMC2Error(f'The fused engine cannot go on: {reason} Use engine="tensor".') from reason


def load(model_source: str, algorithm: str, dtype: torch.dtype) -> CpuModule:
    toolchain = find_toolchain()
    lane_bytes = 8 if model_source.endswith(IN_DOUBLES) and toolchain.vector_bytes > 16 else dtype.itemsize
    return _load(toolchain, model_source, algorithm, dtype, toolchain.vector_bytes // lane_bytes)


def open_library(toolchain: Toolchain, source: str) -> ctypes.CDLL:
    """Build a translation unit, or find it in the cache, and load it."""
    name = cache.name_for(toolchain.suffix, source, *toolchain.command, *toolchain.library_flags, toolchain.macros)
    try:
        return ctypes.CDLL(str(cache.fetch(name, lambda: toolchain.build(source))))
    except OSError as error:
        raise Unavailable(f"what the compiler made cannot be stored or loaded: {error}.") from error


@lru_cache(maxsize=256)
def _load(toolchain: Toolchain, model_source: str, algorithm: str, dtype: torch.dtype, width: int) -> CpuModule:
    def build(**macros: int) -> ctypes.CDLL:
        return open_library(toolchain, translation_unit(model_source, algorithm, dtype, **macros))

    return CpuModule(build, dtype, width)
