"""NVIDIA's Python bindings, which are optional, and their way of reporting errors."""

import importlib
from typing import Any

from torch_smc2.engines.protocol import Unavailable
from torch_smc2.errors import SMC2Error

_INSTALL = "Install torch-smc2[cuda], or torch-smc2[cuda12] beside a torch that is built for CUDA 12."


class CudaError(SMC2Error):
    """NVRTC or the driver refused a call."""


def bindings(name: str) -> Any:
    """`cuda.bindings.driver` or `cuda.bindings.nvrtc`. Each looks for its library only at its first call."""
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise Unavailable(f"the package cuda-bindings cannot be imported ({error}). {_INSTALL}") from error


def call(function: Any, *arguments: Any) -> Any:
    """Every binding returns a status and then its results. Gives the result, or a list if there are several."""
    status, *results = function(*arguments)
    if int(status):
        raise CudaError(f"{function.__name__} failed with {status.name}.")
    return results[0] if len(results) == 1 else results
