"""The figures show what the posterior holds."""

import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from matplotlib.dates import date2num
from pyro.nn import PyroSample
from scipy import stats

from tests.results import format_1
from torch_smc2 import PMMH, SMC2, ParticleGibbs, Posterior, StateSpaceModel, plots, tables
from torch_smc2.models import AR1Regression, LocalLevel

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
Y = np.array([0.0, 2.0, np.nan, 5.0, 4.0, 8.0])
DATES = pd.date_range("2020-01-01", periods=6, freq="MS")


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def fit(model, y, covariates=None, kernels=None, **options):
    smc = SMC2(
        model, kernels or [PMMH(16)], num_parameter_particles=60, engine="tensor", seed=0, progress=False, **options
    )
    return smc.run(y, covariates)


def level():
    return LocalLevel(initial=dist.Normal(0.0, 2.0), level_sd=dist.HalfNormal(2.0), noise_sd=dist.HalfNormal(1.0))


@pytest.fixture(scope="module")
def dated():
    return fit(level(), pd.Series(Y, DATES, name="flow"), kernels=[PMMH(16), ParticleGibbs(3, mala_steps=1)])


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def legend(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.legends[0].texts]


def test_parameters(dated):
    figure = plots.parameters(dated)
    assert legend(figure) == ["posterior", "prior"]
    assert [axes.get_xlabel() for axes in figure.axes] == ["level_sd", "noise_sd"]
    density, edges, _ = figure.axes[0].patches[0].get_data()
    centres, prior = line(figure.axes[0], "prior").get_data()
    width = edges[1] - edges[0]
    assert edges[0] >= 0
    assert (density * centres).sum() * width == pytest.approx(float(dated.mean["level_sd"]), abs=width / 2)
    np.testing.assert_allclose(prior * width, np.diff(stats.halfnorm(scale=2).cdf(edges)), atol=4 * 0.5 / 400_000**0.5)
    assert len(plots.parameters(dated, ["noise_sd"]).axes) == 1


def test_states(dated):
    (axes,) = plots.states(dated).axes
    np.testing.assert_array_equal(line(axes, "median").get_ydata(), dated.sample_states().median(0).values)
    np.testing.assert_array_equal(line(axes, "observed").get_xydata(), np.stack([date2num(DATES), Y], -1))
    assert "observed" not in legend(plots.states(dated, show_data=False))


@pytest.mark.parametrize("steps", [1, 3])
def test_forecast_goes_on_by_the_calendar(dated, steps):
    (axes,) = plots.forecast(dated, steps, history=2).axes
    assert axes.get_ylabel() == "flow"
    assert line(axes, "observed").get_ydata().tolist() == [4, 8]
    future = pd.date_range("2020-07-01", periods=steps, freq="MS")
    np.testing.assert_array_equal(line(axes, "median").get_xydata()[:, 0], date2num(future))


def test_diagnostics(dated):
    figure = plots.diagnostics(dated)
    _, ess, moves, _ = figure.axes
    assert legend(figure) == ["PMMH", "particle Gibbs"]
    assert list(ess.lines[0].get_ydata()) == [stage.ess for stage in dated.history]
    heights = [[bar.get_height() for bar in bars] for bars in moves.containers]
    assert list(zip(*heights)) == [stage.moves for stage in dated.history]


@pytest.mark.parametrize(
    ("index", "next_place"),
    [
        (pd.period_range("2020", periods=2, freq="Y"), date2num(np.datetime64("2022-01-01"))),
        (pd.date_range("2020-01-01", periods=2, tz="Asia/Tokyo"), date2num(np.datetime64("2020-01-03"))),
        (pd.DatetimeIndex(["2020-01-01", "2020-01-02"]).date, date2num(np.datetime64("2020-01-03"))),
        (pd.to_timedelta([2, 4], unit="h"), 6),
        (pd.Index([1990, 1995]), 2000),
        (pd.Index(["a", "b"]), 2),
    ],
    ids=["periods", "zoned", "days", "durations", "numbers", "text"],
)
def test_kinds_of_index(index, next_place):
    figure = plots.forecast(fit(level(), pd.Series([0.0, 1.0], index)), 2)
    figure.draw_without_rendering()
    assert line(figure.axes[0], "median").get_xydata()[0, 0] == next_place


def test_a_tempered_fit():
    posterior = fit(level(), Y, schedule="tempering")
    assert plots.diagnostics(posterior).axes[0].get_ylabel() == "temperature"
    assert "median" in legend(plots.states(posterior))


def test_a_long_parameter_and_covariates():
    z = torch.randn(5, 6, generator=torch.Generator().manual_seed(0))
    posterior = fit(AR1Regression(6, phi=0.5, sigma=0.3, mu=2.0), Y[:2], z[:2])
    (axes,) = plots.parameters(posterior).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), posterior.quantile(0.5)["beta"])
    assert len(line(plots.forecast(posterior, 3, z[2:]).axes[0], "median").get_xdata()) == 3


def test_vector_and_discrete_states():
    class Switches(StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.chance = PyroSample(dist.Beta(2.0, 2.0).expand([2]).to_event(1))

        def initial(self, step):
            return dist.Bernoulli(self.chance).to_event(1)

        def transition(self, x, step):
            return self.initial(step)

        def observation(self, x, step):
            return dist.Normal(x, 0.5).to_event(1)

    posterior = fit(Switches(), pd.DataFrame({"north": [0, 1, 1], "south": [1, 0, 0]}))
    figure = plots.states(posterior)
    assert legend(figure) == ["state 0", "state 1"]
    assert [axes.get_ylabel() for axes in figure.axes] == ["probability of x[0]", "probability of x[1]"]
    assert [axes.get_xlabel() for axes in plots.parameters(posterior).axes] == ["chance[0]", "chance[1]"]
    assert [axes.get_ylabel() for axes in plots.forecast(posterior, 2, components=[1]).axes] == ["south"]


@pytest.fixture(scope="module")
def named():
    return Posterior.load(format_1.PATHS["particles"], format_1.Clinic())


def names(figure):
    figure.draw_without_rendering()
    return [axes.get_ylabel() for axes in figure.axes]


def test_states_are_chosen_and_shown_by_name(named):
    assert names(plots.states(named)) == ["level", "probability of regime"]
    assert names(plots.states(named, ["lags", 0])) == ["lags[0]", "lags[1]", "level"]
    figure = plots.states(named, of=lambda x: {"rate": x["level"].exp(), "busy": x["regime"] == 1})
    assert names(figure) == ["rate", "probability of busy"]
    median = named.sample_states()["level"].exp().median(0).values
    np.testing.assert_array_equal(line(figure.axes[0], "median").get_ydata(), median)
    many = plots.states(named, of=lambda x: {"a": x["lags"].repeat(1, 1, 5), "b": x["level"]})
    assert names(many) == ["a[0]", "b"]


def test_a_scenario_at_given_times_with_a_function_of_the_state(named):
    days = pd.DatetimeIndex(["2024-05-01", "2024-05-09"], tz="Europe/Paris")
    figure = plots.forecast(
        named, 2, times=days, parameters={"shock": torch.full((5,), 1e-6)}, of=lambda x: {"log": x["level"]}
    )
    assert names(figure) == ["visits", "wait", "log"]
    places, median = line(figure.axes[2], "median").get_xydata().T
    np.testing.assert_array_equal(places[-2:], date2num(days.tz_localize(None)))
    assert median[-2:] == pytest.approx(float(named.sample_states(5)["level"][:, -1].median()), abs=1e-4)


def test_predictions_and_filtered_states_show_their_tables(dated):
    table, (axes, side) = (
        tables.predictions(dated, 0.5, num_samples=200),
        plots.predictions(dated, 0.5, num_samples=200).axes,
    )
    np.testing.assert_array_equal(line(axes, "median").get_ydata(), table["median"])
    outside = table.query("observed < lower or observed > upper")["observed"]
    assert line(axes, "outside").get_ydata().tolist() == outside.tolist() != []
    np.testing.assert_array_equal(side.patches[-1].get_data()[0], np.histogram(table["pit"].dropna(), 10, (0, 1))[0])
    median = line(plots.states(dated, filtered=True).axes[0], "median").get_ydata()
    np.testing.assert_array_equal(median, tables.states(dated, filtered=True)["median"])


def test_bad_arguments(dated):
    with pytest.raises(ValueError, match="level_sd"):
        plots.parameters(dated, ["sigma"])
    with pytest.raises(ValueError, match="components"):
        plots.states(dated, [1])
    with pytest.raises(ValueError, match="steps"):
        plots.forecast(dated, 0)


def test_a_missing_matplotlib_is_named(dated, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.states(dated)


@pytest.mark.slow
def test_importing_loads_no_extras():
    code = "import sys; from torch_smc2 import models, plots, tables\n"
    code += "print({'matplotlib', 'pandas', 'arviz'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent.parent).strip() == b"set()"
