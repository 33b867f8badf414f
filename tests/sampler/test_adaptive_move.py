"""What a stage does, as its record shows."""

import math
from itertools import pairwise

import pytest

from tests.models import Autoregression
from tests.sampler.helpers import PARTICLE_DEFAULTS
from tests.sampler.quadrature import Y
from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs, SMC2Warning
from torch_smc2.engines.fused import FusedEngine

KERNELS = [PMMH(30, parameter_proposal="random_walk"), ParticleGibbs(5)]


def fit(kernels=KERNELS, y=Y, model=None, **settings):
    settings = {"num_parameter_particles": 400, "seed": 0, "progress": False, **settings}
    return SMC2(model or Autoregression(), kernels, **settings).run(y)


@pytest.mark.parametrize("make", [Adaptation, Adaptation.paper])
def test_always_tries_every_kernel_and_the_best_score_wins(make):
    for stage in fit(adaptation=make(test_alternates="always", test_moves=3)).history:
        assert min(stage.moves) >= 3
        assert stage.scores[stage.best] == max(stage.scores)
        assert all(0 < rate <= 1 for rate in stage.acceptance)


@pytest.mark.parametrize("make", [Adaptation, Adaptation.paper])
def test_never_leaves_the_alternates_untried(make):
    for stage in fit(adaptation=make(test_alternates="never")).history:
        assert (stage.best, stage.moves[1]) == (0, 0)
        assert math.isnan(stage.scores[1])
        assert math.isnan(stage.acceptance[1])


def test_the_papers_lag_is_the_ratio_of_the_scores():
    history = fit([ParticleGibbs(5), PMMH(15)], adaptation=Adaptation.paper(ess_threshold=0.97, max_moves=12)).history
    tried = [index for index, stage in enumerate(history) if stage.moves[1]]
    assert tried[:5] == [0, 1, 2, 3, 4]
    assert 5 < len(tried) < len(history)
    for earlier, later in pairwise(tried[4:]):
        assert later - earlier == max(math.ceil(history[earlier].scores[0] / history[earlier].scores[1]), 1)


def test_a_costly_kernel_that_is_behind_takes_little_of_the_work():
    history = fit([PMMH(20), PMMH(5000)], adaptation=Adaptation(ess_threshold=0.9)).history
    assert all(stage.best == 0 for stage in history)
    assert 5000 * sum(stage.moves[1] for stage in history) < 2 * 20 * sum(stage.moves[0] for stage in history)


def test_a_useless_first_kernel_is_overtaken():
    history = fit([PMMH(1, parameter_proposal="random_walk"), ParticleGibbs(10)]).history
    assert history[-1].best == 1


def test_a_stage_moves_until_its_target_and_more_for_a_higher_one():
    short, long = (fit(adaptation=Adaptation(jump_target=target)).history for target in (0.5, 3))
    assert all(stage.travel >= 0.5 for stage in short)
    assert all(stage.travel >= 3 for stage in long)
    assert sum(sum(stage.moves) for stage in short) < sum(sum(stage.moves) for stage in long)


@pytest.mark.parametrize("make", [Adaptation, Adaptation.paper])
def test_the_cap_on_moves_holds_and_warns_once(make):
    with pytest.warns(SMC2Warning, match="mixed poorly") as caught:
        history = fit([PMMH(1, parameter_proposal="random_walk")], adaptation=make(max_moves=2)).history
    assert all(stage.moves == (2,) for stage in history)
    assert sum("mixed poorly" in str(warning.message) for warning in caught) == 1


def test_tempering_halves_the_ess_at_each_stage():
    history = fit([ParticleGibbs(5)], schedule="tempering").history
    assert all(earlier.temperature < later.temperature for earlier, later in pairwise(history))
    assert [stage.ess for stage in history[:-1]] == pytest.approx([200] * (len(history) - 1), rel=1e-6)
    assert history[-1].temperature == 1


@pytest.mark.parametrize("schedule", ["data", "tempering"])
def test_the_automatic_size_follows_the_noise(schedule):
    def last_size(noise):
        model = Autoregression()
        model.noise = noise
        return fit([PMMH()], Y.nan_to_num(3.0) / 3, model, schedule=schedule).history[-1].num_state_particles[0]

    assert last_size(0.02) > 3 * last_size(2.0)


def test_the_automatic_size_stops_at_its_cap_with_a_warning(monkeypatch):
    monkeypatch.setattr("torch_smc2.tuning.num_particles.MAX_SIZE", 8)
    model = Autoregression()
    model.noise = 0.05
    with pytest.warns(SMC2Warning) as caught:
        history = fit([PMMH()], model=model, adaptation=Adaptation(max_moves=10)).history
    assert {stage.num_state_particles for stage in history} == {(8,)}
    assert sum("cap of 8" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    "settings",
    [
        {"kernels": PARTICLE_DEFAULTS},
        {"adaptation": Adaptation.paper(max_moves=20)},
        {"kernels": [PMMH()], "schedule": "tempering"},
        {"kernels": KERNELS[::-1], "schedule": "tempering", "adaptation": Adaptation.paper(max_moves=20)},
    ],
)
def test_the_filter_cost_counts_every_filter_but_those_of_the_evidence(settings, monkeypatch):
    counts = []
    for kind in FusedEngine.filters.values():

        def counting(self, values, plan, key, run=kind.run):
            counts.append(len(values) * plan.num_particles * plan.length)
            return run(self, values, plan, key)

        monkeypatch.setattr(kind, "run", counting)
    by_stage = []
    posterior = fit(**settings, engine="fused", callback=lambda _: by_stage.append(sum(counts)))
    assert posterior.filter_cost == by_stage[-1] < sum(counts)
