"""Which compiler is chosen, and what it is told on each system."""

import sys

import pytest
import torch

from tests import exact, models
from torch_smc2 import particle_filter
from torch_smc2.engines.fused import toolchain
from torch_smc2.engines.fused.toolchain import Toolchain, find_toolchain, find_zig
from torch_smc2.engines.protocol import Unavailable

needs_zig = pytest.mark.skipif(find_zig() is None, reason="needs the `compiler` extra")
needs_sh = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o700)
    return path


@needs_zig
def test_with_an_empty_path_the_extra_compiles(monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", "")
    assert find_toolchain().is_zig
    model, y = models.Autoregression(), torch.tensor([0.3, -0.4, 1.0, 0.6])
    found = particle_filter(model, y, models.repeated(model.point, 2000), 10, engine="fused", seed=0)
    assert exact.worst_z((found.log_likelihood - exact.filtered(model, y).log_likelihood).exp(), 1) < exact.Z_LIMIT


@needs_sh
@needs_zig
def test_the_extra_replaces_a_stub_but_not_a_compiler_that_was_named(monkeypatch, tmp_path):
    script(tmp_path / "clang++", "echo 'error: no developer tools were found' >&2; exit 1")
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_toolchain().is_zig
    monkeypatch.setenv("CXX", "clang++")
    with pytest.raises(Unavailable, match="no developer tools"):
        find_toolchain()


@needs_sh
@pytest.mark.parametrize(("form", "last"), [("{}", toolchain.FLAGS[-1]), ('"{}" -O1', "-O1")])
def test_cxx_may_have_spaces(monkeypatch, tmp_path, form, last):
    compiler = script(tmp_path / "Program Files" / "c++", "")
    monkeypatch.setenv("CXX", form.format(compiler))
    command = find_toolchain().command
    assert (command[0], command[-1]) == (str(compiler), last)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\msys64\bin\g++.exe -O1", [r"C:\msys64\bin\g++.exe", "-O1"]),
        (r'"C:\Program Files\LLVM\clang++.exe" -IC:\new', [r"C:\Program Files\LLVM\clang++.exe", r"-IC:\new"]),
        (r"C:\Users\O'Neil\g++", [r"C:\Users\O'Neil\g++"]),
    ],
)
def test_on_windows_a_backslash_is_no_escape(monkeypatch, text, words):
    with monkeypatch.context() as patch:
        patch.setattr(toolchain.shutil, "which", lambda *_, **__: None)
        patch.setattr(sys, "platform", "win32")
        found = toolchain._split_command(text, "")
    assert found == words


@pytest.mark.parametrize("is_zig", [False, True])
@pytest.mark.parametrize(("macro", "suffix"), [("_WIN32", ".dll"), ("__APPLE__", ".dylib"), ("__linux__", ".so")])
def test_the_target_sets_the_suffix_and_the_flags(macro, suffix, is_zig):
    chosen = Toolchain(("c++",), f"#define {macro} 1\n", is_zig)
    assert chosen.suffix == suffix
    assert ("-fPIC" in chosen.library_flags) == (suffix != ".dll")


def test_the_order_in_which_a_compiler_lists_its_macros_does_not_count(monkeypatch):
    answers = iter(["#define A 1\n#define B 2\n", "#define B 2\n#define A 1\n"])
    monkeypatch.setattr(toolchain, "_run", lambda *_: next(answers))
    assert toolchain.describe(["g++"]) == toolchain.describe(["g++"])
