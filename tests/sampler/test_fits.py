"""Whole fits against the exact posterior. Each is repeated, and the spread of the repeats sets the tolerance."""

import math

import pytest
import torch
from scipy import stats

from tests.marks import mostly_slow
from tests.models import Autoregression, GuidedAutoregression
from tests.sampler.helpers import PARTICLE_DEFAULTS
from tests.sampler.quadrature import Y, answer, moments
from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs
from torch_smc2.tuning import num_particles

REPEATS = 12
LIMIT = stats.t(REPEATS - 1).isf(1e-5)
WALK = PMMH(5, parameter_proposal="random_walk", resampling="multinomial")
ALWAYS = Adaptation(test_alternates="always")

SETTINGS = {
    "defaults": {},
    "particle defaults": {"kernels": PARTICLE_DEFAULTS},
    "pmmh": {"kernels": [PMMH(5, parameter_proposal="independent")]},
    "gibbs": {"kernels": [ParticleGibbs(4, blocks=[["noise", "drift"]])]},
    "non-centred": {"kernels": [ParticleGibbs(4, mala_steps=1, noncentred_steps=3)]},
    "every switch": {"kernels": [WALK, ParticleGibbs(3), ParticleGibbs(5), PMMH(3), PMMH(4)], "adaptation": ALWAYS},
    "paper's rule": {"kernels": [WALK, ParticleGibbs(3)], "adaptation": Adaptation.paper(switch="exact", max_moves=20)},
    "tempered defaults": {"schedule": "tempering"},
    "tempered pmmh": {"schedule": "tempering", "kernels": [PMMH()]},
    "tempered gibbs": {"schedule": "tempering", "kernels": [ParticleGibbs(4)]},
    "tempered switches": {
        "schedule": "tempering",
        "kernels": [ParticleGibbs(3), WALK, PMMH(4), ParticleGibbs(5)],
        "adaptation": ALWAYS,
    },
}


def worst_t(model, length=None, **settings):
    """Over the means, the standard deviations, and both estimates of the evidence, taken before the log."""
    exact, errors = answer(length), []
    for seed in range(REPEATS):
        posterior = SMC2(model, seed=seed, progress=False, **settings).run(Y[:length])
        mean, std = moments(posterior)
        estimates = torch.tensor([posterior.log_evidence, posterior.history[-1].log_evidence])
        errors.append(torch.cat([mean - exact.mean, std - exact.std, (estimates - exact.log_evidence).expm1()]))
    errors = torch.stack(errors)
    assert (errors[:, :4].std(0) < 0.15 * exact.std.repeat(2)).all(), "the fits are too noisy to show anything"
    return float((errors.mean(0) / errors.std(0)).abs().max()) * math.sqrt(REPEATS)


@pytest.mark.parametrize("name", mostly_slow(SETTINGS, "defaults", "particle defaults", "tempered switches"))
def test_a_fit_finds_the_exact_posterior(name, device):
    assert worst_t(Autoregression(), engine="fused", device=device, **SETTINGS[name]) < LIMIT


@pytest.mark.parametrize("name", mostly_slow(SETTINGS, "particle defaults"))
def test_so_does_one_on_the_tensor_engine(name, device):
    assert worst_t(Autoregression(), 7, engine="tensor", device=device, **SETTINGS[name]) < LIMIT


@pytest.mark.slow
def test_so_does_a_guided_one(device):
    assert worst_t(GuidedAutoregression(), kernels=PARTICLE_DEFAULTS, device=device) < LIMIT


@pytest.mark.slow
def test_the_papers_fresh_switch_is_biased_with_few_state_particles():
    adaptation = Adaptation(test_alternates="always", switch="fresh")
    assert worst_t(Autoregression(), kernels=[PMMH(2), ParticleGibbs(2)], adaptation=adaptation) > LIMIT


@pytest.mark.parametrize("schedule", ["data", "tempering"])
@pytest.mark.slow_cases("data")
def test_changing_the_number_of_state_particles_at_every_stage_is_exact(schedule, monkeypatch):
    monkeypatch.setattr("torch_smc2.kernels.pmmh.FIRST_SIZE", 3)
    monkeypatch.setattr(num_particles, "follow", lambda current, *_: 6 if current != 6 else 12)
    settings = {"kernels": [PMMH()], "schedule": schedule, "num_parameter_particles": 2000}
    history = SMC2(Autoregression(), seed=0, progress=False, **settings).run(Y[:7]).history
    assert {stage.num_state_particles for stage in history} == {(6,), (12,)}
    assert worst_t(Autoregression(), 7, **settings) < LIMIT


def test_a_reweighting_filter_that_restarts_midway_gives_the_exact_predictive_densities(monkeypatch):
    monkeypatch.setattr("torch_smc2.sampler.targets.annealing._LOOK_BACK", 2)
    assert worst_t(Autoregression(), 9, kernels=[PMMH(3)]) < LIMIT
