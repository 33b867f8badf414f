"""The folder of compiled code, and what spares a compilation."""

import logging
import multiprocessing
import os
import shlex
import stat
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
import torch

from tests import models
from tests.exact import Z_LIMIT, worst_z
from torch_smc2 import particle_filter
from torch_smc2.engines.fused import cache, cpu
from torch_smc2.engines.fused.toolchain import Toolchain, find_toolchain

CONTENT = bytes(range(256)) * 4096
# Python warns of any fork of a process that has threads.
forks = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_SMC2_CACHE", str(tmp_path / "nested" / "cache"))
    monkeypatch.setattr(cache, "_fallbacks", {})
    return tmp_path / "nested" / "cache"


def build():
    return CONTENT


def kept(folder):
    return [path for path in folder.iterdir() if path.suffix != ".lock"]


def never(*_):
    pytest.fail("it was built again")


def log_likelihood(model, engine="fused", count=64):
    y = torch.tensor([0.3, -0.4, 1.0])
    return particle_filter(model, y, models.repeated(model.point, count), 50, engine=engine, seed=0).log_likelihood


def in_forked_children(function, count=1):
    children = [multiprocessing.get_context("fork").Process(target=function) for _ in range(count)]
    try:
        for child in children:
            child.start()
        for child in children:
            child.join(60)
        return [child.exitcode for child in children]
    finally:
        for child in children:
            child.kill()


def test_a_build_is_kept_where_only_its_user_can_reach_it(folder):
    path = cache.fetch("a.so", build)
    assert cache.fetch("a.so", never) == path
    assert cache.read(path) == CONTENT
    assert kept(folder) == [path]
    assert [stat.S_IMODE(place.stat().st_mode) for place in (folder, path)] == [0o700, 0o600]


@pytest.mark.skipif(sys.platform != "linux", reason="each system has a place of its own")
def test_the_default_folder_is_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCH_SMC2_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.fetch("a.so", build).parent == tmp_path / "torch_smc2"


def test_a_name_changes_with_each_ingredient_and_with_the_headers(monkeypatch):
    names = {cache.name_for(".so", *ingredients) for ingredients in [("a", "b"), ("a", "c"), ("ab",), ("ab", "")]}
    monkeypatch.setattr(cache, "_headers_digest", lambda: "other")
    assert len({*names, cache.name_for(".so", "a", "b")}) == 5


DAMAGE = {
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "one_byte": lambda path: path.write_bytes(b"\x01" + path.read_bytes()[1:]),
    "another_build": lambda path: cache.fetch("b.so", lambda: b"other").replace(path),
    "writable_by_others": lambda path: path.chmod(0o666),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_file_that_cannot_be_trusted_is_built_again(folder, damage):
    damage(cache.fetch("a.so", build))
    assert cache.read(cache.fetch("a.so", lambda: b"again")) == b"again"
    assert cache.fetch("a.so", never).parent == folder


def test_a_failed_build_leaves_nothing(folder):
    with pytest.raises(ZeroDivisionError):
        cache.fetch("a.so", lambda: 1 / 0)
    assert not kept(folder)


def test_a_read_only_cache_is_read_and_new_builds_go_elsewhere(folder, monkeypatch):
    old, mkstemp = cache.fetch("a.so", build), tempfile.mkstemp

    def refusing(dir, **options):  # Permissions alone do not stop root.
        if dir == folder:
            raise PermissionError(dir)
        return mkstemp(dir=dir, **options)

    folder.chmod(0o500)
    monkeypatch.setattr(tempfile, "mkstemp", refusing)
    assert cache.fetch("a.so", never) == old
    new = cache.fetch("b.so", build)
    assert new.parent != folder
    assert cache.fetch("b.so", never) == new


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777], ids=oct)
def test_a_cache_that_others_can_write_to_is_neither_read_nor_written(folder, caplog, mode):
    old = cache.fetch("a.so", lambda: b"planted")
    folder.chmod(mode)
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        assert cache.read(cache.fetch("a.so", build)) == CONTENT
    assert cache.read(old) == b"planted"
    assert "TORCH_SMC2_CACHE" in caplog.text


@pytest.mark.parametrize("obstacle", ["file_for_the_folder", "folder_for_the_file"])
def test_an_obstacle_in_the_cache_stops_nothing(folder, obstacle):
    if obstacle == "file_for_the_folder":
        folder.parent.touch()
    else:
        path = cache.fetch("a.so", build)
        path.unlink()
        path.mkdir()
    assert cache.read(cache.fetch("a.so", build)) == CONTENT


@forks
def test_two_processes_that_need_one_file_build_it_once(folder, tmp_path):
    barrier = multiprocessing.get_context("fork").Barrier(2)

    def build_slowly():
        with open(tmp_path / "builds", "a") as builds:
            builds.write(".")
        time.sleep(0.02)
        return CONTENT

    def fill():
        for index in range(10):
            barrier.wait(30)
            assert cache.read(cache.fetch(f"{index}.so", build_slowly)) == CONTENT

    assert in_forked_children(fill, 2) == [0, 0]
    assert len(kept(folder)) == len((tmp_path / "builds").read_text()) == 10


@pytest.mark.slow
def test_a_new_process_finds_a_model_without_compiling():
    cpu._load.cache_clear()
    expected = log_likelihood(models.Autoregression())
    script = f"""
import torch
from tests.engines import test_cache as test
test.Toolchain.build = test.never
assert test.log_likelihood(test.models.Autoregression()).tolist() == {expected.tolist()}
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=120)


@pytest.mark.slow
def test_two_new_processes_compile_one_model_at_once_and_a_third_mends_the_file(folder, tmp_path):
    calls, compiler = tmp_path / "calls", tmp_path / "counting"
    real = shlex.quote(find_toolchain().command[0])
    compiler.write_text(f'#!/bin/sh\ncase "$*" in *-shared*) echo >> "{calls}";; esac\nexec {real} "$@"\n')
    compiler.chmod(0o700)
    script = "from tests.engines import test_cache as t; print(t.log_likelihood(t.models.Autoregression()).tolist())"

    def start():
        options = {"cwd": Path(__file__).parents[2], "env": {**os.environ, "CXX": str(compiler)}, "text": True}
        return subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, **options)

    first, second = (process.communicate(timeout=300)[0] for process in [start(), start()])
    (library,) = kept(folder)
    calls.write_text("")
    library.write_bytes(library.read_bytes()[:3000])
    assert first == second == start().communicate(timeout=300)[0] != ""
    assert calls.read_text() == "\n"


def test_changed_weights_count_and_need_no_compilation(monkeypatch):
    model = models.Network()
    before = log_likelihood(model, count=2000)
    monkeypatch.setattr(Toolchain, "build", never)
    with torch.no_grad():
        model.layers[2].bias += 3.0
    after, reference = (log_likelihood(model, engine, 2000) for engine in ("fused", "tensor"))
    assert worst_z(after - reference) < Z_LIMIT < worst_z(after - before)


@forks
def test_a_forked_child_filters_on_several_threads_as_its_parent_did(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    expected = log_likelihood(models.Autoregression(), count=2000)

    def child():
        assert torch.equal(log_likelihood(models.Autoregression(), count=2000), expected)

    assert in_forked_children(child) == [0]
