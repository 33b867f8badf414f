"""Which backend compiles for which device, and what its work costs there."""

import torch

from torch_smc2.engines.costs import Costs, GpuRates
from torch_smc2.engines.fused import cpu
from torch_smc2.engines.fused.backend import Loader
from torch_smc2.engines.protocol import Unavailable


def loader_for(device: torch.device) -> Loader:
    if device.type == "cpu":
        return cpu.load
    if device.type == "cuda":
        # Imported late, since its self-check runs the engine that imports this module.
        from torch_smc2.engines.fused.cuda import checked_loader

        return checked_loader(device)
    raise Unavailable(f"it runs on CPUs and CUDA, not on {device.type}.")


def costs_on(device: torch.device, dtype: torch.dtype, on_one_core: Costs) -> Costs:
    """Convert the costs on one core into those on a device that has a loader."""
    return on_one_core if device.type == "cpu" else _gpu_rates(device).costs(on_one_core, dtype)


def speedup_on(device: torch.device, dtype: torch.dtype) -> float:
    """Give the throughput of a device that has a loader, over that of one core."""
    return 1.0 if device.type == "cpu" else _gpu_rates(device).speedup(dtype)


def _gpu_rates(device: torch.device) -> GpuRates:
    from torch_smc2.engines.fused.cuda import open_gpu

    return open_gpu(device).rates
