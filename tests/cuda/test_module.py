"""What a module asks of its GPU: builds, scratch and launches. No kernel runs."""

from dataclasses import fields
from types import SimpleNamespace

import pytest
import torch

from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import CUDA, simulated_cuda
from torch_smc2 import SMC2Error
from torch_smc2.engines.costs import CPU_FLOAT64_FACTOR, Costs, GpuRates
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.cost_model import instruction_cost
from torch_smc2.engines.fused.cuda import module
from torch_smc2.engines.fused.devices import costs_on
from torch_smc2.engines.protocol import Unavailable

pytestmark = pytest.mark.cuda
MB = 2**20


class IdleGpu(EmulatedGpu):
    """Refuses to allocate more than `largest_block`, and to compile while `broken`."""

    largest_block, broken = float("inf"), False

    def __init__(self):
        super().__init__()
        self.builds, self.blocks = 0, []

    def load(self, source, entries):
        if self.broken:
            raise Unavailable("NVRTC failed.")
        self.builds += 1
        return dict.fromkeys(entries)

    def launch(self, kernel, blocks, threads, arguments):
        batch = arguments.batch
        if rows := range(batch.first, batch.stop):
            assert len(rows) * batch.scratch_size * 4 <= self.blocks[-1]
            self.launches.append(rows)

    def allocate(self, size):
        if size > self.largest_block:
            raise torch.OutOfMemoryError
        self.blocks.append(size)
        return torch.empty(0)


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(module.CudaModule, "_allocate", lambda self, size: self.gpu.allocate(size))
    return IdleGpu()


def run(gpu, count=1000, row_bytes=400, breadth=200, cost=1.0, dtype=torch.float32):
    """Run a batch, and check that each row is launched once. Returns the number of launches."""
    arguments = module.ENTRIES["filter.h"]["smc_filter"]()
    arguments.batch.scratch_size = row_bytes // 4
    gpu.launches.clear()
    module.load(gpu, "", "filter.h", dtype).run(Job("smc_filter", arguments, count, breadth, cost))
    assert [row for rows in gpu.launches for row in rows] == [*range(count)]
    return len(gpu.launches)


def test_a_team_is_built_when_it_is_first_needed(gpu):
    for breadth, builds in [(200, 1), (10, 2), (12, 2), (200, 2)]:
        run(gpu, breadth=breadth)
        assert gpu.builds == builds


def test_a_failed_build_falls_back_at_the_start_and_is_an_error_later(gpu):
    gpu.broken = True
    with pytest.raises(Unavailable):
        run(gpu)
    gpu.broken = False
    run(gpu)
    gpu.broken = True
    with pytest.raises(SMC2Error, match='NVRTC failed. Use engine="tensor"'):
        run(gpu, breadth=10)


def test_growing_needs_leave_few_blocks_behind(gpu):
    gpu.memory = 80 * 2**30
    assert {run(gpu, row_bytes=100_000 * length) for length in range(1, 25)} == {1}
    assert len(set(gpu.blocks)) <= 6
    assert sum(set(gpu.blocks)) < 2 * max(gpu.blocks)


def test_scratch_keeps_to_a_share_of_the_free_memory(gpu):
    gpu.memory = 1500 * MB
    assert run(gpu, row_bytes=MB) == 4
    assert gpu.blocks == [256 * MB]


@pytest.mark.parametrize(("largest_block", "launches"), [(100 * MB, 48), (3 * MB, 1000)])
def test_running_out_of_memory_cuts_the_batch_finer(gpu, largest_block, launches):
    gpu.largest_block = largest_block
    assert run(gpu, row_bytes=3 * MB) == launches


def test_no_memory_for_one_filter_is_torchs_error(gpu):
    gpu.largest_block = 2 * MB
    with pytest.raises(torch.OutOfMemoryError):
        run(gpu, row_bytes=3 * MB)


def test_a_job_without_scratch_is_one_launch(gpu):
    assert run(gpu, row_bytes=0) == 1


@pytest.mark.parametrize(("ratio", "slowdown"), [(2, 3), (32, 33), (64, 65)])
def test_float64_is_priced_by_the_device(gpu, ratio, slowdown):
    gpu.rates = GpuRates(108, ratio)
    with simulated_cuda(gpu):
        single = costs_on(CUDA, torch.float32, Costs(*[1.0] * len(fields(Costs))))
        double = costs_on(CUDA, torch.float64, Costs(*[CPU_FLOAT64_FACTOR] * len(fields(Costs))))
    assert double.particle_step == pytest.approx(slowdown * single.particle_step)
    assert double.batch_step == single.batch_step


def test_instructions_are_priced_and_devices_told_apart_by_their_rates(gpu):
    engine, costs, kinds = FusedEngine.__new__(FusedEngine), [], set()  # it has no launcher, so it cannot trace
    engine.model = SimpleNamespace(device=CUDA, dtype=torch.float64)
    with simulated_cuda(gpu):
        for gpu.rates in (GpuRates(108, 2), GpuRates(54, 2), GpuRates(108, 32)):
            costs.append(instruction_cost(torch.float64, CUDA))
            kinds.add(engine.device_kind)
    assert costs == pytest.approx([costs[0], 2 * costs[0], 11 * costs[0]])
    assert len(kinds) == 3


def test_a_slower_device_gets_shorter_launches(gpu):
    launches = []
    for gpu.rates in (GpuRates(108, 2), GpuRates(20, 2), GpuRates(20, 64)):
        launches.append(run(gpu, count=50_000, cost=20e9, dtype=torch.float64))
    assert 1 == launches[0] < launches[1] < launches[2]
