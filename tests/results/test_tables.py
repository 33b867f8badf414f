"""Tables against closed forms."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from tests import exact
from tests.model.oddities import variant
from tests.models import TwoRegimes
from tests.results import format_1
from tests.sampler.helpers import NAN, Conjugate, Y, conjugate_answer, small
from torch_smc2 import PMMH, DataError, Posterior, tables

P = 4000
# For a quantity with a standard deviation of 1. Weights and resampling leave fewer independent draws than particles.
ERROR = exact.Z_LIMIT / math.sqrt(P / 4)
SEEN = np.arange(len(Y))
# The mean and variance of theta before each row.
THETA = (Y.cumsum(0) - Y).numpy() / (SEEN + 2), 2 / (SEEN + 2)


@pytest.fixture(scope="module", params=["bootstrap", "kalman"])
def posterior(request, device):
    return small(num_parameter_particles=P, kernels=[PMMH(8, filter=request.param)], device=device).update(Y)


def assert_normal(table, mean, variance, prob=0.9):
    law = stats.norm(mean, np.sqrt(variance))
    expected = [law.mean(), law.std(), law.ppf(0.5 - prob / 2), law.median(), law.ppf(0.5 + prob / 2)]
    errors = (
        table[["mean", "std", "lower", "median", "upper"]].to_numpy().T - np.reshape(expected, (5, -1))
    ) / law.std()
    assert (abs(errors).max(1) < ERROR * np.array([1, 0.71, 2.1, 1.25, 2.1])).all()


def test_parameters_states_and_forecasts(posterior):
    mean, std, _ = conjugate_answer(Y)
    assert_normal(tables.parameters(posterior, 0.5), mean, std**2, 0.5)
    assert_normal(tables.states(posterior), (mean + Y) / 2, np.full(len(Y), 0.5 + std**2 / 4))
    assert_normal(tables.forecast(posterior, 1), [mean, mean], std**2 + np.array([2, 1]))


def test_a_filtered_function_of_the_state_has_seen_no_later_row(posterior):
    table = tables.states(posterior, filtered=True, of=lambda x: {"twice": 2 * x}, num_samples=P)
    assert_normal(table, Y.numpy().cumsum() / (SEEN + 3) + Y.numpy(), 2 + 2 / (SEEN + 3))


def test_a_function_gets_the_parameters_that_belong_to_each_state(posterior):
    def noise(x, parameters):
        return {"noise": x - parameters["theta"], "theta": parameters["theta"]}

    mean, std, _ = conjugate_answer(Y)
    smoothed, filtered = (tables.states(posterior, filtered=it, of=noise, num_samples=P) for it in (False, True))
    assert_normal(smoothed[: len(Y)], (Y - mean) / 2, np.full(len(Y), 0.5 + std**2 / 4))
    assert_normal(filtered[: len(Y)], (Y.numpy() - Y.numpy().cumsum() / (SEEN + 3)) / 2, 0.5 + 0.5 / (SEEN + 3))
    assert_normal(filtered[len(Y) :], Y.numpy().cumsum() / (SEEN + 3), 2 / (SEEN + 3))
    ahead = tables.forecast(posterior, 1, of=noise, parameters={"theta": torch.linspace(-50, 50, P)}, seed=1)
    assert_normal(ahead[1:2], 0, 1)


def test_predictions_integrate_over_what_was_known_then(posterior):
    table = tables.predictions(posterior, 0.98, num_samples=P)
    assert_normal(table, THETA[0], THETA[1] + 2, 0.98)
    np.testing.assert_allclose(table["pit"], stats.norm(THETA[0], np.sqrt(THETA[1] + 2)).cdf(Y), atol=0.02)
    # The 1% point of 4,000 plain draws would err by 0.0016.
    level = stats.norm(THETA[0], np.sqrt(THETA[1] + 2)).cdf(table["lower"])
    assert np.sqrt(np.mean((level - 0.01) ** 2)) < 0.0013


@pytest.mark.parametrize("simulated", [False, True])
def test_the_quantile_of_a_count_is_randomised(simulated):
    sampler = {"sample_observation": lambda self, x, step: dist.Poisson(2 + 0 * x).sample()} if simulated else {}
    model = variant(Conjugate, observation=lambda self, x, step: dist.Poisson(2 + 0 * x), theta=0.0, **sampler)
    posterior = small(model, kernels=[PMMH(2)], num_parameter_particles=8).update([NAN] + [1.0] * 40)
    table = tables.predictions(posterior, num_samples=200)
    assert (table[["lower", "median"]] == [0, 2]).all(axis=None)
    assert table["pit"].isna().tolist() == table["observed"].isna().tolist() == [True] + [False] * 40
    below, at = stats.poisson(2).cdf([0, 1])
    assert stats.kstest(table["pit"][1:], stats.uniform(below, at - below).cdf).pvalue > 1e-4


@pytest.mark.parametrize("filter", ["bootstrap", "forward"])
def test_a_label_is_shown_as_probabilities(filter):
    model, y = variant(TwoRegimes, **TwoRegimes.point), torch.tensor([0.1, 1.0, 1.9, NAN, 0.2])
    posterior = small(model, kernels=[PMMH(32, filter=filter)], num_parameter_particles=P).run(y)
    for filtered, answer in [(True, exact.filtered), (False, exact.smoothed)]:
        table = tables.states(posterior, filtered=filtered).pivot(index="time", columns="name", values="mean")
        np.testing.assert_allclose(table["x == 1"], answer(model, y).mean, atol=ERROR / 2)
        np.testing.assert_allclose(table["x == 0"], 1 - table["x == 1"])


def test_names_and_dates():
    posterior = Posterior.load(format_1.PATHS["particles"], format_1.Clinic())
    states = tables.states(posterior)
    assert states["name"].unique().tolist() == ["level", "lags[0]", "lags[1]", "regime == 0", "regime == 1"]
    assert states["time"].tolist() == list(format_1.DAYS) * 5
    later = format_1.DAYS[-1:] + pd.Timedelta(days=9)
    ahead = tables.forecast(posterior, 1, times=later, of=lambda x: {"visits": x["level"].exp()})
    assert ahead[["time", "name"]].to_numpy().tolist() == [[later[0], name] for name in ("visits", "wait", "x.visits")]
    table = tables.predictions(posterior, num_samples=50).pivot(index="time", columns="name", values="observed")
    np.testing.assert_array_equal(table, format_1.Y)


def test_calibration_is_a_binomial_test():
    table = pd.DataFrame({"name": "y", "pit": [NAN, *np.linspace(0.001, 0.6, 200)]})
    for row in tables.calibration(table, [0.01, 0.5]).itertuples():
        assert (row.count, row.below) == (200, (table["pit"] < row.level).sum())
        assert row.p_value == pytest.approx(stats.binomtest(row.below, 200, row.level).pvalue)


def test_fits_are_compared_on_the_same_data_only():
    def fit(theta, y=Y[:2]):
        return small(variant(Conjugate, theta=theta), kernels=[PMMH(filter="kalman")], num_parameter_particles=8).run(y)

    table = tables.compare({"low": fit(1.0), "high": fit(2.0)})
    evidence = [stats.norm(theta, math.sqrt(2)).logpdf(Y[:2]).sum() for theta in (2, 1)]
    assert table.index.tolist() == ["high", "low"]
    np.testing.assert_allclose(table["probability"], np.exp(evidence) / np.exp(evidence).sum(), 1e-5)
    for other, cause in [(Y[:3], "2 x 1 and 3 x 1"), ([1.6, 2.8], r"y\[1\]")]:
        with pytest.raises(DataError, match=cause):
            tables.compare({"a": fit(1.0), "b": fit(1.0, other)})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda posterior: tables.parameters(posterior, 90), "prob"),
        (lambda posterior: tables.states(small()), "Pass a Posterior"),
        (lambda posterior: tables.states(posterior, of=lambda x: {"first": x[0]}), "'first'"),
        (lambda posterior: tables.states(posterior, of="x"), "function"),
        (lambda posterior: tables.compare([posterior]), "dict"),
        (lambda posterior: tables.calibration(posterior), "tables.predictions"),
        (lambda posterior: tables.predictions(small(schedule="tempering").run(Y[:1])), 'schedule="data"'),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(Posterior.load(format_1.PATHS["exact"], format_1.Level()))
