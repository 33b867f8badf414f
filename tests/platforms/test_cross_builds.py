"""The headers compile for other platforms, and give the bits of a native build where an emulator can run them."""

import re
import subprocess
from dataclasses import replace

import pytest

from tests.numerics.build import DTYPES
from tests.platforms.fits import calls_of_fits
from tests.platforms.functions import calls_of_functions
from tests.platforms.replay import differences
from tests.platforms.targets import EMULATED, ONLY_COMPILED
from torch_smc2.engines.fused.backend import INCLUDE, headers

pytestmark = pytest.mark.slow

TARGETS = EMULATED | ONLY_COMPILED


def test_the_fits_call_every_entry_point():
    declared = set(re.findall(r"^SMC_ENTRY\((\w+)", "\n".join(headers().values()), re.MULTILINE))
    captured = calls_of_fits(EMULATED["linux-arm"].native_toolchain())
    assert {call.entry for calls in captured.values() for call in calls} == declared


@pytest.mark.parametrize("name", TARGETS)
def test_everything_compiles(name):
    target = TARGETS[name]
    native = target.native_toolchain()
    for source, calls in [*calls_of_fits(native).items(), *(calls_of_functions(native, dtype) for dtype in DTYPES)]:
        library = target.build(source)
        assert all(call.entry.encode() in library for call in calls)


@pytest.mark.parametrize("name", EMULATED)
def test_fits_give_the_native_bits(name, tmp_path):
    target = EMULATED[name]
    target.emulator()
    for source, calls in calls_of_fits(target.native_toolchain()).items():
        assert differences(target, source, calls, tmp_path) == []


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", EMULATED)
def test_functions_give_the_native_bits(name, dtype, tmp_path):
    target = EMULATED[name]
    target.emulator()
    assert differences(target, *calls_of_functions(target.native_toolchain(), dtype), tmp_path) == []


def test_a_replay_notices_a_difference_in_rounding(tmp_path):
    target = EMULATED["linux-arm"]
    target.emulator()
    without_fma = replace(target, like=()).native_toolchain()
    assert any(differences(target, source, calls, tmp_path) for source, calls in calls_of_fits(without_fma).items())


@pytest.mark.parametrize("double", [0, 1])
@pytest.mark.parametrize("name", ["linux-arm", "linux-arm-gcc"])
def test_arm_works_on_whole_vectors(name, double, tmp_path):
    expected = {
        "sqrt(a)": "fsqrt",
        "round(a)": "frintn",
        "floor(a)": "frintm",
        "ceil(a)": "frintp",
        "trunc(a)": "frintz",
        "fma(a, b, c)": "fmla",
        "max(a, b)": "fcmgt",
        "min(a, b)": "fcmgt",
        "any(a < b)": "umaxp",
        "lane_bits(a < b)": "addv",
    }
    code, output = tmp_path / "f.cpp", tmp_path / "f.s"
    command = [*EMULATED[name].toolchain().command, f"-I{INCLUDE}", "-S", "-g0", code, "-o", output]
    command += ["-Wno-error", f"-DSMC_DOUBLE={double}", f"-DSMC_WIDTH={2 if double else 4}"]
    for expression, instruction in expected.items():
        source = f'#include "lanes.h"\nnamespace smc {{ auto f(Real a, Real b, Real c) {{ return {expression}; }} }}'
        code.write_text(source)
        subprocess.run(command, check=True)
        assembly = output.read_text()
        assert re.search(rf"\t{instruction}\s.*\.(4s|2d)", assembly), assembly
