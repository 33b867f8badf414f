"""Data in any form give one fit; bad data, collapses and poor fits are reported."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.model.oddities import ODD, Pair, variant
from tests.models import Counts, Leverage, Regression
from tests.sampler.helpers import NAN, Bounded, Conjugate, Y, bits, small
from torch_smc2 import PMMH, Adaptation, CollapseError, DataError, ParticleGibbs, SMC2Warning

FORMS = {
    "list": lambda y: y.tolist(),
    "none": lambda y: np.where(np.isnan(y), None, y).tolist(),
    "tensor": lambda y: torch.tensor(y, dtype=torch.float32, requires_grad=True),
    "masked": lambda y: np.ma.masked_array(np.nan_to_num(y, nan=-999), np.isnan(y)),
    "fortran": np.asfortranarray,
    "big-endian": lambda y: y.astype(">f4"),
    "pandas": lambda y: pd.DataFrame(y, pd.date_range("2024", periods=len(y))),
    "nullable": lambda y: pd.DataFrame(y).astype("Float64"),
    "polars": lambda y: pl.DataFrame(y, orient="row").fill_nan(None),
}
VALUES = st.sampled_from([-0.5, 0.0, 0.25, 1.0, NAN])


@settings(max_examples=20)
@given(
    form=st.sampled_from(list(FORMS)),
    rows=st.lists(st.tuples(VALUES, VALUES), min_size=1, max_size=3),
    width=st.sampled_from([1, 2]),
)
def test_every_form_of_the_data_gives_the_same_bits(form, rows, width):
    y = np.array(rows)[:, :width]
    plain, other = (small(Pair() if width == 2 else Conjugate(), kernels=[PMMH(4)]) for _ in range(2))
    plain.update(y.squeeze(1) if width == 1 else y)
    other.update(FORMS[form](y))
    assert bits(plain) == bits(other)


DATED = pd.Series([1.0, 2.5], pd.to_datetime(["2024-03-01", "2024-03-02"]))
BAD = {
    "empty": (Conjugate, [], None, "empty|no observations"),
    "dict": (Conjugate, {"y": [1.0]}, None, "dict"),
    "infinite": (Conjugate, [1.0, -np.inf], None, r"y\[1\]"),
    "text": (Conjugate, pd.DataFrame({"flow": ["1,5"]}), None, "flow"),
    "falling dates": (Conjugate, DATED[::-1], None, "2024-03-01"),
    "two columns": (Conjugate, np.ones((5, 2)), None, "single column"),
    "transposed": (Pair, np.ones((2, 5)), None, "transpose"),
    "one column": (Pair, np.ones(5), None, "shape"),
    "fraction": (Counts, DATED, None, r"y\[1\] \(2024-03-02\).*Poisson"),
    "no such category": (ODD["categorical"], [0, 3], None, r"y\[1\]"),
    "gap": (Leverage, [0.1, NAN, 0.2], None, r"y\[1\].*previous_y"),
    "part of a multinomial": (ODD["multinomial"], [[4, 5], [NAN, 2]], None, r"y\[1, 0\]"),
    "no covariates": (Regression, [1.0], None, "covariates"),
    "few rows": (Regression, [1.0, 2.0], np.ones((1, 2)), "covariates"),
    "few columns": (Regression, [1.0, 2.0], np.ones((2, 1)), "covariates"),
    "many columns": (Regression, [1.0, 2.0], np.ones((2, 3)), "covariates"),
    "missing covariate": (Regression, [1.0], [[1.0, NAN]], r"covariates\[0, 1\]"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_data_are_named(name):
    make, y, covariates, message = BAD[name]
    with pytest.raises(DataError, match=message):
        small(make()).run(y, covariates)


def test_a_value_that_only_some_particles_could_give_is_no_data_error():
    model = variant(observation=lambda self, x, step: dist.Binomial((3 * x.exp()).round(), 0.9))
    assert small(model).update([6.0]).num_observations == 1


@pytest.mark.parametrize("place", [0, 3])
def test_a_collapse_keeps_the_observations_before_it(place, engine_name, device):
    smc = small(Bounded(), engine=engine_name, device=device, kernels=[PMMH(8)])
    with pytest.raises(CollapseError, match=rf"y\[{place}\] = 500"):
        smc.run([*Y[:place].tolist(), 500.0, 1.0])
    assert smc.posterior.num_observations == place
    assert "log evidence" in str(smc.posterior)
    assert smc.posterior.forecast(1)["y"].isfinite().all()
    assert smc.posterior.expected_log_joint().isfinite()

    restored = small(Bounded(), engine=engine_name, device=device, kernels=[PMMH(8)])
    restored.load_state_dict(smc.state_dict())
    for sampler in (smc, restored):
        assert sampler.update([NAN, 1.0]).log_predictive[place] == pytest.approx(0, abs=1e-6)
        assert sampler.posterior.num_observations == place + 2
    assert bits(smc) == bits(restored)


def test_a_collapse_in_an_update_changes_nothing():
    hit, spared = small(Bounded()), small(Bounded())
    for smc in (hit, spared):
        smc.update(Y[:2])
    with pytest.raises(CollapseError):
        hit.update([500.0])
    assert bits(hit) == bits(spared)


@pytest.mark.parametrize("kernel", [PMMH(8), ParticleGibbs(4, mala_steps=1)])
def test_tempering_names_the_impossible_observation_and_can_start_again(kernel):
    smc, fresh = (small(Bounded(), kernels=[kernel], schedule="tempering") for _ in range(2))
    with pytest.raises(CollapseError, match=r"y\[1\]"):
        smc.run([0.5, 500.0, 1.0])
    assert smc.posterior.num_observations == 0
    for sampler in (smc, fresh):
        sampler.update([0.5, NAN, 1.0])
    assert bits(smc) == bits(fresh)


def test_states_that_turn_nan_only_cost_their_particles():
    model = variant(Conjugate, transition=lambda self, x, step: dist.Normal((self.theta + 1).log(), 1.0))
    posterior = small(model).run(Y[:3] - 2)
    assert posterior.particles["theta"].min() > -1
    assert posterior.filtered_mean.isfinite().all()
    assert posterior.sample_states().isfinite().all()


def messages(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    assert all(item.category is SMC2Warning and item.filename == __file__ for item in caught)
    return [str(item.message) for item in caught]


def test_a_sound_fit_has_no_warning():
    assert messages(lambda: small().run(Y)) == []


def test_a_near_collapse_warns_once_also_over_updates_and_a_reload():
    def fit():
        first, second = small(kernels=[PMMH(8)]), small(kernels=[PMMH(8)])
        first.update([0.1, 40.0])
        second.load_state_dict(first.state_dict())
        assert second.update([-80.0]).history[-1].ess < 5

    (message,) = [text for text in messages(fit) if "collapsed" in text]
    assert "y[1]" in message


def test_poor_mixing_warns_once():
    smc = small(kernels=[PMMH(1, parameter_proposal="random_walk")], adaptation=Adaptation(max_moves=1))
    (message,) = [text for text in messages(lambda: smc.run(Y)) if "mixed poorly at" in text]
    assert len(smc.posterior.history) > 1
    assert "max_moves" in message


def test_the_cap_on_state_particles_warns_once(monkeypatch):
    monkeypatch.setattr("torch_smc2.tuning.num_particles.size_cap", lambda *_: 16)
    model = variant(Conjugate, observation=lambda self, x, step: dist.Normal(x, 0.02))
    smc = small(model, kernels=[PMMH()], adaptation=Adaptation(max_moves=2))
    (message,) = [text for text in messages(lambda: smc.run(Y - 2)) if "cap of 16" in text]
    assert "proposal" in message


def test_updates_that_outgrow_float32_warn_once():
    def fit():
        smc = small(variant(observation=lambda self, x, step: dist.Normal(x, 1e8)))
        for y in (1.0, 3e7, 4e7):
            smc.update([y])

    (message,) = messages(fit)
    assert "float64" in message
