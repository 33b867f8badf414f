"""The fused engine on CUDA: a team of threads for each filter, compiled by NVRTC and launched through the driver."""

from functools import cache, partial

import torch

from torch_smc2.engines.fused.backend import Loader
from torch_smc2.engines.fused.cuda.gpu import open_gpu
from torch_smc2.engines.fused.cuda.module import load
from torch_smc2.engines.fused.cuda.self_check import find_fault
from torch_smc2.engines.protocol import Unavailable


def checked_loader(device: torch.device, dtype: torch.dtype) -> Loader:
    """Raises `Unavailable` unless the engine has given right answers on this device and in this dtype."""
    try:
        loader, fault = _verdict(device, dtype)
    except torch.OutOfMemoryError as error:
        raise Unavailable(f"{device} has no memory left for its self-check.") from error
    if fault is not None:
        raise Unavailable(f"it failed its self-check on {device}: {fault.rstrip('.')}.")
    return loader


@cache
def _verdict(device: torch.device, dtype: torch.dtype) -> tuple[Loader, str | None]:
    loader = partial(load, open_gpu(device))
    return loader, find_fault(loader, device, dtype)
