"""The guided filter of every engine, against exact answers."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

from tests import exact
from tests.engines.builds import with_patched_header
from tests.engines.cases import LENGTH, assert_identical, case, columns, on_host, rows_of
from tests.engines.factories import Maker, fused
from tests.exact import Z_LIMIT, worst_z
from tests.guided.grid import Grid, data, values_at
from tests.guided.models import (
    Diffusion,
    Extinction,
    Funnel,
    Gompertz,
    Growth,
    HeavyTails,
    Multiplicative,
    Ricker,
    Share,
)
from tests.marks import mostly_slow
from tests.odd.answers import chain
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

slow = pytest.mark.slow
each_model = pytest.mark.parametrize("kind", mostly_slow([HeavyTails, Growth, Diffusion], HeavyTails))
COUNT = 12_000


def observations(kind):
    """With a gap. Those with heavy tails jump about, so that the guide is poor and a small filter resamples."""
    y = torch.tensor([1.2, -0.6, 0.0, 1.5, 0.1, 0.9]) if kind is HeavyTails else data(kind, LENGTH).clone()
    y[2] = math.nan
    return y


@cache
def engine_for(make_engine, kind):
    return make_engine(kind(), observations(kind))


@cache
def grid(kind, temperature=1.0):
    return Grid(kind(), observations(kind), temperature)


def run(make_engine, kind, size, count=COUNT, **plan):
    engine = engine_for(make_engine, kind)
    values = values_at(engine, kind.point, make_engine.affordable(count))
    given = {name: plan[name].to(values) for name in ("before", "reference") if plan.get(name) is not None}
    return on_host(engine.filter("guided").run(values, FilterPlan(size, LENGTH, **plan | given), Key(1)))


def statistics(path):
    return columns(path, path**2, path[:, 1:] * path[:, :-1])


def weighted_z(ratio, path, answer):
    """Of a likelihood over the exact one, and of the paths when weighted by it."""
    truth = statistics(answer.draw(400_000, seed=2)).mean(0)
    return worst_z(columns(ratio - 1, ratio[:, None] * (statistics(path) - truth)))


def estimate_z(make_engine, kind, size=5, temperature=1.0, **plan):
    filtered, answer = (
        run(make_engine, kind, size, temperature=temperature, path="traced", **plan),
        grid(kind, temperature),
    )
    return weighted_z((filtered.log_likelihood - answer.totals[-1]).exp(), filtered.path, answer)


def conditional_z(make_engine, kind, start=0, temperature=1.0, **plan):
    """Move exact draws by a small conditional filter."""
    old = grid(kind, temperature).draw(make_engine.affordable(COUNT), seed=0)
    given = {"start": start, "before": old[:, start - 1] if start else None, "reference": old[:, start:]}
    path = run(
        make_engine, kind, 30 if kind is Diffusion else 3, temperature=temperature, path="traced", **given, **plan
    ).path
    assert ((path - old[:, start:]).abs() > 1e-4).any(1).double().mean() > 0.05
    return worst_z(statistics(torch.cat([old[:, :start], path], 1)) - statistics(old))


@each_model
@pytest.mark.parametrize(("temperature", "multinomial"), [(1.0, False), (0.4, True)])
def test_its_likelihood_and_paths_are_unbiased(make_engine, kind, temperature, multinomial):
    size = 30 if kind is Diffusion else 5  # without `standalone`, its sub-steps are only resampled by the guide
    assert estimate_z(make_engine, kind, size, temperature, multinomial=multinomial) < Z_LIMIT


@each_model
def test_its_one_step_form_is_unbiased_at_every_row(make_engine, kind):
    filtered, answer = run(make_engine, kind, 5, increments=True, summaries=True), grid(kind)
    ratio = (filtered.increments.cumsum(1) - answer.totals).exp()
    first, second = (answer.filtered @ answer.states**power for power in (1, 2))
    errors = ratio - 1, ratio * (filtered.mean - first), ratio * (filtered.mean**2 + filtered.variance - second)
    assert worst_z(columns(*(torch.where(error.abs() < 1e-5, 0.0, error) for error in errors))) < Z_LIMIT


@each_model
@pytest.mark.parametrize(("start", "temperature", "multinomial"), [(0, 1.0, False), (2, 0.5, True)])
def test_its_conditional_form_is_invariant(make_engine, kind, start, temperature, multinomial):
    assert conditional_z(make_engine, kind, start, temperature, multinomial=multinomial) < Z_LIMIT


@each_model
def test_its_conditional_estimate_is_the_one_that_pmmh_holds(make_engine, kind):
    """That is the ordinary estimate's distribution, weighted by the estimate itself."""
    answer, size = grid(kind), 30 if kind is Diffusion else 4
    held = run(make_engine, kind, size, reference=answer.draw(make_engine.affordable(COUNT), seed=0)).log_likelihood
    held, free = (estimate - answer.totals[-1] for estimate in (held, run(make_engine, kind, size).log_likelihood))
    assert worst_z(columns(held.sigmoid() - free.exp() * free.sigmoid())) < Z_LIMIT


@each_model
def test_it_goes_on_from_a_posterior_path_without_bias(make_engine, kind):
    """The reference covers a prefix only, as when data annealing goes on after a move."""
    answer, known = grid(kind), 4
    old = answer.draw(make_engine.affordable(COUNT), seed=0, stop=known)
    plan = {"start": 1, "before": old[:, 0], "reference": old[:, 1:], "path": "traced", "increments": True}
    filtered = run(make_engine, kind, 30 if kind is Diffusion else 4, **plan)
    ratio = (filtered.increments[:, known - 1 :].sum(1) - (answer.totals[-1] - answer.totals[known - 1])).exp()
    assert weighted_z(ratio, torch.cat([old[:, :1], filtered.path], 1), answer) < Z_LIMIT


@slow
@pytest.mark.parametrize(
    ("check", "right", "wrong"),
    [
        (
            estimate_z,
            "select(due, -twist(step, parents_states, i), log_weights[i])",
            "select(due, Real{}, log_weights[i])",
        ),
        (conditional_z, "return 0.5f * (dot<kNoise>(z, z) - dot<kNoise>(noise, noise));", "return Real{};"),
    ],
    ids=["the twist is not undone", "the reference's noise is not weighed"],
)
def test_these_checks_fail_on_a_planted_bug(tmp_path, check, right, wrong):
    assert check(with_patched_header(tmp_path, "guided.h", right, wrong, "guided.h"), HeavyTails) > Z_LIMIT


@pytest.mark.parametrize("gaps", ["partial_gaps", pytest.param("gaps", marks=slow)])
def test_one_particle_is_exact_for_a_linear_model(make_engine, gaps):
    example = case(make_engine, "vector", gaps)
    truth = example.exactly(exact.filtered, 7).increments.sum(1)
    torch.testing.assert_close(example.filter(7, 1, name="guided").log_likelihood, truth, rtol=0, atol=1e-3)


@slow
@pytest.mark.parametrize("kind", [Diffusion, Multiplicative, Gompertz, Share])
def test_so_it_is_through_substeps_and_transforms(make_engine, kind):
    estimates = run(make_engine, kind, 1, count=50, standalone=True).log_likelihood
    torch.testing.assert_close(estimates, grid(kind).totals[-1].expand_as(estimates), rtol=0, atol=1e-3)


@slow
def test_it_is_steady_on_a_chaotic_map(make_engine):
    """A proposal that is linear in the last state would leave a spread of 1.5 here, and heavy tails."""
    engine = make_engine(Ricker(), data(Ricker, 100))
    guided = (
        engine.filter("guided").run(values_at(engine, Ricker.point, 200), FilterPlan(16, 100), Key(0)).log_likelihood
    )
    assert guided.std() < 0.5
    assert worst_z(columns((guided - ricker_log_likelihood()).exp() - 1)) < Z_LIMIT


def ricker_log_likelihood():
    """On a grid that reaches the depths of its crashes."""
    x, spacing = np.linspace(-45, 5, 2001, retstep=True)
    moves = spacing * stats.norm.pdf(x, 3.8 + x[:, None] - np.exp(x[:, None]), Ricker.point["shock"])
    seen = stats.poisson.pmf(data(Ricker, 100).numpy()[:, None], Ricker.point["effort"] * np.exp(x))
    return chain(spacing * stats.norm.pdf(x)[None], moves, seen)[0]


@slow
def test_substeps_are_guided_beyond_a_reference(make_engine):
    old = grid(Diffusion).draw(make_engine.affordable(500), seed=0, stop=2)
    filtered = run(make_engine, Diffusion, 8, count=500, reference=old, increments=True)
    assert filtered.increments[:, 2:].sum(1).std() < 0.5


@slow
def test_states_outside_the_range_of_a_link_are_weighed_rightly(make_engine):
    y = torch.tensor([0.9, 0.3, 0.1, -0.2, 0.1, 0.0])
    engine, plan = make_engine(Extinction(), y), FilterPlan(16, LENGTH, path="traced")
    values = values_at(engine, Extinction.point, make_engine.affordable(COUNT))
    results = [on_host(engine.filter(name).run(values, plan, Key(len(name)))) for name in ("guided", "bootstrap")]
    guided, bootstrap = (
        columns(torch.ones(len(values)), f.path == 0, f.path) * f.log_likelihood.exp()[:, None] for f in results
    )
    assert (results[1].path[:, -1] == 0).double().mean() > 0.2
    assert worst_z(guided - bootstrap) < Z_LIMIT


@slow
def test_a_guide_that_does_not_converge_leaves_a_bootstrap_filter(make_engine):
    engine, count = make_engine(Funnel(), data(Funnel, 100)), make_engine.affordable(500)
    values = values_at(engine, Funnel.point, count)
    guided, bootstrap = (
        engine.filter(name).run(values, FilterPlan(32, 100), Key(seed)).log_likelihood.cpu()
        for seed, name in enumerate(("guided", "bootstrap"))
    )
    assert worst_z(columns(guided - bootstrap)) < Z_LIMIT


def test_a_guide_does_not_depend_on_its_neighbours():
    """Were it so, it would be no function of its own parameters, and PMMH would not be exact."""
    engine, plan = engine_for(Maker(fused), HeavyTails), FilterPlan(5, LENGTH, path="traced")
    values = values_at(engine, HeavyTails.point, 40)
    among_others = values.clone()
    among_others[1::2] *= torch.logspace(-12, 12, 20)[:, None] ** torch.tensor([1, -1])
    first, second = (engine.filter("guided").run(given, plan, Key(0)) for given in (values, among_others))
    assert_identical(rows_of(first, slice(None, None, 2)), rows_of(second, slice(None, None, 2)))
    assert not second.log_likelihood.isnan().any()
