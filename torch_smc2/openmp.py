"""Torch's own OpenMP runtime, where it can be reached."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torch_smc2._compat import EXTENSION_FILE

_LIBRARIES = {
    # Windows does not look for a name in the libraries that a library links to.
    "win32": (str(Path(torch.__file__).parent / "lib" / "libiomp5md.dll"),),
    # On macOS torch is bound to its own runtime, whichever other one the process has loaded.
    "darwin": (EXTENSION_FILE,),
}.get(sys.platform, (None, EXTENSION_FILE))


@cache
def find(name: str) -> Any:
    """Look up a function of the runtime or of MKL. `None` if there is none."""
    for library in _LIBRARIES:
        try:
            return ctypes.CDLL(library)[name]
        except (AttributeError, OSError):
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
