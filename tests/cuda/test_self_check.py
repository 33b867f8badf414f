"""Every kernel is checked on the device before its first use, and one that is wrong is not used."""

import logging
import sys
from functools import partial

import pytest
import torch

from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import simulated_cuda
from tests.models import example
from torch_smc2 import ModelError, Panel, SMC2Error, particle_filter
from torch_smc2.engines.fused.backend import headers
from torch_smc2.engines.fused.cuda import module
from torch_smc2.engines.fused.cuda.self_check import find_fault

pytestmark = pytest.mark.cuda
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("header", "team", "dtype"),
    [
        pytest.param(header, team, dtype, marks=() if (team, dtype) == (teams[0], torch.float32) else slow)
        for header, teams in module.TEAMS.items()
        for team in teams
        for dtype in (torch.float32, torch.float64)
    ],
    ids=str,
)
def test_every_kernel_has_a_check_and_passes_it(header, team, dtype):
    assert find_fault(EmulatedGpu(), header, dtype, team) is None


@slow
@pytest.mark.parametrize("header", module.TEAMS)
def test_every_kernel_passes_its_check_on_a_panel(header):
    assert find_fault(EmulatedGpu(), header, torch.float32, module.TEAMS[header][0], units=2) is None


@slow
@pytest.mark.parametrize("team", [8, 32])
@pytest.mark.parametrize("header", ["guided.h", "rao_blackwell.h"])
def test_the_other_filters_in_teams_have_no_race_and_no_stray_access(header, team):
    assert find_fault(EmulatedGpu(watched=True, poisoned=header == "guided.h"), header, torch.float32, team) is None


@slow
def test_a_kernel_that_mixes_up_units_serves_one_series_but_no_panel():
    class FirstUnitOnly(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            arguments.batch.unit_size = 0
            super().launch(kernel, blocks, threads, arguments)

    model, y, _ = example("scalar")
    with simulated_cuda(FirstUnitOnly(), checked=True):
        run = partial(particle_filter, model, parameters=model.point, num_state_particles=1, filter="kalman")
        assert run(y, device="cuda").engine == "fused"
        with pytest.raises(SMC2Error, match="it got the kalman filter wrong"):
            run(Panel([y, -y]), device="cuda")


@slow
@pytest.mark.parametrize("header", module.TEAMS)
def test_every_check_notices_a_row_that_is_not_written(header):
    class Short(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            arguments.batch.stop //= 2
            super().launch(kernel, blocks, threads, arguments)

    assert "it got" in find_fault(Short(), header, torch.float32, module.TEAMS[header][0])


def test_an_entry_point_without_a_check_is_refused(monkeypatch):
    monkeypatch.setitem(module.ENTRIES, "new.h", {"smc_new": None})
    assert find_fault(EmulatedGpu(), "new.h", torch.float32, 1) == "nothing checks smc_new"


@slow
def test_a_team_that_is_first_needed_later_is_checked_then():
    class WrongInEights(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            arguments.temperature *= 0.5 if "#define SMC_TEAM 8" in kernel[0] else 1
            super().launch(kernel, blocks, threads, arguments)

    model, y, _ = example("scalar")
    with simulated_cuda(WrongInEights(), checked=True):
        assert particle_filter(model, y, model.point, 40, device="cuda").engine == "fused"
        with pytest.raises(SMC2Error, match="cannot go on: it failed its self-check"):
            particle_filter(model, y, model.point, 10, device="cuda")


def assert_falls_back(reason, caplog):
    model, y, _ = example("scalar", length=3)
    values = {name: [value] for name, value in model.point.items()}
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        assert particle_filter(model, y, values, 5, device="cuda").engine == "tensor"
    assert reason in caplog.text
    with pytest.raises(ModelError, match=reason):
        particle_filter(model, y, values, 5, device="cuda", engine="fused")


def test_without_the_bindings_the_tensor_engine_runs(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    with simulated_cuda(None):
        assert_falls_back("cuda-bindings cannot be imported", caplog)


def test_a_device_that_fails_is_not_used(caplog):
    class Failing(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            if arguments.batch.stop:
                raise RuntimeError("the launch timed out")

    with simulated_cuda(Failing(), checked=True):
        assert_falls_back("self-check on cuda:0: RuntimeError: the launch timed out", caplog)


def test_a_device_that_is_wrong_is_not_used(caplog):
    class Forgetful(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            if hasattr(arguments, "temperature"):
                arguments.temperature = 0.9
            super().launch(kernel, blocks, threads, arguments)

    with simulated_cuda(Forgetful(), checked=True):
        assert_falls_back("self-check on cuda:0: it got the bootstrap filter wrong", caplog)


@slow
@pytest.mark.parametrize(
    ("header", "right", "wrong"),
    [
        ("team.h", "if (rank % kWarp >= distance) value = combine(value, earlier);", ""),
        ("team.h", "from_warp(value, rank ^ distance)", "value"),
        ("particles.h", "tile.random(tile.team.rank)", "tile.random(0)"),
    ],
    ids=["scan", "sum", "streams"],
)
def test_the_self_check_finds_a_planted_bug(header, right, wrong, caplog):
    assert right in headers()[header]
    with simulated_cuda(EmulatedGpu(edited={header: headers()[header].replace(right, wrong)}), checked=True):
        assert_falls_back("failed its self-check", caplog)
