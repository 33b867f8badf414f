"""The filter and path templates give the usual build's very bits with each compiler and width, and under sanitizers."""

import itertools
import struct
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.engines.builds import built_with
from tests.engines.cases import LENGTH, assert_identical, case
from tests.engines.factories import Maker, fused
from tests.numerics.build import COMPILERS, WIDTHS, native_macros
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.fused.arguments import Batch
from torch_smc2.engines.fused.backend import INCLUDE, translation_unit
from torch_smc2.engines.fused.cuda.module import ENTRIES
from torch_smc2.engines.fused.launching import Launcher
from torch_smc2.engines.fused.toolchain import find_toolchain
from torch_smc2.engines.protocol import FilterPlan, LangevinPlan, Unavailable
from torch_smc2.randomness import Key

pytestmark = pytest.mark.slow

COUNT = 19
SANITIZERS = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


@pytest.fixture(params=COMPILERS)
def toolchain(request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CXX", request.param)
        try:
            return find_toolchain()
        except Unavailable:
            pytest.skip(f"{request.param} is not installed")


def all_plans(states):
    for size, start, covered, multinomial, path, summaries in itertools.product(
        [1, 2, 5, 20, 37, 300],
        [0, 2, LENGTH - 1],
        [0, 1, LENGTH],
        [False, True],
        [None, "traced", "backward"],
        [False, True],
    ):
        yield FilterPlan(
            size,
            LENGTH,
            start,
            before=states[:, start - 1] if start else None,
            reference=states[:, start : start + covered] if covered else None,
            temperature=[1.0, 0.7, 1.0, 0.3, 1.0, 0.0, 1.0][(size + start + covered + summaries) % 7],
            multinomial=multinomial,
            path=path,
            increments=summaries,
            summaries=summaries,
        )


def assert_as_usual(make_engine, kind, data, dtype):
    usual, engine = case(Maker(fused), kind, data, dtype), case(make_engine, kind, data, dtype).engine
    position, states = usual.position(usual.nearby(COUNT)), usual.filter(COUNT, 5, path="traced").path
    position[3], position[6], position[17] = torch.nan, torch.inf, -200.0
    values, _ = usual.engine.constrain(position)
    assert_identical(engine.constrain(position), usual.engine.constrain(position))
    for plan in all_plans(states):
        assert_identical(engine.filter().run(values, plan, Key(1)), usual.engine.filter().run(values, plan, Key(1)))
    for length, temperature in itertools.product([1, 2, LENGTH], [0.0, 0.5, 1.0]):
        given = position, states[:, :length]
        assert_identical(engine.density(*given, temperature), usual.engine.density(*given, temperature))
        for scales in (torch.eye(2)[None], torch.eye(2).diag_embed()):
            plan = LangevinPlan(0.3 * scales.double(), 3, temperature, jitter=1.0)
            assert_identical(engine.langevin(*given, plan, Key(2)), usual.engine.langevin(*given, plan, Key(2)))
        if engine.compile_noncentred() and usual.engine.compile_noncentred():
            (moved, path), expected = (one.noncentred(*given, plan, Key(3)) for one in (engine, usual.engine))
            assert_identical((*moved, path), (*expected[0], expected[1]))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize(
    ("kind", "data", "dtype"), [("vector", "partial_gaps", torch.float32), ("guided", "gaps", torch.float64)], ids=str
)
def test_each_compiler_and_width_gives_the_same_bits(toolchain, width, kind, data, dtype):
    if width == 16 and "__AVX512VL__" not in native_macros(toolchain.command[0]):
        pytest.skip("this processor lacks AVX-512")
    strict = replace(toolchain, command=(*toolchain.command, "-Wall", "-Werror", "-Wno-unused-variable"))
    assert_as_usual(built_with(strict, width), kind, data, dtype)


class Replayed(Launcher):
    """Its modules are processes that run `replay.h`."""

    width = 1

    def run(self, writer, job, key, scratch_size, inputs, outputs):
        self.compile([writer])
        arguments, process = job.arguments, self._modules[writer]
        arguments.batch = Batch(stop=job.count, seed=key.value, scratch_size=scratch_size)
        given = {name: tensor.to(self.model.dtype) for name, tensor in inputs.items() if tensor is not None}
        buffers = {
            getattr(type(arguments), name).offset: tensor.contiguous()
            for name, tensor in {**given, **outputs}.items()
            if tensor is not None
        }
        buffers |= {
            Batch.table.offset: self.program(writer).table.clone(),
            Batch.rows.offset: self.rows.clone(),
            Batch.scratch.offset: torch.full(
                (arguments.batch.scratch_size * self.width,), 1e30, dtype=self.model.dtype
            ),
            Batch.control.offset: torch.zeros(32, dtype=torch.int32),
        }
        message = struct.pack("q", len(bytes(arguments))) + bytes(arguments)
        message += struct.pack("q", len(buffers))
        for place, tensor in buffers.items():
            message += struct.pack("2q", place, tensor.nbytes) + tensor.numpy().tobytes()
        process.stdin.write(message)
        process.stdin.flush()
        for tensor in buffers.values():
            assert process.stdout.readinto(tensor.numpy()) == tensor.nbytes, "a sanitizer stopped it: see stderr"


@pytest.mark.parametrize(
    ("kind", "data", "dtype", "width"),
    [
        ("vector", "partial_gaps", torch.float32, 8),
        ("guided", "gaps", torch.float64, 4),
        ("regimes", "gaps", torch.float32, 1),
    ],
    ids=str,
)
def test_every_plan_runs_clean_under_the_sanitizers(toolchain, tmp_path, kind, data, dtype, width):
    command = [*toolchain.command, *SANITIZERS, f"-I{INCLUDE}", f"-I{Path(__file__).parent}", "-xc++", "-", "-o"]
    if subprocess.run([*command, tmp_path / "empty"], input=b"int main() {}", capture_output=True).returncode:
        pytest.skip(f"{toolchain.command[0]} lacks its sanitizers' libraries")

    def load(model_source, algorithm, dtype):
        ((entry, arguments),) = ENTRIES[algorithm].items()
        macros = {"REPLAY_ENTRY": entry, "REPLAY_ARGUMENTS": arguments.__name__}
        source = translation_unit(model_source, algorithm, dtype, SMC_WIDTH=width, **macros) + '#include "replay.h"\n'
        program = tmp_path / Path(algorithm).stem
        subprocess.run([*command, program], input=source, text=True, check=True)
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": {"ASAN_OPTIONS": "detect_leaks=0"}}
        return processes.enter_context(subprocess.Popen([program], **options))

    def factory(model, series):
        engine = FusedEngine(model, series)
        engine.launcher = Replayed(model, series, load)
        engine.launcher.width = width
        return engine

    with ExitStack() as processes:
        assert_as_usual(Maker(factory), kind, data, dtype)
