"""Estimates of the memory that a run needs, and the refusal of one that would not fit."""

import ctypes
import os
import sys
from pathlib import Path

import torch

from torch_smc2.engines.protocol import history_bytes
from torch_smc2.model.prepared import PreparedModel

# The fused engine works on up to this many filters at once in each thread.
_FILTERS_AT_ONCE = 16
# A filter's working arrays and temporaries come to about this many steps of history.
_WORKING_STEPS, _FUSED_WORKING_STEPS = 8, 2
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def filter_bytes(model: PreparedModel, count: int, num_particles: int, kept_steps: int = 0) -> int:
    """The least in which a batch of `count` filters can run. Engines take more only while it is there."""
    at_once = _FILTERS_AT_ONCE if model.device.type == "cpu" else 1
    steps = max(at_once * (kept_steps + _FUSED_WORKING_STEPS), kept_steps + _WORKING_STEPS)
    return history_bytes(model, num_particles, steps) + 64 * count


def check_memory(needed: int, device: torch.device, settings: str) -> None:
    available = total_memory(device)
    if available is not None and needed > available:
        raise ValueError(
            f"These settings need about {needed / 2**30:,.1f} GB of memory, but {device} has "
            f"{available / 2**30:,.1f} GB. Lower {settings}."
        )


def total_memory(device: torch.device) -> int | None:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu":
        return None
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which starts with its size and the physical memory
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else None
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
