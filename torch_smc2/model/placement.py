"""The rules that choose a fit's device and dtype."""

import logging
from functools import cache
from itertools import chain

import torch
from torch import nn

from torch_smc2.data import Data

logger = logging.getLogger("torch_smc2")

DeviceLike = torch.device | str | int | None


def check_dtype(dtype: torch.dtype | None) -> torch.dtype | None:
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32, torch.float64 or None, not {dtype!r}.")
    return dtype


def check_device(device: DeviceLike) -> torch.device | None:
    """Find where a fit asked for on `device` runs, with the index filled in. A `ValueError` if it cannot be used."""
    try:
        return None if device is None else torch.empty(0, device=_with_float64(torch.device(device))).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device={device!r} cannot be used: {error}") from error


def implied_device(model: nn.Module, data: Data | None = None) -> torch.device:
    """An accelerator if the model or the data are on one, else torch's default."""
    devices = [tensor.device for tensor in chain(model.parameters(), model.buffers())]
    devices += [data.y_device] if data is not None and data.y_device else []
    return _with_float64(next((device for device in devices if device.type != "cpu"), torch.empty(0).device))


def implied_dtype(model: nn.Module, data: Data | None = None) -> torch.dtype:
    """Float64 if the model or the data came in it, or if it is torch's default."""
    dtypes = {tensor.dtype for tensor in chain(model.parameters(), model.buffers())}
    dtypes |= {torch.get_default_dtype(), data.y_dtype} if data and data.y_dtype else {torch.get_default_dtype()}
    return torch.float64 if torch.float64 in dtypes else torch.float32


def _with_float64(device: torch.device) -> torch.device:
    """Put the CPU in place of Apple's GPU. Even a fit in float32 sums its likelihoods in float64."""
    if device.type != "mps":
        return device
    _log_no_mps()
    return torch.device("cpu")


@cache
def _log_no_mps() -> None:
    logger.warning("Running on the CPU, since Apple's MPS has no float64.")
