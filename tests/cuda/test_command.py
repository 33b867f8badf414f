"""The parts of `python -m benchmarks.cuda` work, as far as they can without a GPU."""

import math
import sys

import pytest
import torch

from benchmarks import cuda as command
from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import CUDA, simulated_cuda

pytestmark = [pytest.mark.cuda, pytest.mark.slow]


def test_its_fits_pass_on_the_cpu():
    assert command.run_checks(command.fit_checks(torch.device("cpu")), math.inf)


def test_it_reports_a_kernel_that_is_wrong(capsys):
    class WithoutJitter(EmulatedGpu):
        def launch(self, kernel, blocks, threads, arguments):
            arguments.jitter = 0.0
            super().launch(kernel, blocks, threads, arguments)

    with simulated_cuda(WithoutJitter()):
        checks = {label: check for label, check in command.kernel_checks(CUDA).items() if "float32" in label}
        assert not command.run_checks(
            {label: checks[f"{label}.h, torch.float32"] for label in ("prior", "move")}, math.inf
        )
    assert capsys.readouterr().out.split()[:4] == ["prior", "ok", "move", "FAILED:"]


def test_it_prints_its_table(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["cuda", "--quick"])
    monkeypatch.setattr(command, "LONG_SECONDS", 1e-9)
    command.main()
    assert "fit of 10 steps" in capsys.readouterr().out
