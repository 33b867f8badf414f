"""Where a fit runs."""

import logging

import torch

from tests import models
from torch_smc2 import particle_filter
from torch_smc2.model import placement


def test_apples_gpu_gives_way_to_the_cpu_and_says_so(caplog):
    placement._log_no_mps.cache_clear()
    model = models.Autoregression()
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        found = particle_filter(model, torch.zeros(3), model.point, 5, engine="tensor", device="mps", seed=0)
    assert found.log_likelihood.device.type == "cpu"
    assert caplog.messages == ["Running on the CPU, since Apple's MPS has no float64."]
