"""`describe`, and the line that a fit logs about its filter."""

import logging

import pyro.distributions as dist
import pytest

from tests import models
from torch_smc2 import SMC2, ModelError, describe, particle_filter
from torch_smc2.engines.choice import FILTERS


class Lagged(models.Autoregression):
    def initial(self, step):
        return {"now": dist.Normal(self.drift, 1.0), "past": dist.Normal(0.0, 1.0).expand([2]).to_event(1)}

    def transition(self, x, step):
        return {"now": dist.Normal(x["now"] + x["past"][..., 1], 0.6), "past": dist.Normal(x["past"], 1.0).to_event(1)}

    def observation(self, x, step):
        return {"a": dist.Normal(x["now"], self.noise), "b": dist.Normal(x["past"][..., 0], 1.0)}


@pytest.mark.parametrize(
    ("kind", "first"), [("vector", "kalman"), ("regimes", "forward"), ("simulator", "bootstrap"), ("counts", None)]
)
def test_the_filters_listed_run_and_the_others_are_refused_for_the_reason_given(kind, first):
    model, y, _ = models.example(kind, 3)
    found = describe(model, y)
    assert found.filters == set(FILTERS) - set(found.obstacles)
    for name in FILTERS:
        if name in found.filters:
            assert particle_filter(model, y, model.point, 8, filter=name, engine="tensor").filter == name
            continue
        with pytest.raises(ModelError) as refusal:
            particle_filter(model, y, model.point, 8, filter=name, engine="tensor")
        assert found.obstacles[name] in str(refusal.value)
        assert found.obstacles[name] in str(found)
    chosen = particle_filter(model, y, model.point, 8, filter="auto", engine="tensor").filter
    assert f"{chosen:<16}yes, and the first choice" in str(found).splitlines()
    assert first in (None, chosen)


def test_it_shows_names_and_shapes():
    found = describe(Lagged(), {"b": [0.1, 0.2], "a": [1.0, 2.0]})
    assert found.parameters == {"drift": (), "noise": ()}
    assert found.states == {"now": (), "past": (2,)}
    assert [line.split(None, 1) for line in str(found).splitlines()[:3]] == [
        ["parameters", "drift, noise"],
        ["states", "now, past[2]"],
        ["observations", "a, b"],
    ]


def test_it_says_what_rules_out_particle_gibbs():
    assert "sample_transition" in describe(*models.example("simulator")).obstacles["particle Gibbs"]
    assert "particle Gibbs" not in describe(*models.example("counts")).obstacles


@pytest.mark.parametrize(("kind", "filter"), [("regimes", "forward"), ("simulator", "bootstrap")])
@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
def test_a_fit_logs_its_filter_once_and_why_it_is_the_bootstrap_filter(kind, filter, caplog):
    model, y, _ = models.example(kind, 4)
    with caplog.at_level(logging.INFO, "torch_smc2"):
        smc = SMC2(model, num_parameter_particles=50, engine="tensor", seed=0, progress=False)
        smc.run(y[:2]), smc.update(y[2:])
    [line] = [message for message in caplog.messages if message.startswith("Using the") and "filter" in message]
    assert line.startswith(f"Using the {filter} filter.")
    reasons = [reason for name, reason in describe(model, y).obstacles.items() if name in FILTERS]
    assert [reason in line for reason in reasons] == [filter == "bootstrap"] * len(reasons)
