"""A filter that is spread over the lanes and threads of a CPU. `factories.py` also puts it through the whole suite."""

import math

import pytest
import torch

from tests import exact, models
from tests.engines.cases import assert_identical, case, columns, filter_z, moment_errors
from tests.engines.factories import Maker, fused, spread
from tests.exact import Z_LIMIT
from torch_smc2.engines.fused import cpu, threads
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

# Three blocks, and no vector width divides it.
SIZE = 1101


def test_only_few_large_filters_are_spread():
    module = cpu.CpuModule(lambda **macros: None, torch.float32, 16)
    assert all(module.spreads(*batch) for batch in [(1, 128), (8, 200), (16, 512), (1000, 32_000)])
    assert not any(module.spreads(*batch) for batch in [(1, 127), (16, 200), (1000, 3200)])


@pytest.mark.parametrize("size", [5, 37, SIZE])
@pytest.mark.parametrize(("multinomial", "path"), [(False, "traced"), (True, "backward")])
def test_it_is_unbiased(size, multinomial, path):
    example = case(Maker(spread), "scalar", "surprising")
    assert filter_z(example, 3000 if size == SIZE else 30_000, size, multinomial=multinomial, path=path) < Z_LIMIT


@pytest.mark.parametrize("size", [3, 21, SIZE])
@pytest.mark.parametrize("multinomial", [False, True])
def test_a_conditional_filter_keeps_the_posterior(size, multinomial):
    example, count = case(Maker(spread), "scalar", "surprising"), 3000 if size == SIZE else 30_000
    old = example.states(exact.draw_paths(example.model, example.y, example.nearby(count)))
    found = example.filter(count, size, reference=old, path="traced", multinomial=multinomial)
    truth = example.exactly(exact.smoothed, count)
    assert exact.worst_z(moment_errors(torch.ones(count), found.path, found.path**2, truth)) < Z_LIMIT
    assert not torch.equal(found.path, old)


def test_it_is_one_filter_and_not_a_mean_of_small_ones():
    """On a long series, a mean of 16 filters would have several times the variance."""
    model, y, _ = models.example("scalar", 400)
    engines = [Maker(factory)(model, y) for factory in (spread, fused)]
    example = case(Maker(fused), "scalar")
    values = example.values(models.repeated(model.point, 400))
    plan = FilterPlan(130, len(y))
    first, second = (engine.filter().run(values, plan, Key(0)).log_likelihood for engine in engines)
    assert abs(first.mean() - second.mean()) < Z_LIMIT * (2 * second.var() / len(values)).sqrt()
    assert abs(math.log(first.var() / second.var())) < Z_LIMIT * math.sqrt(4 / len(values))


@pytest.mark.parametrize("long_work", [math.inf, 0], ids=["brief", "interruptible"])
@pytest.mark.parametrize(("count", "workers"), [(1, 3), (2, 4), (5, 3)])
def test_threads_share_a_filter_and_do_not_change_it(monkeypatch, long_work, count, workers):
    example, asked = case(Maker(fused), "scalar", "surprising"), []
    plans = [{"path": "backward", "summaries": True}, {"path": "traced", "multinomial": True}]
    alone = [example.filter(count, 20_001, **plan) for plan in plans]
    for name in ("run_briefly", "run_interruptibly"):
        run = getattr(threads, name)
        monkeypatch.setattr(threads, name, lambda *given, run=run: asked.append(given[2]) or run(*given))
    monkeypatch.setattr(cpu, "_LONG_COST", long_work)
    monkeypatch.setattr(cpu, "_COST_FOR_A_THREAD", 1.0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: workers)
    for plan, expected in zip(plans, alone):
        assert_identical(example.filter(count, 20_001, **plan), expected)
    assert set(asked) == {workers}


def test_helpers_that_never_come_hold_nothing_up(monkeypatch):
    example = case(Maker(fused), "scalar", "surprising")
    alone = example.filter(1, 50_000)
    monkeypatch.setattr(threads, "run_briefly", lambda function, argument, workers: function(argument))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert_identical(example.filter(1, 50_000), alone)


def test_a_million_particles_in_float32_are_accurate():
    example = case(Maker(fused), "scalar", "surprising")
    found, truth = example.filter(1, 1_000_003, summaries=True), example.exactly(exact.filtered, 1)
    torch.testing.assert_close(
        columns(found.log_likelihood, found.mean), columns(truth.log_likelihood, truth.mean), rtol=0, atol=0.03
    )
