"""NVRTC compiles every model. With `-s` this prints what each kernel takes."""

import ctypes
import re

import pytest
import torch

from tests.cuda.cases import NAMES, case
from tests.engines.factories import build
from tests.linear.models import Dense, Everything, Factors, Integrated, Linear, Switching, Ticking
from torch_smc2.engines.choice import why_not_filter
from torch_smc2.engines.fused import FusedEngine, arguments, forward, kalman, metropolis
from torch_smc2.engines.fused.cuda import compilation, exercises
from torch_smc2.engines.fused.cuda.compilation import compile_source, fetch_image, grid_unit, target_for
from torch_smc2.engines.fused.cuda.module import ENTRIES, TEAMS
from torch_smc2.engines.fused.densities import noncentred_program, path_program, prior_program
from torch_smc2.engines.protocol import Unavailable
from torch_smc2.model.spec import Capability

pytest.importorskip("cuda.bindings.nvrtc")
pytestmark = pytest.mark.cuda
slow = pytest.mark.slow

ELF = b"\x7fELF"
EMPTY = 'extern "C" __global__ void nothing() {}'
USAGE = re.compile(
    r"Function properties for (smc_\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) reg", re.S
)
TARGETS = [("sm_80", torch.float32), ("sm_90", torch.float32), ("sm_90", torch.float64)]


def test_each_algorithm_compiles_for_one_size_of_team():
    assert_compiles("guided", *TARGETS[0], lambda teams: [max(team for team in teams if team <= 32)])


@slow
@pytest.mark.parametrize(("target", "dtype"), TARGETS, ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_every_model_compiles_for_every_team(name, target, dtype):
    assert_compiles(name, target, dtype, list)


def assert_compiles(name, target, dtype, choose_teams):
    engine = build(FusedEngine, *case(name), dtype, torch.device("cpu"))
    spec = engine.model.spec
    writers = [kind.writer for name, kind in engine.filters.items() if why_not_filter(name, spec) is None]
    writers += [prior_program, *[path_program, noncentred_program] * spec.can(Capability.DRAW_DENSITY)]
    print(f"\n{name} {target} {dtype} | {compile_all(engine, writers, target, choose_teams)}")


@slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", [Everything, Integrated, Factors, Dense, Switching, Ticking], ids=lambda k: k.__name__)
def test_every_form_of_a_linear_filter_compiles(kind, dtype):
    """Unrolled and not, with arrays on the stack and in scratch, and with the gradient and the smoother."""
    model = kind()
    engine = build(FusedEngine, model, dtype=dtype, device=torch.device("cpu"), **model.data)
    writers = kalman.WRITERS.values() if isinstance(model, Linear) else [engine.filters["rao_blackwell"].writer]
    print(f"\n{kind.__name__} {dtype} | {compile_all(engine, writers, 'sm_90')}")


@slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_every_program_of_the_self_check_compiles(dtype):
    """That is every header, for every team. The manual's table of registers comes from here."""
    programs = {
        "_RandomWalk": [
            *(FusedEngine.filters[name].writer for name in ("bootstrap", "guided")),
            *(*kalman.WRITERS.values(), prior_program, path_program, noncentred_program, metropolis.move_program),
        ],
        "_Regimes": [forward.forward_program, forward.gradient_program],
        "_SwitchingWalk": [FusedEngine.filters["rao_blackwell"].writer],
    }
    headers = set()
    for kind in exercises.MODELS:
        engine = build(FusedEngine, kind(), exercises.Y, dtype=dtype, device=torch.device("cpu"))
        headers |= {engine.launcher.program(writer).header for writer in programs[kind.__name__]}
        print(f"\n{kind.__name__} {dtype} | {compile_all(engine, programs[kind.__name__], 'sm_90')}")
    assert headers == set(ENTRIES)


def compile_all(engine, writers, target, choose_teams=list):
    """Compile each program for each size of team, and say what the kernels take."""
    # Where there is a driver, NVRTC keeps a cache of its own, and a hit would print nothing.
    flags, report = ["--ptxas-options=-v", *["--no-cache"] * (compilation.nvrtc_version() >= (12, 9))], []
    for program in map(engine.launcher.program, writers):
        algorithm, source = program.header, program.source
        for team in choose_teams(TEAMS[algorithm]):
            image, log = compile_source(grid_unit(source, algorithm, engine.model.dtype, team), target, *flags)
            assert image.startswith(ELF)
            assert "warning" not in log
            usage = {entry: numbers for entry, *numbers in USAGE.findall(log)}
            assert set(usage) == set(ENTRIES[algorithm])
            stack, spilled, registers = (max(map(int, column)) for column in zip(*usage.values()))
            report.append(f"{algorithm[:-2]}/{team}: {registers} registers, {spilled} B spilled, {stack} B stack")
    return " | ".join(report)


def test_the_structs_are_laid_out_alike():
    """Python's offsets, sizes and kinds of member, against those that NVRTC gives the kernels."""
    lines = ['#include "arguments.h"', "using namespace smc;"]
    lines += ["template <class T> constexpr char kKind = T(1) / T(2) ? 'd' : 'i';"]
    lines += ["template <class T> constexpr char kKind<T*> = 'p';", "template <> constexpr char kKind<Batch> = 'b';"]
    kinds = {ctypes.c_double: "d", ctypes.c_void_p: "p", arguments.Batch: "b"}
    for struct in (arguments.Batch, *(struct for entries in ENTRIES.values() for struct in entries.values())):
        name = struct.__name__
        lines.append(f"static_assert(sizeof({name}) == {ctypes.sizeof(struct)});")
        for member, kind in struct._fields_:
            offset = f"__INTADDR__(&(({name}*)0)->{member})"
            lines.append(f"static_assert({offset} == {getattr(struct, member).offset});")
            lines.append(f"static_assert(kKind<decltype({name}::{member})> == '{kinds.get(kind, 'i')}');")
    compile_source("\n".join([*lines, EMPTY]), "sm_80")


def test_an_unknown_architecture_gets_ptx():
    assert target_for(80) == "sm_80"
    assert target_for(81) == "compute_80"
    assert re.fullmatch(rb"(?s).*\.target sm_80.*\0", compile_source(EMPTY, "compute_80").image)
    with pytest.raises(Unavailable, match="as old as sm_20"):
        target_for(20)


def test_a_failure_says_why():
    with pytest.raises(Unavailable, match=r"NVRTC failed .* \"nonsense\" is undefined"):
        compile_source("__device__ int x = nonsense;", "sm_80")


def test_the_cache_tells_builds_apart(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_SMC2_CACHE", str(tmp_path))
    built = []
    monkeypatch.setattr(compilation, "compile_source", lambda *given: built.append(given) or compile_source(*given))
    image = fetch_image(EMPTY, "sm_80")
    assert fetch_image(EMPTY, "sm_80") == image == compile_source(EMPTY, "sm_80").image
    assert len(built) == 1
    fetch_image(EMPTY, "sm_90"), fetch_image(EMPTY + " ", "sm_80")
    monkeypatch.setattr(compilation, "nvrtc_version", lambda: (99, 0))
    fetch_image(EMPTY, "sm_80")
    assert len(built) == 4
