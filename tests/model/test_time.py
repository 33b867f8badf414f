"""Real time, sub-steps, accumulators, and what comes before the first row."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.model.oddities import Walk
from tests.sampler.helpers import NAN, bits, small
from torch_smc2 import PMMH, CheckpointError, DataError, ModelError, StateSpaceModel, describe, particle_filter


class Stopwatch(StateSpaceModel):
    """Its state records what its steps said."""

    def __init__(self, **timing):
        super().__init__(**{"max_dt": 0.5, "accumulators": ["steps", "rain"], **timing})

    def initial(self, step):
        return {"now": step.time, "elapsed": 0.0, "steps": 0.0, "rain": 0.0, "noise": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        counted = {"steps": x["steps"] + 1, "rain": x["rain"] + step["rain"] * step.dt}
        return {**x, **counted, "now": step.time, "elapsed": x["elapsed"] + step.dt}

    def observation(self, x, step):
        return dist.Normal(x["noise"], 1.0)


def rain(length):
    return {"rain": 1.0 + np.arange(length)}


def readings(model, times, engine="tensor"):
    options = {"times": times, "covariates": rain(len(times)), "dtype": torch.float64, "per_step": True, "seed": 0}
    result = particle_filter(model, np.zeros(len(times)), {}, 2, engine=engine, **options)
    return {name: mean[0].tolist() for name, mean in result.filtered_mean.items()}


STOPWATCH = Stopwatch()


@pytest.mark.parametrize("engine", ["fused", "tensor"])
@settings(max_examples=10)
@given(tenths=st.lists(st.integers(1, 30), min_size=1, max_size=4))
@example(tenths=[5, 10, 15, 11])
def test_the_fewest_equal_sub_steps_fill_each_gap(engine, tenths):
    gaps = np.array([0, *tenths]) / 10
    times = 7.3 + gaps.cumsum()
    read = readings(STOPWATCH, times, engine)
    assert read["steps"] == pytest.approx([0, *(-(-count // 5) for count in tenths)])
    assert read["now"] == pytest.approx(times)
    assert read["elapsed"] == pytest.approx(gaps.cumsum())
    assert read["rain"] == pytest.approx(rain(len(gaps))["rain"] * gaps)


def test_a_thousand_sub_steps_fuse():
    assert readings(STOPWATCH, [0.0, 500.0], "fused")["steps"] == pytest.approx([0, 1000])


def test_too_many_sub_steps_are_refused_with_the_limit():
    with pytest.raises(DataError, match=r"y\[2\].*172,800 sub-steps.*10,000.*same unit"):
        readings(STOPWATCH, [0.0, 1.0, 86_401.0])


def test_the_process_can_start_before_the_first_row(engine_name):
    read = readings(Stopwatch(lead_time=1.2), [3.0, 4.0], engine_name)
    assert (read["steps"], read["now"], read["elapsed"]) == tuple(map(pytest.approx, ([3, 2], [3, 4], [1.2, 2.2])))


def test_without_max_dt_an_accumulator_holds_one_step():
    assert readings(Stopwatch(max_dt=None), [0.0, 4.0, 9.0])["steps"] == pytest.approx([0, 1, 1])


def test_dates_count_in_days_from_the_first_row():
    dates = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 13:00", "2024-04-02 01:00"]).tz_localize("Europe/Paris")
    assert readings(STOPWATCH, dates)["now"] == pytest.approx([0, 1, 2.5])


@pytest.mark.parametrize(
    ("times", "message"), [([0.0, 2.0, 1.0], r"\[2\]"), ([0.0, 1.0, 1.0], r"\[2\]"), ([0.0, NAN, 2.0], r"\[1\]")]
)
def test_times_that_do_not_rise_are_named(times, message):
    with pytest.raises(DataError, match=message):
        readings(STOPWATCH, times)


def test_an_accumulator_must_be_in_the_state():
    with pytest.raises(ModelError, match=r"'step'.*\['now', 'elapsed', 'steps'"):
        describe(Stopwatch(accumulators=["step"]), [0.0, 0.0], rain(2))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_dt", 0),
        ("max_dt", NAN),
        ("max_dt", "1"),
        ("lead_time", -1),
        ("accumulators", 3),
        ("condition_on_first", 1),
    ],
)
def test_a_bad_keyword_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Stopwatch(**{name: value})


def sampler(**settings):
    return small(Stopwatch(), kernels=[PMMH(2)], num_parameter_particles=20, **settings)


def test_times_go_on_through_updates_checkpoints_forecasts_and_simulations(tmp_path):
    straight, path = sampler(), tmp_path / "fit.pt"
    for smc in (straight, sampler(checkpoint=path)):
        smc.run([0.0, 0.1], rain(2), times=[2.0, 2.5])
    with pytest.raises(CheckpointError, match="other data"):
        sampler(checkpoint=path).run([0.0, 0.1], rain(2), times=[2.0, 2.6])
    for smc in (straight, resumed := sampler(checkpoint=path)):
        posterior = smc.update([0.2], rain(1), times=[4.0])
    assert bits(resumed) == bits(straight)
    assert posterior.sample_states()["steps"][0].tolist() == [0, 1, 3]

    ahead = posterior.forecast(2, covariates=rain(2), times=[4.25, 6.0])["x"]
    assert (ahead["steps"][0].tolist(), ahead["elapsed"][0].tolist()) == ([1, 4], [2.25, 4.0])
    simulated = Stopwatch().simulate(2, covariates=rain(2), times=[4.25, 6.0])["x"]
    assert (simulated["steps"][0].tolist(), simulated["now"][0].tolist()) == ([0, 4], [4.25, 6.0])

    for times in (None, [3.0, 5.0]):
        with pytest.raises(DataError, match="time"):
            posterior.forecast(2, covariates=rain(2), times=times)
        with pytest.raises(DataError, match="time"):
            resumed.update([0.0, 0.0], rain(2), times=times)


def test_a_forecast_of_even_rows_keeps_their_spacing():
    posterior = sampler().run(pd.Series(0.0, pd.date_range("2024-01-01", periods=3, freq="2D")), rain(3))
    assert posterior.forecast(2, covariates=rain(2))["x"]["now"][0].tolist() == [6, 8]


class Changes(Walk):
    def __init__(self):
        StateSpaceModel.__init__(self, condition_on_first=True)
        self.sd = 1.0

    def observation(self, x, step):
        return dist.Normal(step.previous_y, 1.0)


@pytest.mark.filterwarnings("error")
def test_the_first_row_can_be_taken_as_given(engine_name):
    y = [100.0, 101.0, 99.0]
    result = particle_filter(Changes(), y, {}, 2, per_step=True, engine=engine_name, seed=0)
    assert result.log_predictive[0].tolist() == pytest.approx([0, *stats.norm.logpdf([1, -2])], abs=1e-5)
    replicated = small(Changes(), kernels=[PMMH(2)]).run(y).sample_observations()
    assert (replicated[:, 0] == 100).all()
    assert float(replicated[:, 1].mean()) == pytest.approx(100, abs=5 / 200**0.5)
