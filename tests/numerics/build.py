"""Compile ``probe.cpp`` and call it on NumPy arrays."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

INCLUDE = Path(__file__).parents[2] / "torch_smc2/engines/fused/include"
PROBE = Path(__file__).with_name("probe.cpp")
FLAGS = ["-O2", "-std=c++17", "-fno-math-errno", "-ffp-contract=off", "-fno-strict-aliasing", "-Wall", "-Werror"]
DTYPES = ["float32", "float64"]
COMPILERS = ["g++", "clang++"]
WIDTHS = [1, 4, 8, 16]


@dataclass(frozen=True)
class Build:
    dtype: str
    width: int
    compiler: str = "c++"
    target: str = "native"  # Or "baseline" for the portable forms, or "avx2".

    def __str__(self):
        return f"{self.compiler}-{self.target}-{self.dtype}x{self.width}"

    def command(self):
        if shutil.which(self.compiler) is None:
            pytest.skip(f"{self.compiler} is not installed")
        if self.target == "avx2" and not {"__AVX2__", "__FMA__"} <= native_macros(self.compiler):
            pytest.skip("this processor lacks AVX2")
        target = {"native": ["-march=native"], "avx2": ["-mavx2", "-mfma"], "baseline": []}[self.target]
        return [self.compiler, *FLAGS, *target, f"-I{INCLUDE}", *defines(self.dtype, self.width)]

    def evaluate(self, name, a, b=0):
        (a, b), size = self._padded(a, b)
        result = np.empty_like(a)
        library(self)[f"probe_{name}"](len(a), a.ctypes, b.ctypes, result.ctypes)
        return result[:size]

    def draw(self, name, a=0, b=0, *, filters=1, draws=1, seed=0, first_filter=0, stream=0):
        """Draws of shape (draws, filters). Arrays of arguments have one entry a filter."""
        (a, b, _), size = self._padded(a, b, np.zeros(filters))
        result = np.empty((draws, len(a)), self.dtype)
        key = ctypes.c_ulonglong(seed), ctypes.c_longlong(first_filter), stream
        library(self)[f"probe_{name}"](*key, len(a), draws, a.ctypes, b.ctypes, result.ctypes)
        return result[:, :size]

    def _padded(self, *arrays):
        arrays = np.broadcast_arrays(*(np.array(array, self.dtype, ndmin=1) for array in arrays))
        size = len(arrays[0])
        return [np.pad(array, (0, -size % self.width), "edge") for array in arrays], size


def defines(dtype, width):
    return [f"-DSMC_WIDTH={width}", f"-DSMC_DOUBLE={int(dtype == 'float64')}"]


@functools.cache
def native_macros(compiler):
    command = [compiler, "-march=native", "-dM", "-E", "-xc++", "-"]
    return set(subprocess.run(command, input="", capture_output=True, text=True).stdout.split())


def run(command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


@functools.cache
def library(build):
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/probe.so"
        run([*build.command(), "-shared", "-fPIC", PROBE, "-o", path])
        return ctypes.CDLL(path)


def parameters(default, slow):
    return [pytest.param(build, id=str(build)) for build in default] + [
        pytest.param(build, id=str(build), marks=pytest.mark.slow) for build in slow
    ]


def native_lanes():
    """Of float32, as the library would choose. A compiler emulates wider vectors, some fifty times more slowly."""
    macros = native_macros("c++") if shutil.which("c++") else set()
    return 16 if "__AVX512VL__" in macros else 8 if "__AVX2__" in macros else 4


USUAL = [Build("float32", native_lanes()), Build("float64", native_lanes() // 2)]
WITHOUT_FMA = [Build(dtype, 4, compiler, "baseline") for dtype in DTYPES for compiler in COMPILERS]
MATRIX = [Build(dtype, width, compiler) for dtype in DTYPES for compiler in COMPILERS for width in WIDTHS] + [
    Build(dtype, width, compiler, "avx2") for dtype, width in [("float32", 8), ("float64", 4)] for compiler in COMPILERS
]

# The matrix must give the usual builds' very bits, so statistics need checking only with and without FMA.
every_rounding = pytest.mark.parametrize("build", parameters(USUAL, WITHOUT_FMA))
every_build = pytest.mark.parametrize("build", parameters(USUAL, WITHOUT_FMA + MATRIX))
