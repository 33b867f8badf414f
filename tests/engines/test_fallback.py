"""What cannot be fused runs on the tensor engine with the reason logged, unless the fused one was asked for."""

import logging
import sys

import numpy as np
import pytest
import torch

from tests import exact, models
from tests.engines import unfused
from torch_smc2 import ModelError, particle_filter

Y = torch.tensor([0.3, -0.4, 1.0, 0.6])


def assert_falls_back(model, reason, caplog, is_autoregression=True):
    arguments = model, Y, models.repeated(model.point, 2000), 10
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        found = particle_filter(*arguments, seed=0)
    (message,) = (message for message in caplog.messages if "`seed` cannot repeat" not in message)
    assert found.engine == "tensor"
    assert "tensor engine" in message
    assert reason in message
    if is_autoregression:
        assert exact.worst_z((found.log_likelihood - exact.filtered(model, Y).log_likelihood).exp(), 1) < exact.Z_LIMIT
    with pytest.raises(ModelError, match="The fused engine cannot run") as raised:
        particle_filter(*arguments, engine="fused")
    assert reason in str(raised.value)


def test_a_machine_with_no_compiler_falls_back(monkeypatch, tmp_path, caplog):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert_falls_back(models.Autoregression(), "no C++ compiler", caplog)
    assert "`compiler` extra" in caplog.text


@pytest.mark.parametrize("name", ["no-such-compiler", 'g++ "-O2'])
def test_a_cxx_that_names_no_compiler_falls_back(monkeypatch, caplog, name):
    monkeypatch.setenv("CXX", name)
    assert_falls_back(models.Autoregression(), name, caplog)


COMPILERS = {
    "always_fails": ("echo 'error: no licence' >&2; exit 1", "no licence"),
    "fails_to_build": ("case \"$*\" in *-shared*) echo 'error: out of memory' >&2; exit 4;; esac", "out of memory"),
    "makes_nothing": ("exit 0", "cannot be stored or loaded"),
    "makes_rubbish": ('case "$*" in *-shared*) for last; do :; done; echo rubbish > "$last";; esac', "or loaded"),
}


@pytest.mark.parametrize(("script", "reason"), COMPILERS.values(), ids=COMPILERS)
def test_a_broken_compiler_falls_back(monkeypatch, tmp_path, caplog, script, reason):
    compiler = tmp_path / "compiler"
    compiler.write_text(f"#!/bin/sh\n{script}\n")
    compiler.chmod(0o700)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("TORCH_SMC2_CACHE", str(tmp_path / "cache"))
    assert_falls_back(models.Autoregression(), reason, caplog)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [(unfused.UnknownOperation, "airy_ai"), (unfused.BranchesOnTheState, "transition"), (unfused.NumpyNoise, "NumPy")],
)
def test_a_model_that_cannot_be_traced_falls_back(caplog, kind, reason):
    np.random.seed(0)
    assert_falls_back(kind(), reason, caplog)


@pytest.mark.slow
def test_a_model_that_is_too_large_falls_back(caplog):
    assert_falls_back(models.Network(width=2500), "too large", caplog, is_autoregression=False)


def test_a_model_that_fuses_logs_no_warning(caplog):
    model = models.Autoregression()
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        assert particle_filter(model, Y, model.point, 10).engine == "fused"
    assert not caplog.messages
