"""One source gives the same bits at every width, is clean under the sanitizers, and compiles for CUDA."""

import re
import subprocess

import numpy as np
import pytest

from tests.numerics import test_functions
from tests.numerics.build import (
    COMPILERS,
    DTYPES,
    INCLUDE,
    MATRIX,
    PROBE,
    USUAL,
    Build,
    defines,
    parameters,
    run,
)

FUNCTIONS = re.findall(r"(?<!#define )\b(?:UNARY|BINARY)\((\w+)\)", PROBE.read_text())
SAMPLERS = re.findall(r"^SAMPLER\((\w+)", PROBE.read_text(), re.MULTILINE)


@pytest.mark.parametrize("build", parameters([Build("float32", 1)], MATRIX))
def test_same_bits_at_every_width(build):
    usual = next(other for other in USUAL if other.dtype == build.dtype)
    rng = np.random.default_rng(0)
    x = np.concatenate([test_functions.arguments(build.dtype), test_functions.edge_values(build.dtype)])
    y = rng.permutation(x)
    for name in FUNCTIONS:
        np.testing.assert_array_equal(build.evaluate(name, x, y), usual.evaluate(name, x, y), name)
    size, probability = np.floor(np.exp(rng.uniform(0, 16, 200))), rng.random(200) ** 4
    for name in SAMPLERS:
        a = size if name == "binomial" else size * probability
        draws = [each.draw(name, a, probability, draws=100, seed=7, stream=3) for each in (build, usual)]
        np.testing.assert_array_equal(*draws, name)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("width", "target"), [(1, "baseline"), (8, "native")])
def test_sanitizers_find_nothing(compiler, dtype, width, target, tmp_path):
    command = [*Build(dtype, width, compiler, target).command(), "-O1", "-o", tmp_path / "program"]
    command += ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    if subprocess.run([*command, "-xc++", "-"], input=b"int main() {}", capture_output=True).returncode:
        pytest.skip(f"{compiler} has no sanitizer libraries")
    for macro, names in [("FUNCTIONS", FUNCTIONS), ("SAMPLERS", SAMPLERS)]:
        command.append(f"-D{macro}=" + ",".join(f"probe_{name}" for name in names))
    run([*command, PROBE.with_name("sanitized.cpp")])
    run([tmp_path / "program"])


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow_cases("float64")
def test_nvrtc_compiles_every_function(dtype):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc")
    options = ["--gpu-architecture=sm_80", "--std=c++17", "--fmad=false", f"-I{INCLUDE}", *defines(dtype, 1)]
    _, program = nvrtc.nvrtcCreateProgram(PROBE.read_bytes(), b"probe.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
        log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
        nvrtc.nvrtcGetProgramLog(program, log)
        assert not log.rstrip(b"\0"), log.decode()
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS
        assert nvrtc.nvrtcGetCUBINSize(program)[1] > 0
    finally:
        nvrtc.nvrtcDestroyProgram(program)
