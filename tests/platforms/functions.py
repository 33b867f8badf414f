"""Calls of each numerical function at its awkward arguments, which a fit seldom meets."""

import ctypes
import itertools

import numpy as np
import torch

from tests.numerics import test_functions
from tests.numerics.build import PROBE
from tests.numerics.test_targets import FUNCTIONS
from tests.platforms.capture import Memory, RecordingLibrary
from torch_smc2.engines.fused import cache

# These ask the platform's C library, which may round differently: atan2 always, the others for larger angles.
_FROM_THE_C_LIBRARY = {"atan2": 0, "sin": 6400, "cos": 6400, "tan": 6400}

_ENTRIES = """
struct Operands { long long size; const Scalar *a, *b; Scalar* result; };
#define ENTRY(name) \\
  extern "C" SMC_EXPORT void call_##name(Operands* x) { probe_##name(int(x->size), x->a, x->b, x->result); }
"""


class Operands(ctypes.Structure):
    _fields_ = [("size", ctypes.c_int64), *((name, ctypes.c_void_p) for name in ("a", "b", "result"))]


def calls_of_functions(toolchain, dtype):
    """Evaluate each function with the build of `toolchain`. Returns the source and its calls."""
    width = toolchain.vector_bytes // np.dtype(dtype).itemsize
    macros = f"#define SMC_WIDTH {width}\n#define SMC_DOUBLE {int(dtype == 'float64')}\n"
    source = macros + PROBE.read_text() + _ENTRIES + "\n".join(f"ENTRY({name})" for name in FUNCTIONS)
    path = cache.fetch(cache.name_for(".so", source, *toolchain.command), lambda: toolchain.build(source))

    usual, edges = test_functions.arguments(dtype), test_functions.edge_values(dtype)
    pairs = np.concatenate([np.stack([usual, usual[::-1]], 1), list(itertools.product(edges, edges))])
    a, b = torch.tensor(np.pad(pairs, [(0, -len(pairs) % width), (0, 0)])).T.contiguous()
    memory, calls = Memory(), []
    library = RecordingLibrary(ctypes.CDLL(str(path)), memory, calls)
    with memory.watching():
        for name in FUNCTIONS:
            x = a.where(a.abs() <= _FROM_THE_C_LIBRARY[name], 0) if name in _FROM_THE_C_LIBRARY else a
            result = torch.zeros_like(a)
            operands = Operands(len(x), x.data_ptr(), b.data_ptr(), result.data_ptr())
            getattr(library, f"call_{name}")(ctypes.byref(operands))
    return source, calls
