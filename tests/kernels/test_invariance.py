"""Each kernel, and each switch between two, leaves the posterior invariant with very few state particles."""

from dataclasses import replace

import pytest
import torch

from tests.engines.cases import Case, assert_identical, surprising
from tests.engines.factories import Maker, tensor
from tests.engines.unfused import UnfusedPrior
from tests.exact import Z_LIMIT
from tests.kernels.invariance import StickyTrial, Trial
from torch_smc2.engines.tensor import noncentred
from torch_smc2.model.path_density import replay_path, state_log_density
from torch_smc2.randomness import Key

# A guided filter uses its proposal at the first of the two temperatures, and the transition at the second.
TARGETS = [("scalar", 1.0, 3), ("scalar", 0.4, 5), ("guided", 1.0, 4), ("guided", 0.7, 3), ("guided", 0.4, 4)]
OTHER_STATES = [("vector", 1.0, 4), ("regimes", 1.0, 5)]


@pytest.mark.parametrize("path", ["traced", "backward"])
@pytest.mark.parametrize(("kind", "temperature", "size"), [*TARGETS, ("scalar", 1.0, 5), *OTHER_STATES])
@pytest.mark.slow_cases("tensor-vector", "tensor-regimes")
def test_a_conditional_filter_is_invariant(make_engine, kind, temperature, size, path):
    assert Trial(make_engine, kind, temperature).z_of_conditional_filters(size, path) < Z_LIMIT


@pytest.mark.parametrize("path", ["traced", "backward"])
def test_a_conditional_filter_with_multinomial_resampling_is_invariant(make_engine, path):
    assert Trial(make_engine).z_of_conditional_filters(4, path, multinomial=True) < Z_LIMIT


@pytest.mark.parametrize("path", ["traced", "backward"])
def test_a_conditional_filter_of_many_particles_is_invariant(make_engine, path):
    assert Trial(make_engine).z_of_conditional_filters(37, path, repeats=1) < Z_LIMIT


@pytest.mark.parametrize(("size", "path"), [(3, "traced"), (5, "traced"), (3, "backward")])
@pytest.mark.slow_cases("tensor-5", "tensor-3-traced", "tensor")
def test_a_conditional_filter_keeps_the_chance_of_each_path_of_a_sticky_chain(make_engine, size, path):
    assert StickyTrial(make_engine).z_of_conditional_filters(size, path) < Z_LIMIT


@pytest.mark.parametrize("multinomial", [False, True], ids=["systematic", "multinomial"])
@pytest.mark.slow_cases("tensor")
def test_pmmh_keeps_the_chance_of_each_path_of_a_sticky_chain(make_engine, multinomial):
    trial = StickyTrial(make_engine)
    assert trial.z_of_moves(trial.pmmh(5, multinomial), repeats=2) < Z_LIMIT


def z_of_mala(trial, **settings):
    plan = replace(trial.langevin(**settings), steps=4)
    moved = trial.example.engine.langevin(trial.start.position, trial.start.path, plan, Key.from_seed(2))
    return trial.z(replace(trial.start, position=moved.position))


@pytest.mark.parametrize(
    ("kind", "temperature", "settings"),
    [
        ("scalar", 1.0, {}),
        ("scalar", 0.4, {"blocks": 1}),
        ("scalar", 1.0, {"blocks": 1, "step": 2.0, "jitter": 2.5}),  # long enough for the drift to be capped
        ("vector", 1.0, {"jitter": 1.0}),
        ("regimes", 1.0, {"blocks": 1}),
    ],
)
def test_mala_is_invariant(make_engine, kind, temperature, settings):
    assert z_of_mala(Trial(make_engine, kind, temperature), **settings) < Z_LIMIT


def z_of_noncentred_walk(trial):
    """Also checks that the noise is what stays: the path must move wherever the parameters of the state do."""
    engine, start = trial.example.engine, trial.start
    assert engine.compile_noncentred() == (engine.name == "fused")
    plan = replace(trial.langevin(blocks=1, step=0.5, jitter=1.0), steps=4)
    moved, path = engine.noncentred(start.position, start.path, plan, Key.from_seed(2))
    assert torch.equal((moved.position != start.position).any(1), (path != start.path).flatten(1).any(1))
    return trial.z(replace(start, position=moved.position, path=path))


@pytest.mark.parametrize(("kind", "temperature"), [("scalar", 1.0), ("scalar", 0.4), ("vector", 1.0)])
def test_a_noncentred_walk_is_invariant(make_engine, kind, temperature):
    assert z_of_noncentred_walk(Trial(make_engine, kind, temperature)) < Z_LIMIT


def test_a_noncentred_walk_without_its_jacobian_is_not(monkeypatch):
    def scoring_the_path(bound, held, series, **form):
        result, _ = replay_path(bound, held, series, **form)
        return result, state_log_density(bound, result if "from_noise" in form else held, series)

    monkeypatch.setattr(noncentred, "replay_path", scoring_the_path)
    assert z_of_noncentred_walk(Trial(Maker(tensor), "vector")) > Z_LIMIT


def test_mala_is_invariant_with_a_prior_that_does_not_fuse(make_engine):
    model, y = UnfusedPrior(), surprising("scalar")
    assert z_of_mala(Trial(make_engine, example=Case(model, y, make_engine(model, y)))) < Z_LIMIT


@pytest.mark.parametrize(("kind", "temperature", "size"), TARGETS + OTHER_STATES)
@pytest.mark.slow_cases("tensor-vector", "tensor-regimes")
def test_particle_gibbs_is_invariant(make_engine, kind, temperature, size):
    trial = Trial(make_engine, kind, temperature)
    assert trial.z_of_moves(trial.gibbs(size)) < Z_LIMIT


@pytest.mark.parametrize(
    ("independent_share", "multinomial"), [(0.0, False), (0.0, True), (1.0, False), (0.5, False)], ids=str
)
def test_pmmh_is_invariant_with_each_proposal_and_resampler(make_engine, independent_share, multinomial):
    trial = Trial(make_engine)
    assert trial.z_of_moves(trial.pmmh(4, independent_share, multinomial)) < Z_LIMIT


@pytest.mark.parametrize(("kind", "temperature", "size"), TARGETS + OTHER_STATES)
@pytest.mark.slow_cases("tensor-vector", "tensor-regimes")
def test_pmmh_is_invariant_on_each_target(make_engine, kind, temperature, size):
    trial = Trial(make_engine, kind, temperature)
    assert trial.z_of_moves(trial.pmmh(size, independent_share=0.5)) < Z_LIMIT


@pytest.mark.parametrize(("kind", "power", "size"), [("scalar", 0.3, 3), ("guided", 0.7, 5)])
def test_pmmh_is_invariant_under_a_power_of_its_estimate(make_engine, kind, power, size):
    trial = Trial(make_engine, kind).under_a_power_of_the_estimate(power, size)
    assert trial.z_of_moves(trial.pmmh(size, independent_share=0.5)) < Z_LIMIT


@pytest.mark.parametrize(("kind", "temperature"), [("scalar", 1.0), ("scalar", 0.4), ("guided", 0.7)])
@pytest.mark.parametrize("new", ["pmmh", "gibbs"])
@pytest.mark.parametrize("old", ["pmmh", "gibbs"])
@pytest.mark.slow_cases("guided")
def test_a_switch_of_kernel_and_size_is_invariant(make_engine, old, new, kind, temperature):
    trial = Trial(make_engine, kind, temperature)
    assert trial.z_of_switch(getattr(trial, old)(5), getattr(trial, new)(3)) < Z_LIMIT


def test_a_switch_of_resampler_is_invariant(make_engine):
    trial = Trial(make_engine)
    assert trial.z_of_switch(trial.pmmh(3, multinomial=True), trial.pmmh(5)) < Z_LIMIT


def test_pmmh_refuses_a_proposal_that_cannot_be_and_leaves_a_dead_filter(make_engine):
    trial = Trial(make_engine, count=2000)
    move = trial.pmmh(5)
    held = move.enter(trial.start, trial.target, Key(1))
    wild = replace(move, proposal=replace(move.proposal, walk=move.proposal.walk * 1e39))
    end, statistics = wild.apply(held, trial.target, Key(2))
    assert_identical(vars(end).values(), vars(held).values())
    assert statistics.isfinite().all()

    dead = replace(held, log_likelihood=torch.full_like(held.log_likelihood, -torch.inf))
    assert move.apply(dead, trial.target, Key(2))[0].log_likelihood.isfinite().all()
