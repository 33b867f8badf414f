"""A stand-in for a GPU, on which the CUDA backend runs unchanged but for `Gpu.load` and `Gpu.launch`."""

import ctypes
import functools
import re
import threading
from dataclasses import replace
from pathlib import Path

import torch

from torch_smc2.engines.costs import GpuRates
from torch_smc2.engines.fused import cache
from torch_smc2.engines.fused.backend import headers
from torch_smc2.engines.fused.cuda import module
from torch_smc2.engines.fused.toolchain import find_toolchain

ORDERS = ("forward", "reverse", "shuffled")
_FAULTS = (None, "divergence", "wrong mask", "race", "out of bounds", "uninitialised read")
_HERE = Path(__file__).parent
_FLAGS = ("-O1", "-fcf-protection=none", "-fno-stack-protector")
_WATCHING = ("-fsanitize=thread", "-nodefaultlibs")
_MARGIN = 256
_LOCK = threading.Lock()  # a library's fibers are global


class TeamFault(AssertionError):
    """The code did what is undefined on a GPU."""


@functools.cache
def build(source, entries, watched=False):
    """The path of a library with a function launch_NAME for each of the kernels `entries`."""
    prelude = "".join((_HERE / name).read_text() for name in ["fibers.h", *["watcher.h"] * watched])
    whole = "\n".join([prelude, source, *(f"LAUNCHER({entry})" for entry in entries)])
    toolchain = find_toolchain()
    toolchain = replace(toolchain, command=(*toolchain.command, *_FLAGS, *_WATCHING * watched))
    name = cache.name_for(".so", whole, *toolchain.command, toolchain.macros)
    return str(cache.fetch(name, lambda: toolchain.build(whole)))


def with_headers(source, edited):
    """The source with its includes written out, and the texts `edited` in place of the headers of their names."""
    texts, seen = headers() | edited, set()

    def expand(text):
        return re.sub(r'#include "(.+)"', lambda match: include(match[1]), text.replace("#pragma once", ""))

    def include(name):
        return "" if name in seen else seen.add(name) or expand(texts[name])

    return expand(source)


class EmulatedGpu:
    """With `watched`, every access to scratch is checked. `edited` replaces headers, to plant a bug.

    With `poisoned` too, scratch starts as NaN and may be read before it is written, as a masked store does.
    """

    device = torch.device("cpu")
    rates = GpuRates(multiprocessors=108, float64_ratio=2)

    def __init__(self, order="shuffled", *, watched=False, poisoned=False, edited=None):
        self.order, self.watched, self.poisoned, self.edited = order, watched, poisoned, edited
        self.resident_threads, self.memory = 2**16, 2**32
        self.launches, self.waits = [], 0

    def load(self, source, entries):
        source = with_headers(source, self.edited) if self.edited else source
        return {entry: (source, tuple(entries), entry) for entry in entries}

    def launch(self, kernel, blocks, threads, arguments):
        source, entries, entry = kernel
        batch = arguments.batch
        if batch.first == batch.stop:
            return  # Building only what is used saves most of the time.
        self.launches.append((entry, batch.first, batch.stop))
        library = _open(build(source, entries, self.watched))
        arguments = type(arguments).from_buffer_copy(arguments)
        with _LOCK:
            if self.watched:
                team_bytes = batch.scratch_size * (8 if "#define SMC_DOUBLE 1" in source[:200] else 4)
                scratch = ctypes.create_string_buffer(team_bytes * (batch.stop - batch.first) + _MARGIN)
                arguments.batch.scratch = ctypes.addressof(scratch)
                ctypes.memset(scratch, 0xFF * self.poisoned, len(scratch))
                library.watch(scratch, *map(ctypes.c_long, (team_bytes, batch.stop - batch.first)), self.poisoned)
            parameters = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
            fault = getattr(library, f"launch_{entry}")(blocks, threads, parameters, ORDERS.index(self.order))
        if fault:
            raise TeamFault(f"{_FAULTS[fault]} in {entry}")

    def catch_up(self):
        self.waits += 1

    def free_memory(self):
        return self.memory

    def loader(self, team=None):
        """For `FusedEngine`. It chooses teams as on a GPU, unless `team` gives the one size to use."""
        if team is None:
            return functools.partial(module.load, self)

        def load(model_source, algorithm, dtype):
            has_form = team <= max(module.TEAMS[algorithm])
            return module.load(self, model_source, algorithm, dtype, (team,) if has_form else None)

        return load


_open = functools.cache(ctypes.CDLL)
