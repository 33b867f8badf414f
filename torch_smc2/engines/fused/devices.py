"""Which backend compiles for which device."""

import torch

from torch_smc2.engines.fused import cpu
from torch_smc2.engines.fused.backend import Loader
from torch_smc2.engines.protocol import Unavailable


def loader_for(device: torch.device, dtype: torch.dtype) -> Loader:
    if device.type == "cpu":
        return cpu.load
    if device.type == "cuda":
        # Imported late, since its self-check runs the engine that imports this module.
        from torch_smc2.engines.fused.cuda import checked_loader

        return checked_loader(device, dtype)
    raise Unavailable(f"it runs on CPUs and CUDA, not on {device.type}.")
