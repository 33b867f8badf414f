"""The importance sample: its estimate, its standard error and its second opinion."""

import math
import warnings
from dataclasses import replace

import pytest
import torch
from scipy import stats

from tests.models import Autoregression
from tests.sampler.helpers import PARTICLE_DEFAULTS
from tests.sampler.quadrature import Y, answer
from torch_smc2 import SMC2, SMC2Warning
from torch_smc2.sampler import evidence, schedule


def sampler(seed=0):
    return SMC2(Autoregression(), PARTICLE_DEFAULTS, num_parameter_particles=500, seed=seed, progress=False)


@pytest.mark.parametrize("call", ["run", pytest.param("update", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_standard_error_is_the_size_of_the_error_and_good_fits_do_not_warn(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SMC2Warning)
        fits = [getattr(sampler(seed), call)(Y) for seed in range(20)]
        squares = sum(((fit.log_evidence - answer().log_evidence) / fit.log_evidence_se) ** 2 for fit in fits)
    assert stats.chi2(20).ppf(1e-4) < squares < stats.chi2(20).isf(1e-4)


def test_a_misplaced_posterior_is_reported_and_its_evidence_is_still_right(monkeypatch):
    move = schedule.resample_and_move

    def misplacing(*arguments, last):
        state = move(*arguments, last)
        return replace(state, position=state.position + last * torch.tensor([0.8 * float(answer().std[0]), 0.0]))

    monkeypatch.setattr(schedule, "resample_and_move", misplacing)
    with pytest.warns(SMC2Warning, match="disagrees.*`drift`"):
        posterior = sampler().run(Y)
    assert abs(posterior.log_evidence - answer().log_evidence) < 5 * posterior.log_evidence_se


def test_weights_too_uneven_to_trust_give_the_running_estimate(monkeypatch):
    monkeypatch.setattr(evidence, "_LARGEST_SIZE", 1)
    posterior = sampler().run(torch.cat([Y, Y, Y]))
    assert math.isnan(posterior.log_evidence_se)
    assert posterior.log_evidence == posterior.history[-1].log_evidence
