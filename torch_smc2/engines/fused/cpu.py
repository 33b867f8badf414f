"""The fused engine on a CPU: a shared library, with filters across SIMD lanes and tiles across threads."""

import ctypes
from functools import lru_cache

import torch

from torch_smc2.engines.fused import cache, threads
from torch_smc2.engines.fused.backend import Job, Module, translation_unit
from torch_smc2.engines.fused.toolchain import Toolchain, find_toolchain
from torch_smc2.engines.memory import total_memory
from torch_smc2.engines.protocol import Unavailable

# In nominal nanoseconds: less than this is not worth a thread, and more than that must heed Ctrl-C.
_COST_FOR_A_THREAD, _LONG_COST = 50e3, 100e6
# Fewer threads run where their histories would take more than this share of the memory.
_MEMORY_SHARE = 1 / 32
_CANCEL = 2
# These work mostly in doubles, whatever the dtype, so they take as many lanes as a register has doubles.
_IN_DOUBLE = ("kalman.h",)


class CpuModule(Module):
    def __init__(self, library: ctypes.CDLL, dtype: torch.dtype, width: int) -> None:
        self.library, self.dtype, self.width = library, dtype, width
        self.scratch_budget = int((total_memory(torch.device("cpu")) or 2**34) * _MEMORY_SHARE)

    def run(self, job: Job) -> None:
        batch = job.arguments.batch
        tile_size = max(batch.scratch_size, 1) * self.width
        limits = (
            torch.get_num_threads(),
            -(-job.count // self.width),
            int(job.cost / _COST_FOR_A_THREAD),
            self.scratch_budget // (tile_size * self.dtype.itemsize),
        )
        workers = max(min(limits), 1)
        scratch = torch.empty(workers * tile_size, dtype=self.dtype, device="cpu")
        control = (ctypes.c_int * 3)()
        batch.first, batch.stop, batch.scratch, batch.control = (
            0,
            job.count,
            scratch.data_ptr(),
            ctypes.addressof(control),
        )

        function, argument = getattr(self.library, job.entry), ctypes.byref(job.arguments)
        if job.cost / workers < _LONG_COST:
            threads.run_briefly(function, argument, workers)
        else:
            threads.run_interruptibly(function, argument, workers, lambda: control.__setitem__(_CANCEL, 1))


def load(model_source: str, algorithm: str, dtype: torch.dtype) -> CpuModule:
    toolchain = find_toolchain()
    lane_bytes = 8 if algorithm in _IN_DOUBLE and toolchain.vector_bytes > 16 else dtype.itemsize
    return _load(toolchain, model_source, algorithm, dtype, toolchain.vector_bytes // lane_bytes)


@lru_cache(maxsize=256)
def _load(toolchain: Toolchain, model_source: str, algorithm: str, dtype: torch.dtype, width: int) -> CpuModule:
    source = translation_unit(model_source, algorithm, dtype, SMC_WIDTH=width)
    name = cache.name_for(toolchain.suffix, source, *toolchain.command, *toolchain.library_flags, toolchain.macros)
    try:
        return CpuModule(ctypes.CDLL(str(cache.fetch(name, lambda: toolchain.build(source)))), dtype, width)
    except OSError as error:
        raise Unavailable(f"what the compiler made cannot be stored or loaded: {error}.") from error
