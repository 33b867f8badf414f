"""States, observations and covariates as dicts."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from pyro.nn import PyroSample
from scipy import stats

from tests import exact
from tests.model.oddities import variant
from tests.models import Seasons, Switching, repeated
from tests.sampler.helpers import NAN, bits, small
from torch_smc2 import PMMH, DataError, ModelError, Posterior, StateSpaceModel, describe, particle_filter


class Clinic(StateSpaceModel):
    """Two streams of different families, and a state that follows from the covariates, so that filters are exact."""

    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(1.0, 0.3))

    def initial(self, step):
        return {"load": step["rain"], "open": True, "day": 0, "noise": dist.Normal(0.0, 1.0).expand([2]).to_event(1)}

    def transition(self, x, step):
        return {**x, "load": x["load"] / 2 + step["rain"], "open": ~x["open"], "day": x["day"] + 1}

    def observation(self, x, step):
        return {"visits": dist.Poisson(self.rate * (1 + x["load"])), "wait": dist.Normal(x["day"] + x["open"], 0.5)}


TABLE = pd.DataFrame({"wait": [1.2, NAN, NAN, 2.5], "visits": [5, 3, NAN, NAN], "note": list("abcd")})
WEATHER = pd.DataFrame({"wind": [9.0, 8.0, 7.0, 6.0], "rain": [1.0, 0.0, 2.0, 0.0]})
INCREMENTS = [
    stats.poisson.logpmf(5, 3 * 2.0) + stats.norm.logpdf(1.2, 1, 0.5),
    stats.poisson.logpmf(3, 3 * 1.5),
    0.0,
    stats.norm.logpdf(2.5, 3, 0.5),
]
FORMS = {
    "pandas": lambda frame: frame,
    "reordered": lambda frame: frame[frame.columns[::-1]],
    "dict": lambda frame: frame.to_dict("list"),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list"), strict=False),
}


def filtered(y=TABLE, covariates=WEATHER, engine="tensor"):
    return particle_filter(Clinic(), y, {"rate": 3.0}, 4, covariates=covariates, per_step=True, engine=engine, seed=0)


def test_each_stream_has_its_own_family_and_gaps(engine_name):
    result = filtered(engine=engine_name)
    assert result.log_predictive[0].tolist() == pytest.approx(INCREMENTS, abs=1e-5)
    assert result.filtered_mean["load"][0].tolist() == pytest.approx([1.0, 0.5, 2.25, 1.125])
    assert result.filtered_mean["open"][0].tolist() == pytest.approx([1, 0, 1, 0])
    assert result.filtered_std["noise"].shape == (1, 4, 2)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_columns_are_matched_by_name(form):
    assert filtered(form(TABLE), form(WEATHER)).log_predictive[0].tolist() == pytest.approx(INCREMENTS, abs=1e-5)


@pytest.mark.parametrize(
    ("y", "covariates", "message"),
    [
        (TABLE.rename(columns={"visits": "visit"}), WEATHER, "visits"),
        (TABLE.assign(visits=[5, 3.5, 1, 1]), WEATHER, r"visits.*Poisson"),
        (TABLE[["wait", "visits"]].to_numpy(), WEATHER, "visits"),
        (TABLE, WEATHER[["wind"]], "rain"),
        (TABLE, WEATHER.to_numpy(), "rain"),
        (TABLE, None, "rain"),
        (TABLE, WEATHER.assign(rain=[1.0, NAN, 0.0, 0.0]), "rain"),
    ],
)
def test_a_bad_column_is_named(y, covariates, message):
    with pytest.raises(DataError, match=message):
        filtered(y, covariates)


def test_results_come_back_by_name_in_each_entrys_dtype(tmp_path):
    smc = small(Clinic(), kernels=[PMMH(4)], num_parameter_particles=50)
    smc.run(TABLE[:2], WEATHER[:2])
    restored = small(Clinic(), kernels=[PMMH(4)], num_parameter_particles=50)
    restored.load_state_dict(smc.state_dict())
    restored.update(TABLE[2:].to_dict("list"), {"rain": WEATHER["rain"][2:].tolist()})
    posterior = smc.update(TABLE[2:], WEATHER[2:])
    assert bits(smc) == bits(restored)

    posterior.save(tmp_path / "posterior.pt")
    ahead = Posterior.load(tmp_path / "posterior.pt", Clinic()).forecast(3, covariates={"rain": [0.0, 0.0, 1.0]})
    simulated = Clinic().simulate(3, covariates=WEATHER[:3], num_samples=50, seed=0)
    for x, length in (posterior.sample_states(), 4), (ahead["x"], 3), (simulated["x"], 3):
        assert {name: (value.shape, value.dtype) for name, value in x.items()} == {
            "load": ((50, length), torch.float32),
            "open": ((50, length), torch.bool),
            "day": ((50, length), torch.int64),
            "noise": ((50, length, 2), torch.float32),
        }
    assert ahead["x"]["day"][0].tolist() == [4, 5, 6]
    assert set(ahead["y"]) == set(simulated["y"]) == set(posterior.sample_observations()) == {"visits", "wait"}
    assert posterior.filtered_mean["day"].tolist() == pytest.approx([0, 1, 2, 3])
    assert "load, open, day, noise" in str(posterior)
    assert "noise[2]" in str(describe(Clinic(), TABLE, WEATHER))


def test_the_pyro_model_has_a_site_for_each_entry():
    with torch.random.fork_rng():
        drawn = Predictive(Seasons(), num_samples=5)(length=4)
    season = drawn["x.season"].reshape(5, 4, 2)
    assert torch.equal(season[:, 1:, 1], season[:, :-1, 0])
    assert drawn["x.level"].numel() == drawn["y"].numel() == 20


def test_every_draw_is_fresh_for_each_particle_step_and_call(engine_name):
    def draws(self, *arguments):
        first, second = (arguments[-1].sample(dist.Normal(0.0, 1.0)) for _ in range(2))
        return {"level": first + second, "season": torch.stack([first, second], -1)}

    def transition(self, x, step):
        return {**(new := draws(self, step)), "level": x["level"] + new["level"]}

    model, size = variant(Seasons, initial=draws, transition=transition), 4000
    result = particle_filter(model, [NAN] * 3, model.point, size, per_step=True, engine=engine_name, seed=0)
    error = exact.Z_LIMIT / math.sqrt(2 * size)
    assert result.filtered_std["level"][0].tolist() == pytest.approx(np.sqrt([2, 4, 6]), rel=error)


def test_a_proposal_for_one_entry_keeps_the_likelihood(engine_name):
    guided = variant(Switching, proposal=lambda self, x, y, step: {"level": dist.Normal((x["level"] + y) / 3, 0.7)})
    y, values = [0.3, 1.9, NAN, 1.1], repeated(Switching.point, 4000)
    plain = particle_filter(Switching(), y, values, 16, engine="tensor", seed=0).log_likelihood
    ours = particle_filter(guided, y, values, 16, engine=engine_name, seed=1).log_likelihood
    assert exact.worst_z(ours.exp() - plain.exp()) < exact.Z_LIMIT


def test_previous_y_is_a_dict_and_says_what_was_there(engine_name):
    def observation(self, x, step):
        mean = torch.where(step.previous_observed["a"], step.previous_y["a"], -1.0)
        return {"a": dist.Normal(mean, 1.0), "b": dist.Normal(step.previous_y["b"], 1.0)}

    y = {"b": [0.5, NAN, 1.0, 0.0], "a": [0.25, 1.0, NAN, 2.0]}
    result = particle_filter(variant(observation=observation), y, {"sd": 1.0}, 2, engine=engine_name, seed=0)
    errors = [0.25 + 1, 1.0 - 0.25, 2.0 + 1, 0.5, 1.0 - 0.5, 0.0 - 1.0]
    assert float(result.log_likelihood) == pytest.approx(stats.norm.logpdf(errors).sum(), abs=1e-4)


def changed(**entries):
    """`Seasons`, with some entries of its transition replaced by functions of `x`, or dropped for `None`."""

    def transition(self, x, step):
        new = Seasons.transition(self, x, step) | {name: make and make(x) for name, make in entries.items()}
        return {name: entry for name, entry in new.items() if entry is not None}

    return {"transition": transition}


WRONG = {
    "misspelt key": (changed(level=None, levle=lambda x: x["level"]), r"unknown \['levle'\].*leaves out \['level'\]"),
    "missing key": (changed(season=None), r"leaves out \['season'\]"),
    "misspelt read": (changed(level=lambda x: x["levle"]), "levle.*spelling"),
    "read as an attribute": (changed(level=lambda x: x.level), r'x\["level"\]'),
    "NaN entry": (changed(season=lambda x: (-1 - x["season"] ** 2).log()), r"NaN for every particle, in \['season'\]"),
    "bad scale": (changed(level=lambda x: dist.Normal(x["level"], -1.0)), "Normal of 'level' an invalid `scale`"),
    "entry shrinks": (changed(season=lambda x: x["season"][..., 1:]), r"'season'.*\(2,\).*\(1,\)"),
    "entry turns whole": (changed(level=lambda x: x["level"].long()), "'level'.*int64"),
    "entry is a list": (changed(season=lambda x: [x["level"], x["level"]]), "'season' as a list"),
    "no event shape": (changed(season=lambda x: dist.Normal(x["season"], 1.0)), "to_event"),
    "pyro.sample": (
        changed(level=lambda x: pyro.sample("level", dist.Normal(x["level"], 1.0))),
        r"step\.sample.*PyroSample",
    ),
    "no dict": ({"transition": lambda self, x, step: dist.Normal(x["level"], 1.0)}, "one value.*a dict"),
    "a name for a draw": ({"initial": lambda self, step: {"level": step.sample("level")}}, "takes a distribution"),
    "a draw in the observation": (
        {"observation": lambda self, x, step: dist.Poisson(step.sample(dist.Gamma(2.0, 2.0)))},
        "only in `initial` and `transition`",
    ),
    "a tensor for a stream": ({"observation": lambda self, x, step: {"a": x["level"]}}, "distribution for 'a'"),
    "a proposal for a copy": (
        {"proposal": lambda self, x, y, step: {"season": dist.Normal(x["season"], 1.0).to_event(1)}},
        r"'season'.*\['level'\]",
    ),
}


@pytest.mark.parametrize(("members", "message"), WRONG.values(), ids=WRONG)
def test_a_slip_names_its_entry(members, message):
    with pytest.raises(ModelError, match=message):
        describe(variant(Seasons, **members), [1, 2, 0])


def test_a_forecast_of_a_model_that_only_scores_asks_for_a_sampler():
    model = variant(
        StateSpaceModel,
        initial=lambda self, step: dist.Normal(0.0, 1.0),
        transition=lambda self, x, step: dist.Normal(x, 1.0),
        observation_log_prob=lambda self, y, x, step: -(y - x).abs(),
    )
    posterior = small(model, kernels=[PMMH(4)]).update([0.5])
    with pytest.raises(ModelError, match=r"Define sample_observation\(x, step\)"):
        posterior.forecast(1)
