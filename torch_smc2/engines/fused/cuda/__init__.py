"""The fused engine on CUDA: a team of threads for each filter, compiled by NVRTC and launched through the driver."""

from functools import partial

import torch

from torch_smc2.engines.fused.backend import Loader
from torch_smc2.engines.fused.cuda.gpu import open_gpu
from torch_smc2.engines.fused.cuda.self_check import CheckedModule


def checked_loader(device: torch.device) -> Loader:
    """Make a loader whose kernels run only once they have given right answers on this device."""
    return partial(CheckedModule, open_gpu(device))
