"""One GPU: all that the engine asks of the driver and of `torch.cuda`."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torch_smc2.engines.costs import GpuRates
from torch_smc2.engines.fused.cuda.bindings import CudaError, bindings, call
from torch_smc2.engines.fused.cuda.compilation import fetch_image, nvrtc_version, target_for
from torch_smc2.engines.protocol import Unavailable, free_memory

# What torch calls stream 0. The bindings can be configured to read 0 as another stream.
_LEGACY_STREAM = 1
# About how many threads a multiprocessor holds at once, at the registers that the kernels take.
_THREADS_PER_MULTIPROCESSOR = 512


class Gpu:
    """`resident_threads` is about how many threads it takes to keep the device busy."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        properties = torch.cuda.get_device_properties(device)
        self.resident_threads = properties.multi_processor_count * _THREADS_PER_MULTIPROCESSOR
        self._target = target_for(10 * properties.major + properties.minor)
        self._driver = driver = bindings("driver")
        call(driver.cuInit, 0)
        supported, compiled = call(driver.cuDriverGetVersion) // 1000, nvrtc_version()[0]
        if supported < compiled:
            raise Unavailable(
                f"the driver is for CUDA {supported}, but NVRTC for CUDA {compiled}. Update the driver, or uninstall "
                "the newer nvidia-cuda-nvrtc and install torch-smc2[cuda12]."
            )
        handle = call(driver.cuDeviceGet, device.index)
        ratio = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO
        self.rates = GpuRates(properties.multi_processor_count, call(driver.cuDeviceGetAttribute, ratio, handle))
        # Torch works in the device's primary context, so its memory and streams are valid there.
        self._context = call(driver.cuDevicePrimaryCtxRetain, handle)
        self._checkpoint: Any = None

    def load(self, source: str, entries: Sequence[str]) -> dict[str, Any]:
        """The kernels of these names. They stay loaded for as long as the process lasts."""
        image = fetch_image(source, self._target)
        with self._current():
            module = call(self._driver.cuModuleLoadData, image)
            return {entry: call(self._driver.cuModuleGetFunction, module, entry.encode()) for entry in entries}

    def launch(self, kernel: Any, blocks: int, threads: int, arguments: ctypes.Structure) -> None:
        """Queue a kernel on torch's current stream. The driver has copied `arguments` by the time this returns."""
        stream = self._driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream or _LEGACY_STREAM)
        pointers = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
        grid, block = (blocks, 1, 1), (threads, 1, 1)
        with self._current():
            call(self._driver.cuLaunchKernel, kernel, *grid, *block, 0, stream, ctypes.addressof(pointers), 0)

    def catch_up(self) -> None:
        """Wait for what was queued before the last call of this. What came since keeps the device busy."""
        earlier, self._checkpoint = self._checkpoint, torch.cuda.current_stream(self.device).record_event()
        if earlier is not None:
            earlier.synchronize()

    def free_memory(self) -> int:
        return free_memory(self.device)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """A new thread has no current context, and any thread may have that of another device."""
        call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()


@cache
def open_gpu(device: torch.device) -> Gpu:
    if torch.version.hip:
        raise Unavailable("it runs on CPUs and CUDA, not on ROCm.")
    nvrtc_version()  # A missing package is the likeliest reason, and the easiest to mend.
    try:
        return Gpu(device)
    except (CudaError, RuntimeError, OSError) as error:
        raise Unavailable(f"the CUDA driver cannot be used: {str(error).rstrip('.')}.") from error
