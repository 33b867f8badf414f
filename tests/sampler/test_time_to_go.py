"""The time to go, on a clock that counts the work done."""

import logging

import pytest
import torch

from tests.models import Counts
from torch_smc2 import PMMH, SMC2
from torch_smc2.sampler.time_to_go import TimeToGo


@pytest.fixture(scope="module", params=[pytest.param("data", marks=pytest.mark.slow), "tempering"])
def fit(request):
    """The fit's context, and each of its states."""
    states = []
    y = Counts().simulate(400, parameters=Counts.point, seed=0)["y"][0]
    smc = SMC2(Counts(), [PMMH()], num_parameter_particles=100, schedule=request.param, seed=0, progress=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TimeToGo, "note", lambda _, state, elapsed: states.append(state))
        smc.run(y)
    return smc._snapshot.context, states


def follow(fit, seconds):
    """Replay a fit as if it took so many seconds, and list the total times that are predicted."""
    context, states = fit
    time_to_go, predicted = TimeToGo(context.engine, context.tuners, True, False), []
    for state in states:
        time_to_go.note(state, elapsed := seconds * state.filter_cost / states[-1].filter_cost)
        if (left := time_to_go.left(elapsed)) is not None:
            predicted.append(elapsed + left)
    return torch.tensor(predicted)


def test_the_prediction_is_good_to_a_factor_of_two(fit):
    predicted = follow(fit, 100)
    assert 50 < predicted.median() < 200


@pytest.mark.parametrize(("seconds", "reports"), [(600, 0), (100_000, 1)])
def test_a_fit_of_hours_says_so_once_and_why(fit, seconds, reports, caplog):
    with caplog.at_level(logging.WARNING, "torch_smc2"):
        follow(fit, seconds)
    assert len(caplog.messages) == reports
    assert all("more hours" in text and "bootstrap filter with" in text for text in caplog.messages)
