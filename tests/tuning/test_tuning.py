import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.engines.factories import build, tensor
from tests.exact import Z_LIMIT, worst_z
from tests.models import Autoregression
from torch_smc2 import PMMH
from torch_smc2.engines.metropolis import MoveStatistics
from torch_smc2.randomness import Key
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.autocorrelation import Autocorrelation
from torch_smc2.tuning.mixture import fit_mixture
from torch_smc2.tuning.moments import Moments, curvature
from torch_smc2.tuning.summary import PopulationSummary
from torch_smc2.weights import systematic_ancestors

CPU = torch.device("cpu")
UNIT = torch.eye(2).double()


def normal(seed, *shape):
    return Key(seed).normal(*shape, device=CPU)


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=5), st.floats(-0.99, 0.99), st.integers(0, 1000))
def test_whitening_holds_for_any_scales_and_correlation(log_scales, correlation, seed):
    noise = normal(seed, 200, len(log_scales))
    position = (noise * math.sqrt(1 - correlation**2) + correlation * noise[:, :1]) * 10 ** torch.tensor(
        log_scales
    ).double()
    unit = torch.eye(len(log_scales)).double()
    moments = Moments.fit(position, None, unit)
    white = (position - moments.mean) @ moments.whitener.T
    torch.testing.assert_close(white.T @ white / 200, unit, atol=1e-6, rtol=0)


@pytest.mark.parametrize("distinct", [1, 2])
def test_a_collapsed_population_falls_back_on_a_wider_covariance(distinct):
    position = normal(0, distinct, 2).repeat(50, 1)
    assert torch.linalg.eigvalsh(Moments.fit(position, None, UNIT).covariance).min() > 0.99


def test_curvature_is_the_precision_of_a_normal_despite_outliers():
    precision = torch.tensor([[400.0, -150.0], [-150.0, 100.0]]).double()
    gradient = normal(0, 20_000, 2) @ torch.linalg.cholesky(precision).T
    gradient[:20] *= 1e6
    found = curvature(gradient, Moments.from_moments(UNIT[0], UNIT))
    torch.testing.assert_close(found, precision, rtol=0.1, atol=0)


def two_modes(seed, count):
    return normal(seed, count, 2) + 30 * normal(seed + 1, count, 1).sign() * UNIT[0]


def test_a_mixture_draws_what_its_density_says():
    mixture = fit_mixture(two_modes(0, 1000), UNIT)
    draws = mixture.draw(100_000, Key(2))
    log_target = torch.distributions.Normal(30 * UNIT[0], 1.0).log_prob(draws).sum(-1)
    assert worst_z((log_target - mixture.log_density(draws)).exp(), 1.0) < Z_LIMIT


def test_a_mixture_follows_separate_modes():
    draws = fit_mixture(two_modes(0, 1000), UNIT).draw(10_000, Key(2))[:, 0]
    assert min(((draws - centre).abs() < 4).double().mean() for centre in (-30, 30)) > 0.35


def test_each_half_draws_from_a_fit_to_the_other():
    position = torch.cat([normal(0, 50, 2), 100 + normal(1, 50, 2)])
    summary = PopulationSummary(Moments.fit(position, None, UNIT), position, slice(40, 70), 1.0, lambda: position)
    assert [(count, round(float(fit.centres[0, 0]), -2)) for count, fit in summary.mixtures] == [(10, 100), (20, 0)]


@pytest.mark.parametrize("correlation", [0.95, 0.6, 0.3])
def test_travel_is_that_of_the_slowest_direction(correlation):
    start, noise = normal(0, 50_000, 2), normal(1, 50_000, 2)
    kept = torch.tensor([correlation, 0.0])
    end = kept * start + (1 - kept**2).sqrt() * noise
    travel = Autocorrelation(Moments.fit(start, None, UNIT), start).travel(start, end)
    assert travel == pytest.approx(-2 * math.log(correlation), rel=0.1)


def test_drift_is_a_shift_or_a_widening_of_the_whole():
    start, end = normal(0, 1000, 2), normal(1, 1000, 2)
    autocorrelation = Autocorrelation(Moments.fit(start, None, UNIT), start)
    assert [autocorrelation.drifted(start, moved) for moved in (end, end + UNIT[0], 2 * end)] == [False, True, True]


@pytest.mark.parametrize(("independent_jump", "share"), [(0.001, 0.05), (10.0, 0.9)])
def test_the_automatic_proposal_leans_to_the_kind_that_jumps_further(independent_jump, share):
    tuner = PMMH()._tuner(build(tensor, Autoregression(), [0.0]).model, as_in_paper=False)
    statistics = MoveStatistics(0.1, walks=0.5, walk_acceptance=0.05, walk_jump=0.25, jump=0.25 + independent_jump / 2)
    assert tuner.adapted(tuner.initial(), list(statistics)).independent_share == share


def test_the_variance_of_estimates_is_recovered_and_dead_filters_count_as_noisy():
    assert num_particles.variance_of(3 * normal(0, 40_000)) == pytest.approx(9, rel=0.05)
    assert num_particles.variance_of(torch.full((8,), -math.inf)) > 10


@given(st.integers(1, 10**5), st.floats(0, 1e9), st.integers(8, 10**4))
def test_a_size_stays_under_its_cap_and_near_what_is_wanted(current, wanted, cap):
    size = num_particles.follow(current, wanted, num_particles.MIN_SIZE, cap)
    assert size <= cap
    assert 1 / 1.4 < size / min(max(wanted, num_particles.MIN_SIZE), cap) < 1.4


@given(
    st.lists(st.floats(0, 1), min_size=1, max_size=30).filter(lambda w: sum(w) > 1e-3),
    st.integers(1, 50),
    st.floats(0, 0.999),
)
def test_systematic_resampling_gives_each_its_share_to_within_one(weights, count, offset):
    weights = torch.tensor(weights).double()
    children = torch.bincount(systematic_ancestors(weights, count, torch.tensor(offset)), minlength=len(weights))
    assert ((children - count * weights / weights.sum()).abs() < 1 + 1e-6).all()
    assert not children[weights == 0].any()
