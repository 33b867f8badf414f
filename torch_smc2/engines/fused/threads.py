"""Run a compiled function on several threads at once."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from torch_smc2 import openmp

# In seconds. On Windows Ctrl-C does not end a wait, and is seen only between two.
_WAIT = 0.1

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def yield_address() -> int | None:
    """Find the system's function that lets another thread have this core."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


def run_briefly(function: Any, argument: Any, threads: int) -> None:
    """For a call too short to need interrupting.

    Torch's own OpenMP threads spin for a while after each operation, and would take the cores from any others. So
    they do the work, except in a forked process, where they are gone, and on Windows, where they have no such entry.
    """
    if threads == 1:
        function(argument)
    elif not _forked and (parallel := openmp.find("GOMP_parallel")) is not None:
        parallel(function, argument, threads, 0)
    else:
        run_interruptibly(function, argument, threads, lambda: None)


def run_interruptibly(function: Any, argument: Any, threads: int, cancel: Callable[[], None]) -> None:
    """The calling thread only waits, so it sees Ctrl-C. The workers have always left when this returns."""
    gate, inside = threading.Condition(), _Headcount()

    def work() -> None:
        with gate:
            if inside.closed:
                return
            inside.working += 1
        try:
            function(argument)
        finally:
            with gate:
                inside.working, inside.finished = inside.working - 1, inside.finished + 1
                gate.notify()

    try:
        for _ in range(threads):
            threading.Thread(target=work, name="torch_smc2").start()
        with gate:
            while inside.finished < threads:
                gate.wait(_WAIT)
    except BaseException:
        # Workers write to memory that the caller is about to free, so a second Ctrl-C must not cut this short.
        while not inside.closed or inside.working:
            with suppress(KeyboardInterrupt), gate:
                cancel()
                inside.closed = True
                gate.wait_for(lambda: not inside.working)
        raise


@dataclass
class _Headcount:
    working: int = 0
    finished: int = 0
    closed: bool = False
    """Turns away a worker that starts only after the caller has given up."""
