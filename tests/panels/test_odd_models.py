"""Each odd model as a panel of two copies of its series, whose exact posterior follows from that of one."""

import math

import numpy as np
import pytest
import torch

from tests.exact import Z_LIMIT
from tests.guided.grid import data
from tests.guided.models import Mirrored
from tests.odd.table import TABLE, answer
from tests.odd.test_table import GRID_ERROR
from tests.panels.cases import sampler
from torch_smc2 import PMMH, Panel, PerUnit, SMC2Warning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")]
PARTICLES = 500


@pytest.mark.parametrize("is_shared", [True, False], ids=["shared", "own"])
@pytest.mark.parametrize("name", TABLE)
def test_the_defaults_find_the_posterior(name, is_shared):
    model, exact = TABLE[name](), answer(name)
    if not is_shared:
        model.theta = PerUnit(model.prior)
    panel = Panel([exact.y] * 2, times=None if model.times is None else [model.times] * 2)
    posterior = sampler(model, num_parameter_particles=PARTICLES).run(panel)

    prior = model.prior.log_prob(torch.tensor(exact.theta)).exp().numpy() * (exact.theta[1] - exact.theta[0])
    weights = exact.weights**2 / prior if is_shared else exact.weights
    log_evidence, weights = 2 * exact.log_evidence + math.log(weights.sum()), weights / weights.sum()
    mean, std = weights @ exact.theta, np.sqrt(np.cov(exact.theta, aweights=weights, bias=True))
    ours, theirs = ((values - mean) / std for values in (posterior.particles["theta"].double().numpy(), exact.theta))
    error = Z_LIMIT / math.sqrt(PARTICLES / 4)
    assert ours.mean(0) == pytest.approx(0, abs=error)
    assert (ours**2).mean(0) == pytest.approx(1, abs=error * np.sqrt(weights @ theirs**4 - 1))
    assert posterior.log_evidence_se < 0.3
    assert abs(posterior.log_evidence - log_evidence) < Z_LIMIT * posterior.log_evidence_se + 2 * GRID_ERROR


def test_a_guide_that_misses_a_mode_is_set_aside_or_warned_of():
    panel = Panel([data(Mirrored, 30)] * 2)
    assert sampler(Mirrored(), num_parameter_particles=100).run(panel).filter == "bootstrap"
    with pytest.warns(SMC2Warning) as caught:
        sampler(Mirrored(), [PMMH(32, filter="guided")], num_parameter_particles=100).run(panel)
    assert any("may be wrong: in unit" in str(warning.message) for warning in caught)
