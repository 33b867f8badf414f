"""The platforms that the headers are cross-compiled for, and the emulators that run them."""

import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

from tests.numerics.build import native_macros
from torch_smc2.engines.fused.backend import INCLUDE
from torch_smc2.engines.fused.toolchain import FLAGS, describe, find_toolchain, find_zig

STRICT = ("-Wall", "-Werror", "-Wno-unused-variable")
ARM_LIBRARIES = Path("/usr/aarch64-linux-gnu")
WINE_PREFIX = Path(__file__).parents[2] / ".cache" / "wine"


@dataclass(frozen=True)
class Target:
    """A compiler's build for a platform.

    Attributes:
        like: The flags of the native x86-64 build that has the same vector width and fused multiply-add.
        compiler: A cross-compiler of the system's, to use in place of Zig.
    """

    triple: str
    flags: tuple[str, ...] = ()
    like: tuple[str, ...] = ()
    compiler: str | None = None

    @cache  # noqa: B019
    def toolchain(self):
        if self.compiler is None:
            return describe([*zig(), "-target", self.triple, *FLAGS, *STRICT, *self.flags], is_zig=True)
        # GCC for ARM takes a zeroed vector for uninitialised when one lane of it is set.
        return describe([installed(self.compiler), *FLAGS, *STRICT, "-Wno-maybe-uninitialized", *self.flags])

    @cache  # noqa: B019
    def build(self, source):
        return self.toolchain().build(source)

    def native_toolchain(self):
        if (sys.platform, platform.machine()) != ("linux", "x86_64"):
            pytest.skip("the builds to compare with are for Linux on x86-64")
        compiler = find_toolchain().command[0]
        native = describe([compiler, *FLAGS, *self.like])
        needed = {"__FMA__", "__AVX2__", "__AVX512VL__"} & set(native.macros.split())
        if missing := needed - native_macros(compiler):
            pytest.skip(f"this processor lacks {', '.join(sorted(missing))}")
        assert native.vector_bytes == self.toolchain().vector_bytes
        return native

    def emulator(self):
        if "windows" in self.triple:
            return [installed("wine")]
        if not (ARM_LIBRARIES / "lib" / "libc.so.6").exists():
            pytest.skip("the C library for ARM (libc6-arm64-cross) is not installed")
        return [installed("qemu-aarch64"), "-L", ARM_LIBRARIES]

    def run_driver(self, folder):
        driver = folder / "driver.exe"
        if not driver.exists():
            self._build_driver(driver)
        WINE_PREFIX.mkdir(parents=True, exist_ok=True)
        # With these libraries off, Wine offers no downloads, adds no menus, and starts no debugger after a crash.
        disabled = "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=d"
        wine = {"WINEPREFIX": str(WINE_PREFIX), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": disabled}
        subprocess.run([*self.emulator(), driver], cwd=folder, env={**os.environ, **wine}, check=True, timeout=600)

    def _build_driver(self, driver):
        windows = ["-DSMC_NO_RUNTIME", "-nostdlib", "-lucrtbase", "-lkernel32", "-Wl,--entry=start"]
        flags = ["-O1", "-s", "-rtlib=none", "-fno-stack-protector", "-fno-exceptions", f"-I{INCLUDE}"]
        flags += windows if "windows" in self.triple else []
        caches = {f"ZIG_{scope}_CACHE_DIR": str(driver.parent) for scope in ("GLOBAL", "LOCAL")}
        command = [*zig(), "-target", self.triple, *flags, Path(__file__).with_name("driver.cpp"), "-o", driver]
        subprocess.run(command, env={**os.environ, **caches}, check=True)


def zig():
    return find_zig() or pytest.skip("the `compiler` extra is not installed")


def installed(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


_WINDOWS, _LINUX_ARM = "x86_64-windows-gnu", "aarch64-linux-gnu"
_FMA, _AVX2, _AVX512 = ("-mfma",), ("-march=haswell",), ("-march=skylake-avx512",)

EMULATED = {
    "linux-arm": Target(_LINUX_ARM, like=_FMA),
    "linux-arm-gcc": Target(_LINUX_ARM, like=_FMA, compiler="aarch64-linux-gnu-g++"),
    "windows-sse2": Target(_WINDOWS),
    "windows-avx2": Target(_WINDOWS, ("-mcpu=haswell",), _AVX2),
    "windows-avx512": Target(_WINDOWS, ("-mcpu=skylake_avx512",), _AVX512),
    "windows-avx2-gcc": Target(_WINDOWS, _AVX2, _AVX2, "x86_64-w64-mingw32-g++"),
}
ONLY_COMPILED = {
    "macos-arm": Target("aarch64-macos", ("-mcpu=apple_m1",), _FMA),
    "macos-intel": Target("x86_64-macos", ("-mcpu=haswell",), _AVX2),
    "windows-arm": Target("aarch64-windows-gnu", like=_FMA),
}
