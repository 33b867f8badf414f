"""Fused engines from builds that the library would not choose, which stay out of its cache."""

import ctypes
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from tests.engines.factories import Maker
from torch_smc2.engines.fused import FusedEngine, cpu
from torch_smc2.engines.fused.backend import INCLUDE, translation_unit
from torch_smc2.engines.fused.toolchain import find_toolchain


def built_with(toolchain, width=None, only=None):
    """A `Maker`. With `only`, the other algorithm headers are built as usual."""

    def load(model_source, algorithm, dtype):
        if only not in (None, algorithm):
            return cpu.load(model_source, algorithm, dtype)
        lanes = width or toolchain.vector_bytes // dtype.itemsize

        def build(**macros):
            with tempfile.TemporaryDirectory() as folder:
                library = Path(folder, "model.so")
                library.write_bytes(toolchain.build(translation_unit(model_source, algorithm, dtype, **macros)))
                return ctypes.CDLL(str(library))

        return cpu.CpuModule(build, dtype, lanes)

    return Maker(lambda model, series: FusedEngine(model, series, load))


def with_patched_header(folder, header, right, wrong, algorithm="filter.h"):
    """A `Maker` whose `algorithm` comes from a copy of the headers in which `right` has become `wrong`."""
    copy = shutil.copytree(INCLUDE, folder / "include")
    text = (copy / header).read_text()
    assert text.count(right) == 1, f"{header} has changed: plant this bug in its new form"
    (copy / header).write_text(text.replace(right, wrong))
    toolchain = find_toolchain()
    return built_with(replace(toolchain, command=(*toolchain.command, f"-I{copy}")), only=algorithm)
