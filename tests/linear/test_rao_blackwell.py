"""The Rao-Blackwellised filter of every engine, against sums over all paths of the rest."""

import math
from functools import cache

import pytest
import torch

from tests.engines.builds import with_patched_header
from tests.exact import Z_LIMIT, worst_z
from tests.linear.models import Everything, Mixture, Switching, Ticking, Volatile, engine_and_values
from torch_smc2 import particle_filter
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

slow = pytest.mark.slow
each_model = pytest.mark.parametrize("kind", [Switching, *(pytest.param(k, marks=slow) for k in (Volatile, Ticking))])
COUNT = 20_000


@cache
def setting(make_engine, kind):
    engine, values = engine_and_values(make_engine, kind(), dtype=torch.float32)
    return engine.filter("rao_blackwell"), values, exact_answer(kind), len(engine.series)


@cache
def exact_answer(kind):
    return Mixture(kind())


def statistics(path):
    """Each number of a path, its square, and its products with the same step's rest and with its own next value."""
    path = path.double().cpu()
    parts = path, path**2, path * path[..., -1:], path[:, 1:] * path[:, :-1]
    return torch.cat([part.flatten(1) for part in parts], 1)


def conditional_z(make_engine, kind, start=0, **plan):
    """Move exact draws by a conditional filter of three particles, and compare them with other exact draws."""
    filter, values, exact, length = setting(make_engine, kind)
    count = make_engine.affordable(COUNT)
    old = exact.draw(count, seed=0).to(values)
    before = old[:, start - 1] if start else None
    plan = FilterPlan(3, length, start, before, old[:, start:], path="traced", **plan)
    filtered = filter.run(values.expand(count, -1), plan, Key(1))
    new = torch.cat([old[:, :start], filtered.path], 1)
    assert (new[..., -1] != old[..., -1]).any(1).double().mean() > 0.1
    return worst_z(statistics(new) - statistics(exact.draw(count, seed=1)))


def estimate_z(make_engine, kind, multinomial=False):
    """Test the running likelihood of small filters, and their moments weighted by it."""
    filter, values, exact, length = setting(make_engine, kind)
    plan = FilterPlan(8, length, multinomial=multinomial, increments=True, summaries=True)
    filtered = filter.run(values.expand(make_engine.affordable(COUNT), -1), plan, Key(0))
    torch.testing.assert_close(filtered.increments.sum(1), filtered.log_likelihood)
    totals, means, squares = exact.filtered()
    ratios = (filtered.increments.cpu().cumsum(1) - totals).exp()[..., None]
    mean, variance = filtered.mean.cpu(), filtered.variance.cpu()
    moments = [(ratios * mean - means)[..., [0, -1]], (ratios * (variance + mean**2) - squares)[..., [0, -1]]]
    return worst_z(torch.cat([ratios - 1, *moments], -1))


@each_model
@pytest.mark.parametrize("multinomial", [False, True])
def test_estimates_are_unbiased(make_engine, kind, multinomial):
    assert estimate_z(make_engine, kind, multinomial) < Z_LIMIT


@each_model
@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.slow_cases("tensor-0")
def test_a_conditional_filter_keeps_the_posterior(make_engine, kind, start):
    assert conditional_z(make_engine, kind, start) < Z_LIMIT


@slow
@pytest.mark.parametrize(
    ("right", "score"),
    [
        ("gaussians = spare_gaussians, spare_gaussians = old;", estimate_z),
        ("if (step) slot = history.ancestor(step, slot);", conditional_z),
    ],
    ids=["Kalman filters not resampled", "ancestors not traced"],
)
def test_planted_bugs_are_caught(tmp_path, right, score):
    maker = with_patched_header(tmp_path, "rao_blackwell.h", right, "", "rao_blackwell.h")
    assert score(maker, Switching) > Z_LIMIT


def test_a_shorter_plan_repeats_its_steps(make_engine):
    filter, values, _, length = setting(make_engine, Switching)
    short, whole = (
        filter.run(values.expand(5, -1), FilterPlan(40, stop, increments=True, path="traced"), Key(3)).increments
        for stop in (3, length)
    )
    assert torch.equal(short, whole[:, :3])


def test_a_filter_that_dies_keeps_its_reference(make_engine):
    filter, values, exact, length = setting(make_engine, Switching)
    rows, reference = values.repeat(3, 1), exact.draw(3, seed=0).to(values)
    rows[1, 1] = math.nan
    filtered = filter.run(rows, FilterPlan(8, length, reference=reference, path="traced"), Key(0))
    assert filtered.log_likelihood.isneginf().tolist() == [False, True, False]
    assert torch.equal(filtered.path[1], reference[1])
    assert filtered.path.isfinite().all()


@slow
def test_without_a_rest_it_is_exact(engine_name):
    model = Everything()
    values = {name: torch.full((1,), value, dtype=torch.float64) for name, value in model.point.items()}
    found = particle_filter(
        model, parameters=values, num_state_particles=3, filter="rao_blackwell", engine=engine_name, **model.data
    )
    assert float(found.log_likelihood) == pytest.approx(float(model.joint().log_likelihood()), abs=1e-8)
