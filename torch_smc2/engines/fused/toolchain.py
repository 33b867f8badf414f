"""The system's C++ compiler."""

import os
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from torch_smc2.engines.fused.backend import INCLUDE
from torch_smc2.engines.protocol import Unavailable

FLAGS = ("-O2", "-std=c++17", "-fno-math-errno", "-ffp-contract=off", "-fno-strict-aliasing")
_LIBRARY_FLAGS = ("-shared", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", "-fno-rtti")
_COMPILERS = ("g++", "clang++", "c++")
_NATIVE_FLAGS = (("-march=native",), ("-mcpu=native",), ())
_TIMEOUT = 600


@dataclass(frozen=True)
class Toolchain:
    """`macros` is all that the compiler predefines, which tells its version and the CPU's instructions."""

    command: tuple[str, ...]
    macros: str

    @property
    def vector_bytes(self) -> int:
        return 64 if "__AVX512VL__" in self.macros else 32 if "__AVX2__" in self.macros else 16

    def build(self, source: str) -> bytes:
        """A shared library."""
        with tempfile.TemporaryDirectory() as folder:
            code, library = Path(folder, "model.cpp"), Path(folder, "model.so")
            code.write_text(source)
            _run([*self.command, *_LIBRARY_FLAGS, f"-I{INCLUDE}", str(code), "-o", str(library)])
            return library.read_bytes()


def find_toolchain() -> Toolchain:
    return _find_toolchain(os.environ.get("CXX", ""), os.environ.get("PATH", ""))


@cache
def _find_toolchain(chosen: str, search_path: str) -> Toolchain:
    try:
        candidates = [shlex.split(chosen)] if chosen.strip() else [[name] for name in _COMPILERS]
    except ValueError as error:
        raise Unavailable(f"CXX is `{chosen}`, which is not a command: {str(error).lower()}.") from error
    found = next((words for words in candidates if shutil.which(words[0], path=search_path or os.defpath)), None)
    if found is None:
        problem = f"CXX names the compiler `{chosen}`, which was not found" if chosen else "no C++ compiler was found"
        raise Unavailable(f"{problem}. Install g++ or clang++, or name one in CXX.")
    failures = []
    for native in _NATIVE_FLAGS:
        # The user's own flags come last, so that they win.
        command = (found[0], *native, *FLAGS, *found[1:]) if _takes_flags(found) else (*found, *native, *FLAGS)
        try:
            return Toolchain(command, _run([*command, "-x", "c++", "-dM", "-E", os.devnull]))
        except Unavailable as failure:
            failures.append(failure)
    raise failures[-1]


def _takes_flags(words: list[str]) -> bool:
    """False for a launcher, as in `ccache g++`."""
    return len(words) == 1 or words[1].startswith("-")


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Unavailable(f"the compiler `{command[0]}` could not be run: {error}.") from error
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr.strip()[:500]]
        raise Unavailable(f"the compiler `{command[0]}` failed with status {done.returncode}: {errors[0]}.")
    return done.stdout
