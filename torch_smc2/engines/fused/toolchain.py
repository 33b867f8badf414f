"""The C++ compiler: the one in `CXX`, else the system's, else the one that the `compiler` extra brings."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from torch_smc2.engines.fused.backend import INCLUDE
from torch_smc2.engines.protocol import Unavailable

FLAGS = ("-O2", "-std=c++17", "-fno-math-errno", "-ffp-contract=off", "-fno-strict-aliasing")
_LIBRARY_FLAGS = ("-shared", "-fvisibility=hidden", "-fno-exceptions", "-fno-rtti")
# GCC for Windows spills wide vectors with aligned moves, to a stack that it does not align (its bug 54412).
_MINGW_FLAGS = ("-Wa,-muse-unaligned-vector-move", "-static")
# Zig would first compile runtimes that the headers do not need, which for Windows takes minutes.
_ZIG_FLAGS = ("-s", "-fno-stack-protector", "-rtlib=none")
_ZIG_WINDOWS_FLAGS = ("-DSMC_NO_RUNTIME", "-nostdlib", "-lucrtbase")
_COMPILERS = ("g++", "clang++", "c++")
_NATIVE_FLAGS = (("-march=native",), ("-mcpu=native",), ())
_TIMEOUT = 600
_ADVICE = "Install torch-smc2 with its `compiler` extra, or install g++ or clang++, or name a compiler in CXX."


@dataclass(frozen=True)
class Toolchain:
    """A compiler that builds shared libraries.

    Attributes:
        macros: All that it predefines, which tells its version, its target and the CPU's instructions.
        is_zig: Whether it is the one of the `compiler` extra.
    """

    command: tuple[str, ...]
    macros: str
    is_zig: bool = False

    @property
    def vector_bytes(self) -> int:
        return 64 if self._defines("__AVX512VL__") else 32 if self._defines("__AVX2__") else 16

    @property
    def suffix(self) -> str:
        """The ending of a shared library's name."""
        return ".dll" if self._defines("_WIN32") else ".dylib" if self._defines("__APPLE__") else ".so"

    @property
    def library_flags(self) -> tuple[str, ...]:
        if not self._defines("_WIN32"):
            return (*_LIBRARY_FLAGS, "-fPIC", *(_ZIG_FLAGS if self.is_zig else ()))
        if self.is_zig:
            return (*_LIBRARY_FLAGS, *_ZIG_FLAGS, *_ZIG_WINDOWS_FLAGS)
        return _LIBRARY_FLAGS if self._defines("__clang__") else (*_LIBRARY_FLAGS, *_MINGW_FLAGS)

    def build(self, source: str) -> bytes:
        """Compile `source` into a shared library."""
        return _link(self, source)

    def _defines(self, macro: str) -> bool:
        return f"#define {macro} " in self.macros


def find_toolchain() -> Toolchain:
    """Choose the compiler. Raises `Unavailable` if none works, or if `CXX` names one that does not."""
    return _find_toolchain(os.environ.get("CXX", ""), os.environ.get("PATH"))


def find_zig() -> tuple[str, ...] | None:
    """Find the command of the `compiler` extra. It is `cc`, since `c++` would first build a C++ library."""
    package = find_spec("ziglang")
    return (str(Path(package.origin).with_name("zig")), "cc") if package and package.origin else None


def describe(command: Sequence[str], is_zig: bool = False) -> Toolchain:
    """Ask the compiler that `command` runs for its macros."""
    with _workspace() as folder:
        empty = Path(folder, "empty.cpp")
        empty.touch()
        macros = _run([*command, "-dM", "-E", str(empty)], folder, is_zig)
    # They are part of a build's name in the cache, and GCC's order of them changes from run to run.
    return Toolchain(tuple(command), "".join(sorted(macros.splitlines(keepends=True))), is_zig)


@cache
def _find_toolchain(chosen: str, search_path: str | None) -> Toolchain:
    if chosen.strip():
        words = _split_command(chosen, search_path)
        if not shutil.which(words[0], path=search_path):
            raise Unavailable(f"CXX names the compiler `{chosen}`, which was not found. Correct it, or unset it.")
        return _for_this_cpu(words)
    failures = []
    for name in _COMPILERS:
        if shutil.which(name, path=search_path):
            try:
                toolchain = _for_this_cpu([name])
                _link(toolchain, "")  # It may be a stub, as on macOS without its tools, or have no linker.
                return toolchain
            except (Unavailable, OSError) as failure:
                failures.append(failure)
    if zig := find_zig():
        return _for_this_cpu(zig, is_zig=True)
    problem = f"no C++ compiler that works was found: {failures[0]}" if failures else "no C++ compiler was found."
    raise Unavailable(f"{problem} {_ADVICE}")


def _split_command(text: str, search_path: str | None) -> list[str]:
    """Split `CXX` into words. A path that stands alone needs no quotes, and on Windows a backslash is no escape."""
    if shutil.which(text, path=search_path):
        return [text]
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32":
        lexer.escape, lexer.quotes = "", '"'
    try:
        return list(lexer)
    except ValueError as error:
        raise Unavailable(f"CXX is `{text}`, which is not a command: {str(error).lower()}.") from error


def _for_this_cpu(words: Sequence[str], is_zig: bool = False) -> Toolchain:
    """Describe a compiler with the first of the flags for the native CPU that it takes."""
    # The user's own flags come last, so that they win. A launcher, as in `ccache g++`, takes none itself.
    start = 1 if len(words) == 1 or words[1].startswith("-") else len(words)
    *preferred, plain = [(*words[:start], *native, *FLAGS, *words[start:]) for native in _NATIVE_FLAGS]
    for command in preferred:
        with suppress(Unavailable):
            return describe(command, is_zig)
    return describe(plain, is_zig)


def _link(toolchain: Toolchain, source: str) -> bytes:
    with _workspace() as folder:
        code, library = Path(folder, "model.cpp"), Path(folder, f"model{toolchain.suffix}")
        code.write_text(source, encoding="utf-8")
        command = [*toolchain.command, *toolchain.library_flags, f"-I{INCLUDE}", str(code), "-o", str(library)]
        _run(command, folder, toolchain.is_zig)
        return library.read_bytes()


def _workspace() -> tempfile.TemporaryDirectory[str]:
    """Make a folder for one run of the compiler. On Windows a virus scanner may still hold its files afterwards."""
    try:
        return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    except OSError as error:
        raise Unavailable(f"there is no temporary folder to compile in: {error}.") from error


def _run(command: list[str], folder: str, is_zig: bool) -> str:
    # Zig's own cache would need a home folder, and grow there with every model.
    environment = {**os.environ, "ZIG_GLOBAL_CACHE_DIR": folder, "ZIG_LOCAL_CACHE_DIR": folder} if is_zig else None
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT, env=environment
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Unavailable(f"the compiler `{command[0]}` could not be run: {error}.") from error
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr.strip()[:500]]
        raise Unavailable(f"the compiler `{command[0]}` failed with status {done.returncode}: {errors[0]}.")
    return done.stdout
