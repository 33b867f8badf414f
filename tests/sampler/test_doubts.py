"""Ordinary files and models that would get a wrong answer in silence are refused, or warned of once."""

import io
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from pyro.ops.indexing import Vindex

from tests.model.oddities import ODD, Pair, Walk, variant
from tests.models import Regression
from tests.sampler.helpers import small
from torch_smc2 import PMMH, Adaptation, DataError, SMC2Warning, StateSpaceModel

pytestmark = pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")


def sampler(model=None):
    return small(model or Walk(), kernels=[PMMH(8)], num_parameter_particles=100)


def read_csv(*lines):
    return pd.read_csv(io.StringIO("\n".join(lines)), index_col=0)


def warnings_of(*calls):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls:
            call()
    return [str(item.message) for item in caught]


@pytest.mark.parametrize("last", ["2024-03-01", "2024-03-03"], ids=["falls", "repeats"])
def test_dates_as_text_must_rise(last):
    with pytest.raises(DataError, match=last):
        sampler().run(read_csv("day,y", "2024-03-02,0.1", "2024-03-03,0.2", f"{last},0.3"))


def test_a_named_index_that_falls_is_warned_of_and_an_unnamed_one_means_nothing():
    table = read_csv("year,y", "1873,0.1", "1872,0.2", "1871,0.3")
    with pytest.warns(SMC2Warning, match="'year' falls"):
        sampler().run(table)
    sampler().run(table.rename_axis(None))


def test_covariates_are_not_paired_by_position_against_their_dates():
    y = read_csv("day,y", "2024-03-01,0.1", "2024-03-02,0.2")
    with pytest.raises(DataError, match="2024-03-0"):
        sampler(Regression()).run(y, read_csv("day,a,b", "2024-03-02,1,2", "2024-03-01,3,4"))


def test_labels_that_contradict_the_fit_are_refused():
    frame = pd.DataFrame(np.eye(4)[:, :3], pd.date_range("2024-03-01", periods=4), ["y", "a", "b"])
    smc = sampler(Regression())
    posterior = smc.run(frame["y"][:3], frame[["a", "b"]][:3])
    with pytest.raises(DataError, match="2024-03-0"):
        posterior.forecast(2, covariates=frame[["a", "b"]][1:3])
    smc = sampler()
    smc.run(frame["y"][:3])
    with pytest.raises(DataError, match="row"):
        smc.update(frame.iloc[-1])


def test_a_stray_column_is_named_with_its_own_cure():
    frame = pd.DataFrame({"a": [0.1, 0.2], "b": [0.0, 0.3]})
    with pytest.raises(DataError, match="'id'"):
        sampler(Pair()).run(frame.assign(id=[1, 2]))
    with pytest.raises(DataError, match="'day'") as caught:
        sampler(Pair()).run(frame.assign(day=["03/01/2024", "03/02/2024"]))
    assert "to_numeric" not in str(caught.value)


def test_a_hole_in_the_dates_is_warned_of_once_and_a_weekend_is_none():
    y, smc = pd.Series(0.0, pd.date_range("2024-03-01", periods=24).delete([8, 9, 10, 18, 19])), sampler()
    (message,) = warnings_of(lambda: smc.update(y[:13]), lambda: smc.update(y[13:]))
    assert "jump from 2024-03-08 to 2024-03-12" in message
    sampler().update(pd.Series(0.0, pd.bdate_range("2024-03-18", periods=16).drop(pd.Timestamp("2024-03-29"))))


def test_a_first_lag_of_zero_is_warned_of_where_it_matters():
    def lagged(mean):
        return sampler(variant(observation=lambda self, x, step: dist.Normal(mean(step) + 0.1 * x, 1.0)))

    y = 6 + np.sin(np.arange(6) / 3)
    with pytest.warns(SMC2Warning, match="`step.previous_y` is 0 at the first row.*condition_on_first"):
        lagged(lambda step: step.previous_y).update(y)
    lagged(lambda step: step.previous_y).update(y - 6)
    lagged(lambda step: torch.where(step.t == 0, 6.0, step.previous_y)).update(y)


def test_new_observations_on_paths_that_followed_the_old_ones_name_the_cure():
    posterior = sampler(ODD["previous_y"]()).update([0.1, 0.5, -0.2])
    with pytest.warns(SMC2Warning, match=r"lose that dependence.*model\.simulate"):
        posterior.sample_observations()


def test_draws_that_overflow_are_warned_of():
    model = variant(transition=lambda self, x, step: dist.Normal(torch.where(step.t > 1, 1e30, 1.0) * x, self.sd))
    with pytest.warns(SMC2Warning, match="NaN or infinity, first in `x` at step 3"):
        model.simulate(6, seed=0)
    with pytest.warns(SMC2Warning, match="NaN or infinity, first in `x` at step 1"):
        sampler(model).update([0.1, 0.2]).forecast(4)


class Unordered(StateSpaceModel):
    """Its two regimes can swap their labels, so the posterior has two modes far apart."""

    def __init__(self):
        super().__init__()
        self.mean = PyroSample(dist.Normal(0.0, 5.0).expand([2]).to_event(1))

    def initial(self, step):
        return dist.Categorical(torch.ones(2))

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(Vindex(self.mean)[..., x], 0.3)


def test_poor_mixing_between_modes_is_not_blamed_on_a_cap_that_was_not_reached():
    kernels = [PMMH(parameter_proposal="random_walk", filter="forward")]
    smc = small(Unordered(), kernels=kernels, adaptation=Adaptation(max_moves=10_000), engine="fused")
    (message,) = [text for text in warnings_of(lambda: smc.run([-4.0, 4.0] * 3)) if "mixed poorly" in text]
    assert max(stage.moves[0] for stage in smc.posterior.history) < 10_000
    assert "ordered prior" in message
    assert "max_moves" not in message
