"""Torch's own OpenMP runtime, where it can be reached."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torch_smc2._compat import EXTENSION_FILE


@cache
def find(name: str) -> Any:
    """A function of the runtime or of MKL, or `None`."""
    for library in (None, EXTENSION_FILE):
        try:
            return ctypes.CDLL(library)[name]
        except (AttributeError, OSError, TypeError):
            continue
    return None


@contextmanager
def one_thread() -> Iterator[None]:
    """For algebra on small tensors, which gains nothing from threads and on a busy machine waits long for them.

    Unlike `torch.set_num_threads`, this is cheap and touches only the calling thread.
    """
    threads, set_threads, set_mkl = (
        torch.get_num_threads(),
        find("omp_set_num_threads"),
        find("MKL_Set_Num_Threads_Local"),
    )
    if threads == 1 or set_threads is None:
        yield
        return
    mkl_threads = 0
    try:
        set_threads(1)
        mkl_threads = set_mkl(1) if set_mkl else 0
        yield
    finally:
        set_threads(threads)
        if set_mkl:
            set_mkl(mkl_threads)
