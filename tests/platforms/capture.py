"""Capture every call of compiled code, with the memory that it reads and writes.

It assumes of the engine only this: `cpu.load` makes a `CpuModule` of a `translation_unit`; on one thread that calls
`library.ENTRY(byref(struct))`; each pointer in the struct came from `Tensor.data_ptr` or `ctypes.addressof`, and leads
to memory that holds no pointers; and what is left in a member called `scratch` does not matter.
"""

import ctypes
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch

from torch_smc2.engines.fused import cpu
from torch_smc2.engines.fused.backend import translation_unit


@dataclass
class Block:
    """The memory behind the member `name`, before and after a call."""

    name: str
    before: np.ndarray
    after: np.ndarray | None = None

    @property
    def matters(self):
        return self.name != "scratch"


@dataclass
class Call:
    """Each of `pointers` is a place in the struct, the index of a block, and an offset into that."""

    entry: str
    struct: bytes
    blocks: list[Block]
    pointers: list[tuple[int, int, int]]


@contextmanager
def capturing(toolchain):
    """Run the fused engine on the builds of `toolchain`. Gives a dict that fills with the calls of each source."""
    calls, memory = defaultdict(list), Memory()

    def load(model_source, algorithm, dtype):
        def build(**macros):
            source = translation_unit(model_source, algorithm, dtype, **macros)
            return RecordingLibrary(cpu.open_library(toolchain, source), memory, calls[source])

        return cpu.CpuModule(build, dtype, toolchain.vector_bytes // dtype.itemsize)

    with pytest.MonkeyPatch.context() as patch, memory.watching():
        patch.setattr(cpu, "load", load)
        patch.setattr(torch, "get_num_threads", lambda: 1)
        yield calls


class Memory:
    """Each buffer whose address has been taken. They are kept alive, so that no address is used twice."""

    def __init__(self):
        self.arrays = {}

    @contextmanager
    def watching(self):
        data_ptr, addressof = torch.Tensor.data_ptr, ctypes.addressof

        def tensor_address(tensor):
            self._keep(tensor.new_empty(0).set_(tensor.untyped_storage()).numpy())
            return data_ptr(tensor)

        def object_address(value):
            self._keep(np.frombuffer(value, np.uint8))
            return addressof(value)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(torch.Tensor, "data_ptr", tensor_address)
            patch.setattr(ctypes, "addressof", object_address)
            yield

    def around(self, address, name):
        """Find the start of the buffer that holds `address`."""
        start = max((start for start in self.arrays if start <= address), default=None)
        assert start and address <= start + self.arrays[start].nbytes, f"`{name}` points to unknown memory"  # noqa: PT018
        return start

    def _keep(self, array):
        self.arrays[array.ctypes.data] = array


class RecordingLibrary:
    def __init__(self, library, memory, calls):
        self._library, self._memory, self._calls = library, memory, calls

    def __getattr__(self, entry):
        return partial(self._call, entry)

    def _call(self, entry, reference):
        call, starts = Call(entry, bytes(reference._obj), [], []), []
        for name, place in pointers_in(type(reference._obj)):
            if address := ctypes.c_void_p.from_buffer_copy(call.struct, place).value:
                start = self._memory.around(address, name)
                if start not in starts:
                    starts.append(start)
                    call.blocks.append(Block(name, self._memory.arrays[start].copy()))
                call.pointers.append((place, starts.index(start), address - start))
        getattr(self._library, entry)(reference)
        for start, block in zip(starts, call.blocks):
            block.after = self._memory.arrays[start].copy() if block.matters else None
        self._calls.append(call)


def pointers_in(kind, name="", place=0):
    """Yield the name and the place of each pointer in a ctypes type, however deep."""
    if kind is ctypes.c_void_p or issubclass(kind, ctypes._Pointer):
        yield name, place
    elif issubclass(kind, ctypes.Array):
        for index in range(kind._length_):
            yield from pointers_in(kind._type_, name, place + index * ctypes.sizeof(kind._type_))
    elif issubclass(kind, ctypes.Structure):
        for base in kind.__mro__:
            for member, member_kind, *_ in vars(base).get("_fields_", ()):
                yield from pointers_in(member_kind, member, place + getattr(kind, member).offset)
