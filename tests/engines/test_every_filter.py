"""The protocol of a filter. Each name in `FILTERS` goes through it on every engine, with each model that allows it."""

import math
from dataclasses import replace
from functools import cache

import pytest
import torch

from tests import exact
from tests.engines.cases import LENGTH, assert_identical, case, columns, on_host, rows_of
from tests.engines.factories import Maker, tensor
from tests.exact import Z_LIMIT
from torch_smc2.engines.choice import EXACT_FILTERS, FILTERS, why_not_filter
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.randomness import Key

EXAMPLES = [
    ("switching", "gaps"),
    ("substeps", "simulated"),
    ("regimes", "gaps"),
    ("seasons", "simulated"),
    ("vector", "partial_gaps"),
    ("covariates", "simulated"),
    ("previous_y", "simulated"),
    ("counts", "gaps"),
]
"""The first that allows a filter is always run, and the others are slow tests."""

EVERYTHING = {"path": "traced", "increments": True, "summaries": True}
COUNT = 7 * 800  # whole rounds of the values in `nearby`

each_filter = pytest.mark.parametrize("name", [name for name in FILTERS if name in TensorEngine.filters])
each_exact_filter = pytest.mark.parametrize("name", EXACT_FILTERS)


@cache
def examples_for(name):
    return [pair for pair in EXAMPLES if why_not_filter(name, case(Maker(tensor), *pair).engine.model.spec) is None]


@pytest.fixture(params=["first", pytest.param("others", marks=pytest.mark.slow)])
def examples(request, name, make_engine):
    first, *others = examples_for(name)
    return [case(make_engine, *pair) for pair in ([first] if request.param == "first" else others)]


def test_both_engines_have_the_same_filters():
    assert set(FusedEngine.filters) == set(TensorEngine.filters) <= set(FILTERS)


@each_filter
def test_results_have_the_shapes_and_dtypes_of_the_protocol(name, examples):
    for example in examples:
        state, filter = example.engine.model.spec.state, example.engine.filter(name)
        assert (filter.name, filter.exact) == (name, name in EXACT_FILTERS)
        filtered = example.filter(3, 4, name=name, **EVERYTHING)
        assert (filtered.log_likelihood.shape, filtered.log_likelihood.dtype) == ((3,), torch.float64)
        assert (filtered.increments.shape, filtered.increments.dtype) == ((3, LENGTH), torch.float64)
        assert (filtered.path.shape, filtered.path.dtype) == ((3, LENGTH, *state.shape), state.dtype)
        assert filtered.mean.shape == filtered.variance.shape == filtered.path.shape
        assert filtered.ess.shape == (3, LENGTH)
        torch.testing.assert_close(filtered.increments.sum(1), filtered.log_likelihood, rtol=1e-5, atol=1e-5)
        assert all(part is None for part in example.filter(3, 4, name=name)[1:])
        assert 0 < filter.cost(100, FilterPlan(8, 2)) < filter.cost(1000, FilterPlan(8, LENGTH)) < math.inf


def unbiased_columns(filtered):
    """The likelihood up to each step, and the moments of the filtered state and of the path when weighted by it."""
    weights = filtered.increments.cumsum(1).exp()
    mean, variance, path = (
        part.reshape(*weights.shape, -1) for part in (filtered.mean, filtered.variance, filtered.path)
    )
    of_path = columns(path, path**2, path[:, 1:] * path[:, :-1])
    return columns(
        weights, weights[..., None] * mean, weights[..., None] * (mean**2 + variance), weights[:, -1:] * of_path
    )


@cache
def by_brute_force(pair, count):
    """`test_unbiased.py` checks the bootstrap filter of the tensor engine against exact answers."""
    return unbiased_columns(case(Maker(tensor), *pair).filter(count, 64, seed=9, **EVERYTHING))


def z_against(ours, theirs):
    """Rounding is all that separates two estimates of what is certain, so it counts as noise."""
    difference = ours - theirs
    noise = difference.std(0) / math.sqrt(len(difference)) + 1e-5 * theirs.abs().mean(0) + 1e-7
    return float((difference.mean(0) / noise).abs().max())


@each_filter
def test_likelihoods_moments_and_paths_are_unbiased(name, examples, make_engine):
    count = make_engine.affordable(COUNT)
    for example in examples:
        ours = unbiased_columns(example.filter(count, 8, name=name, **EVERYTHING))
        assert z_against(ours, by_brute_force(example.key, count)) < Z_LIMIT, example.key


def test_that_check_fails_for_a_filter_that_looks_ahead():
    example = case(Maker(tensor), *EXAMPLES[0])
    filtered = example.filter(COUNT, 8, **EVERYTHING)
    smoothed = filtered._replace(mean=filtered.path, variance=0 * filtered.variance)
    assert z_against(unbiased_columns(smoothed), by_brute_force(example.key, COUNT)) > Z_LIMIT


@each_filter
def test_a_key_repeats_its_draws_and_a_shorter_plan_its_steps(name, examples):
    for example in examples:
        state = torch.get_rng_state()
        first, again, other = (example.filter(20, 5, seed, name, **EVERYTHING) for seed in (1, 1, 2))
        assert_identical(first, again)
        assert not torch.equal(first.path, other.path)
        if name in EXACT_FILTERS:
            assert torch.equal(first.log_likelihood, other.log_likelihood)
        elif why_not_filter("kalman", example.engine.model.spec):  # a particle filter too can be exact on such a model
            assert not torch.equal(first.log_likelihood, other.log_likelihood)
        assert torch.equal(torch.get_rng_state(), state)
        part = example.filter(20, 5, 1, name, stop=4, increments=True, summaries=True)
        torch.testing.assert_close(part[2:6], tuple(column[:, :4] for column in first[2:6]))


@each_filter
def test_a_filter_with_nan_values_dies_alone(name, examples):
    for example in examples:
        values = example.values(example.nearby(21))
        filter, plan = example.engine.filter(name), FilterPlan(8, LENGTH, **EVERYTHING)
        values[[2, 17]] = math.nan
        filtered, alive = on_host(filter.run(values, plan, Key(1))), values[:, 0].isfinite().cpu()
        assert (filtered.log_likelihood[~alive] == -math.inf).all()
        assert all(not part.isnan().any() for part in rows_of(filtered, alive) if part is not None)
        assert filtered.log_likelihood[alive].isfinite().all()
        assert filter.run(values[:0], plan, Key(1)).path.shape[:2] == (0, LENGTH)


@each_exact_filter
def test_an_exact_filter_goes_on_from_its_carry(name, examples):
    for example in examples:
        whole = example.filter(5, 1, name=name, increments=True, carry=True)
        head = example.filter(5, 1, name=name, stop=2, carry=True)
        before = head.carry.to(example.engine.model.device)
        tail = example.filter(5, 1, name=name, start=2, before=before, increments=True, carry=True)
        assert (head.carry.shape, head.carry.dtype) == ((5, example.engine.filter(name).carry_size), torch.float64)
        close = {"rtol": 1e-4, "atol": 1e-5}
        torch.testing.assert_close((tail.increments, tail.carry), (whole.increments[:, 2:], whole.carry), **close)
        reference = case(Maker(tensor), *example.key).filter(5, 1, name=name, carry=True)
        torch.testing.assert_close(whole.carry, reference.carry, **close)


@each_exact_filter
def test_an_exact_filter_draws_the_last_state_from_its_carry(name, examples, make_engine):
    count = make_engine.affordable(COUNT)
    for example in examples:
        filter, values = example.engine.filter(name), example.values(example.nearby(count))
        filtered = filter.run(values, FilterPlan(1, 3, carry=True, summaries=True), Key(1))
        error = filter.draw_last(values, filtered.carry, 3, Key(2)) - filtered.mean[:, -1]
        assert exact.worst_z(columns(error, error**2 - filtered.variance[:, -1])) < Z_LIMIT


@each_exact_filter
def test_an_exact_filter_has_the_gradient_of_its_likelihood(name, examples):
    for example in examples:
        reference = case(Maker(tensor), *example.key, torch.float64)
        values, plan = reference.values(reference.nearby(3)), FilterPlan(1, LENGTH)

        def at(values, filter=reference.engine.filter(name), plan=plan):  # noqa: B008
            return filter.run(values, plan, Key(0)).log_likelihood

        slopes = [(at(values + step) - at(values - step)) / 2e-5 for step in 1e-5 * torch.eye(values.shape[1]).double()]
        filtered = example.engine.filter(name).run(
            example.values(example.nearby(3)), replace(plan, gradient=True), Key(0)
        )
        torch.testing.assert_close(filtered.gradient.double().cpu(), torch.stack(slopes, 1), rtol=1e-3, atol=1e-3)
