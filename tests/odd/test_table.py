"""Each odd model against its exact answer over a long series: every filter that it allows, and whole fits."""

import math
import warnings

import numpy as np
import pytest
import torch

from tests.exact import Z_LIMIT
from tests.marks import mostly_slow
from tests.odd.table import LENGTH, TABLE, answer
from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs, describe, particle_filter
from torch_smc2.sampler.targets import tempering
from torch_smc2.tuning.num_particles import FIRST_SIZE

pytestmark = pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")

GRID_ERROR = 0.03
"""Bounds the error of an answer's log-likelihood."""
FILTERS, PARTICLES = 100, 500


@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TABLE)
@pytest.mark.slow_cases("NamedLag", "CountsBetweenUnevenRows", "ScaleZeroAtLateRows")
def test_every_filter_that_it_allows_is_unbiased(name, engine, device):
    if name == "ScaleZeroAtSomeStates":  # its guide misses a tail, and gives way
        warnings.filterwarnings("ignore", "Using the bootstrap filter")
    model, exact = TABLE[name](), answer(name)
    theta = {"theta": torch.full((FILTERS,), model.truth)}
    for filter in describe(model, exact.y, times=model.times).filters:
        options = {"times": model.times, "filter": filter, "engine": engine, "device": device, "seed": 0}
        ratio = (particle_filter(model, exact.y, theta, 400, **options).log_likelihood - exact.log_likelihood).exp()
        error = float(ratio.std()) / math.sqrt(FILTERS)
        assert error < 0.12, f"{filter} is too noisy to show anything"
        assert float(ratio.mean()) == pytest.approx(1, abs=Z_LIMIT * error + GRID_ERROR), filter


def assert_exact(posterior, name):
    """The tolerance is that of a quarter as many independent draws."""
    exact, theta = answer(name), posterior.particles["theta"].double().cpu().numpy()
    weights, error = posterior.weights.cpu().numpy(), Z_LIMIT / math.sqrt(PARTICLES / 4)
    assert exact.theta[0] - 0.2 < theta.min() < theta.max() < exact.theta[-1] + 0.5
    mean, variance = exact.weights @ exact.theta, np.cov(exact.theta, aweights=exact.weights, bias=True)
    ours, theirs = ((values - mean) / np.sqrt(variance) for values in (theta, exact.theta))
    assert weights @ ours == pytest.approx(0, abs=error)
    assert weights @ ours**2 == pytest.approx(1, abs=error * np.sqrt(exact.weights @ theirs**4 - 1))
    assert posterior.log_evidence_se < 0.15
    assert posterior.log_evidence == pytest.approx(
        exact.log_evidence, abs=Z_LIMIT * posterior.log_evidence_se + GRID_ERROR
    )


def sampler(name, device, kernels=None, **settings):
    settings = {"num_parameter_particles": PARTICLES, "device": device, "seed": 0, "progress": False, **settings}
    return SMC2(TABLE[name](), kernels, **settings)


@pytest.mark.parametrize("name", mostly_slow(TABLE, "CountsBetweenUnevenRows", "AngleNearTheCut"))
def test_the_defaults_find_the_posterior(name, device):
    assert_exact(sampler(name, device).run(answer(name).y, times=TABLE[name].times), name)


@pytest.mark.parametrize("name", mostly_slow(TABLE, "ScaleZeroAtSomeStates"))
def test_so_they_do_if_the_oddity_first_shows_in_an_update(name, device):
    smc, y, times = sampler(name, device), answer(name).y, TABLE[name].times
    smc.run(y[:2], times=None if times is None else times[:2])
    assert_exact(smc.update(y[2:], times=None if times is None else times[2:]), name)


@pytest.mark.parametrize("name", mostly_slow(TABLE, "DyingFilters"))
def test_so_does_tempering(name, device):
    assert_exact(
        sampler(name, device, [PMMH()], schedule="tempering").run(answer(name).y, times=TABLE[name].times), name
    )


def running_errors(device):
    """The errors of the running evidence under tempering, from a first size at which most filters die."""
    name, errors = "DyingFilters", []
    for seed in range(6):
        last = sampler(name, device, [PMMH()], schedule="tempering", seed=seed).run(answer(name).y).history[-1]
        assert last.num_state_particles[0] > FIRST_SIZE
        errors.append(last.log_evidence - answer(name).log_evidence)
    return np.array(errors)


def test_the_running_evidence_is_right_when_filters_die_and_their_size_changes(device):
    errors = running_errors(device)
    assert errors.std(ddof=1) < 0.3
    assert abs(errors.mean()) < Z_LIMIT * 0.3 / math.sqrt(len(errors))


@pytest.mark.slow
def test_it_is_not_if_filters_that_die_are_exchanged(device, monkeypatch):
    monkeypatch.setattr(tempering, "_MAX_DEAD_SHARE", 1.0)
    errors = running_errors(device)
    assert errors.mean() < -Z_LIMIT * 0.3 / math.sqrt(len(errors))


@pytest.mark.parametrize("name", mostly_slow(TABLE, "ScaleZeroAtSomeStates", "NamedLag"))
def test_so_does_particle_gibbs_unless_it_is_ruled_out(name, device):
    model, y = TABLE[name](), answer(name).y
    if "particle Gibbs" in describe(model, y, times=model.times).obstacles:
        assert name in ("ScaleZeroAtLateRows", "NoNoiseInTheState", "LagLeftOutOfTheDensity", "CountsBetweenUnevenRows")
    elif name == "DyingFilters":  # with particle Gibbs first a single path gives the weights, and nearly all are 0
        smc = sampler(name, device, [PMMH(200), ParticleGibbs(20)], adaptation=Adaptation(test_alternates="always"))
        assert_exact(smc.run(y), name)
    else:
        kernels = [ParticleGibbs(20), PMMH(200)]
        assert_exact(sampler(name, device, kernels).run(y, times=model.times), name)


def test_the_paths_of_a_lag_that_the_density_leaves_out_are_possible(device):
    name = "LagLeftOutOfTheDensity"
    posterior = sampler(name, device).run(answer(name).y)
    paths = posterior.sample_states()
    assert paths.shape == (PARTICLES, LENGTH, 2)
    torch.testing.assert_close(paths[:, 1:, 1], paths[:, :-1, 0])
    assert_exact(posterior, name)
