"""Mistakes that look right. Each must fail the very check that the right code passes in `test_invariance.py`."""

from dataclasses import replace

import pytest

from tests.engines.builds import with_patched_header
from tests.engines.factories import Maker, fused, tensor
from tests.exact import Z_LIMIT
from tests.kernels.invariance import StickyTrial, Trial
from torch_smc2 import PMMH
from torch_smc2.engines.tensor import resampling
from torch_smc2.engines.tensor.history import History
from torch_smc2.kernels.pmmh import PMMHMove
from torch_smc2.kernels.protocol import Target
from torch_smc2.kernels.switching import switch_fresh
from torch_smc2.randomness import Key


@pytest.fixture
def maker(engine_name):
    return Maker(fused if engine_name == "fused" else tensor)


@pytest.fixture
def assert_caught(record_property):
    def check(z):
        record_property("z", round(z, 1))
        assert z > Z_LIMIT

    return check


def test_ordinary_resampling_with_slot_zero_overwritten_is_caught(maker, monkeypatch, tmp_path, assert_caught):
    systematic = resampling.systematic

    def overwriting(weights, conditional):
        ancestors = systematic(weights, False)
        if conditional:
            ancestors[:, 0] = 0
        return ancestors

    monkeypatch.setattr(resampling, "systematic", overwriting)
    if maker.factory is fused:
        maker = with_patched_header(tmp_path, "resampling.h", "1 - uniform * own * scale", "uniform")
    assert_caught(StickyTrial(maker).z_of_conditional_filters(5, "traced"))


def test_backward_weights_without_the_carried_weight_are_caught(maker, monkeypatch, tmp_path, assert_caught):
    draw_path = History.draw_path

    def forgetting(self, final_weights, bound, series):
        for t, x in enumerate(self.states):
            y, step = series.at(t)
            self.log_weights[t] = bound.observation_density(y, x, step)
        return draw_path(self, final_weights, bound, series)

    monkeypatch.setattr(History, "draw_path", forgetting)
    if maker.factory is fused:
        own = "[&] { auto g = observe; Real own; g.at(row(step - 1)), g(from, from, &own, random); return own; }()"
        maker = with_patched_header(tmp_path, "filter.h", "filtered[i] + term", f"{own} + term")
    assert_caught(Trial(maker).z_of_conditional_filters(3, "backward"))


def test_different_resamplers_for_the_conditional_and_the_ordinary_filter_are_caught(maker, assert_caught):
    class Mismatched(PMMHMove):
        def enter(self, population, target, key):
            return PMMHMove.enter(replace(self, multinomial=not self.multinomial), population, target, key)

    trial = StickyTrial(maker)
    assert_caught(trial.z_of_moves(trial.pmmh(5, kind=Mismatched), repeats=2))


def test_an_old_path_mixed_with_backward_sampled_proposals_is_caught(maker, assert_caught):
    class SamplingBackward(Target):
        def filter(self, values, num_particles, key, name, path=None, **plan):
            return super().filter(values, num_particles, key, name, path=path and "backward", **plan)

    trial = StickyTrial(maker)
    trial.target = SamplingBackward(**vars(trial.target))
    assert_caught(trial.z_of_moves(trial.pmmh(5), repeats=2))


@pytest.mark.parametrize(("old", "new"), [("pmmh", "pmmh"), ("gibbs", "pmmh"), ("pmmh", "gibbs")])
def test_the_fresh_switch_is_caught(maker, old, new, assert_caught):
    trial = Trial(maker)
    tuner, entering = PMMH()._tuner(trial.example.engine.model, as_in_paper=True), new == "pmmh"

    def switch(held):
        return switch_fresh(held, tuner, 3 if entering else 5, entering, trial.target, Key(5))

    assert_caught(trial.z_of_switch(getattr(trial, old)(5), getattr(trial, new)(3), switch))
