"""Calls go through NVIDIA's own bindings to a stand-in driver, which hands the parameters to the emulated kernels."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from torch_smc2.engines.fused.toolchain import find_toolchain

pytest.importorskip("cuda.bindings.nvrtc")
pytestmark = [pytest.mark.cuda, pytest.mark.skipif(sys.platform != "linux", reason="stands in for a Linux library")]
HERE = Path(__file__).parent


@pytest.mark.slow
def test_arguments_arrive_as_the_kernels_expect(tmp_path):
    library = tmp_path / "libcuda.so.1"
    flags = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-Wl,-Bsymbolic"]
    subprocess.run([*find_toolchain().command, *flags, HERE / "driver.cpp", "-o", library, "-ldl"], check=True)
    search = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("LD_LIBRARY_PATH")]))
    done = subprocess.run(
        [sys.executable, "-m", "tests.cuda.drive"],
        cwd=HERE.parents[1],
        env={**os.environ, "LD_LIBRARY_PATH": search},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
