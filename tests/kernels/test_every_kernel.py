"""Each class in `KERNELS`, with each filter that it can name, leaves the posterior of parameters and path invariant.

Moves are made as the sampler makes them, by a kernel's tuner. They start from an importance sample: draws from the
prior, each with a path and the weight of a bootstrap filter. So a model needs no exact answer.
"""

from contextlib import suppress
from dataclasses import fields, replace
from functools import cache

import pytest
import torch

from tests import exact
from tests.engines.cases import LENGTH, case, columns
from tests.engines.factories import Maker, fused, tensor
from tests.exact import Z_LIMIT
from torch_smc2 import PMMH, ModelError, ParticleGibbs
from torch_smc2.engines.choice import FILTERS
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.kernels import KERNELS
from torch_smc2.kernels.protocol import Population, Target
from torch_smc2.randomness import Key
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.summary import PopulationSummary

KINDS = ["switching", "regimes", "previous_y", "scalar", "substeps", "seasons", "vector", "counts"]
"""The first that allows a kernel is always run, and the others are slow tests."""

COUNT, STATE_PARTICLES, MOVES = 20_000, 4, 2


def variants(kind):
    if "filter" not in {field.name for field in fields(kind)}:
        return {kind.__name__: kind()}
    return {f"{kind.__name__}-{name}": kind(filter=name) for name in FILTERS if name in TensorEngine.filters}


VARIANTS = {name: kernel for kind in KERNELS.values() for name, kernel in variants(kind).items()}


@cache
def kinds_for(name):
    allowing = []
    for kind in KINDS:
        with suppress(ModelError):
            VARIANTS[name]._tuner(case(Maker(tensor), kind).engine.model, as_in_paper=False)
            allowing.append(kind)
    return allowing


@cache
def importance_sample(kind, seed):
    example = case(Maker(tensor), kind)
    prior = exact.draw_prior(example.model, COUNT, seed)
    filtered = Target(example.engine, LENGTH).filter(example.values(prior), 16, Key.from_seed(seed), path="traced")
    return Population(example.position(prior), filtered.path), filtered.log_likelihood.softmax(0)


def tuned_move(kernel, example, kind, count):
    """Tuned on another sample, so that it does not depend on the particles that it moves."""
    others, weights = importance_sample(kind, 1)
    rows = torch.multinomial(weights, count, True, generator=torch.Generator().manual_seed(0))
    position, reference = others.position[rows], case(Maker(tensor), kind).engine
    moments = Moments.fit(position.double(), None, torch.eye(position.shape[1]).double())

    def gradient():
        return reference.density(position, others.path[rows], 1.0).gradient.double()

    tuner = kernel._tuner(example.engine.model, as_in_paper=False)
    tuning = replace(tuner.initial(), num_state_particles=1 if tuner.exact else STATE_PARTICLES)
    return tuner.move(tuning, PopulationSummary(moments, position.double(), slice(0, count), 1.0, gradient))


def features(population):
    position, x = population.position.double(), population.path.double().reshape(len(population.path), LENGTH, -1)
    with_parameters = position[..., None] * columns(x.mean(1), x.square().mean(1), x.diff(dim=1).abs().mean(1))[:, None]
    return columns(position, position**2, x, x**2, x[:, 1:] * x[:, :-1], with_parameters).cpu()


def z_of(kernels, make_engine, kind):
    """The worst z-score of the change in any feature, after each of the kernels in turn has made its moves."""
    example, count = case(make_engine, kind), make_engine.affordable(COUNT)
    (sample, weights), device = importance_sample(kind, 0), example.engine.model.device
    start = population = Population(sample.position[:count].to(device), sample.path[:count].to(device))
    target = Target(example.engine, LENGTH)
    for index, kernel in enumerate(kernels):
        move, (enter_key, *keys) = tuned_move(kernel, example, kind, count), Key(index).split(1 + MOVES)
        population = population.for_another_kernel()
        if move.needs_entry(population):
            population = move.enter(population, target, enter_key)
        for key in keys:
            population, statistics = move.apply(population, target, key)
            assert len(statistics) == count
            assert statistics.isfinite().all()
    assert ((population.position != start.position).double().mean(0) > 0.1).all(), "a parameter hardly moves"
    change = features(population) - features(start)
    return exact.worst_z(weights[:count, None] * torch.where(change.abs() < 1e-5, 0.0, change))


@pytest.mark.parametrize("which", ["first", pytest.param("others", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow_cases("tensor-PMMH-kalman", "tensor-PMMH-rao", "tensor-PMMH-guided")
def test_its_moves_are_invariant(make_engine, name, which):
    first, *others = kinds_for(name)
    for kind in [first] if which == "first" else others:
        assert z_of([VARIANTS[name]], make_engine, kind) < Z_LIMIT, kind


@pytest.mark.parametrize("name", VARIANTS)
def test_so_is_a_switch_to_it_and_back(name):
    assert z_of([PMMH(), VARIANTS[name], PMMH()], Maker(fused), kinds_for(name)[0]) < Z_LIMIT


@pytest.mark.parametrize("kind", ["switching", "seasons"])
@pytest.mark.slow_cases("fused-seasons")
def test_so_are_moves_on_the_noise_beside_deterministic_entries(make_engine, kind):
    assert z_of([ParticleGibbs(mala_steps=1, noncentred_steps=3)], make_engine, kind) < Z_LIMIT


def test_backward_sampling_that_scores_only_the_next_draws_is_caught():
    """The season's copy reaches the step after next, so its memory is two steps."""
    example = case(Maker(tensor), "seasons")
    spec = example.engine.model.spec
    assert spec.memory == 2
    object.__setattr__(spec, "memory", 1)
    try:
        assert z_of([ParticleGibbs(mala_steps=1)], Maker(tensor), "seasons") > Z_LIMIT
    finally:
        object.__setattr__(spec, "memory", 2)
