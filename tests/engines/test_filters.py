"""What a filter reports, what repeats, and what one filter of a batch can do to another."""

import math
from dataclasses import replace

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests import exact
from tests.engines.cases import LENGTH, Case, assert_identical, case, filter_z, on_host, rows_of
from tests.engines.factories import Maker, fused, tensor
from tests.exact import Z_LIMIT
from torch_smc2 import StateSpaceModel
from torch_smc2.engines.fused import cpu
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.engines.tensor import chunking
from torch_smc2.randomness import Key

EVERYTHING = {"path": "backward", "increments": True, "summaries": True}


class Cliff(StateSpaceModel):
    """A negative state turns NaN at the next step, and a state far from the observation is impossible."""

    point = {"slope": 0.0, "reach": 1.0}

    def __init__(self):
        super().__init__()
        self.slope = PyroSample(dist.Normal(0.0, 1.0))
        self.reach = PyroSample(dist.LogNormal(0.0, 0.1))

    def initial(self, step):
        return dist.Normal(3.0 * (self.slope != 0), 1.0)

    def transition(self, x, step):
        return dist.Normal(self.slope * x.sqrt(), 1.0)

    def observation(self, x, step):
        return dist.Uniform(x - self.reach, x + self.reach)


def skip_tensor(make_engine):
    if make_engine.factory is tensor:
        pytest.skip("the tensor engine's filters share one random stream")


@pytest.mark.parametrize("kind", ["scalar", "vector", "regimes"])
def test_results_have_the_shapes_and_dtypes_of_the_protocol(make_engine, kind):
    example = case(make_engine, kind)
    found, state = example.filter(3, 4, **EVERYTHING), example.engine.model.spec.state
    assert (found.log_likelihood.shape, found.log_likelihood.dtype) == ((3,), torch.float64)
    assert (found.increments.shape, found.increments.dtype) == ((3, LENGTH), torch.float64)
    assert (found.path.shape, found.path.dtype) == ((3, LENGTH, *state.shape), state.dtype)
    assert found.mean.shape == found.variance.shape == found.path.shape
    assert found.ess.shape == (3, LENGTH)
    assert example.filter(3, 4)[1:] == (None,) * 7


def test_an_empty_batch_gives_empty_results(make_engine):
    example = case(make_engine, "scalar")
    position = example.position(example.nearby(1))[:0]
    found = example.engine.filter().run(position, FilterPlan(4, LENGTH, path="traced"), Key(0))
    assert (found.log_likelihood.shape, found.path.shape) == ((0,), (0, LENGTH))


def test_the_summaries_of_one_particle_describe_it(make_engine):
    found = case(make_engine, "vector").filter(5, 1, **EVERYTHING)
    torch.testing.assert_close(found.ess, torch.ones(5, LENGTH))
    torch.testing.assert_close(found.mean, found.path)
    torch.testing.assert_close(found.variance, torch.zeros_like(found.path))


def test_the_effective_sample_size_is_that_of_the_weights(make_engine):
    example, size = case(make_engine, "scalar"), 2000
    count = make_engine.affordable(400)
    ess = example.filter(count, size, stop=1, summaries=True).ess[:, 0]
    first, second = (example.exactly(exact.filtered, count, example.y[:1], temperature=power) for power in (1.0, 2.0))
    assert exact.worst_z(ess / size, (2 * first.log_likelihood - second.log_likelihood).exp()) < Z_LIMIT


@pytest.mark.parametrize("size", [5, 37])
def test_a_filter_resamples_below_half_its_size_and_else_carries_its_weights(make_engine, size):
    """Nothing is observed at step 3, so its weights are those that step 2 handed on."""
    model = case(make_engine, "scalar").model
    y = torch.tensor([0.3, 0.8, 1.6, math.nan])
    found = Case(model, y, make_engine(model, y)).filter(500, size, summaries=True, increments=True)
    due = found.ess[:, 2] < size / 2
    assert 0 < due.sum() < len(due)
    torch.testing.assert_close(found.ess[:, 3], torch.where(due, size, found.ess[:, 2]))
    assert found.increments[:, 3].abs().max() < 1e-6


@pytest.mark.parametrize("multinomial", [False, True])
@pytest.mark.parametrize(("kind", "size"), [("guided", 5), ("simulator", 37)])
def test_a_plan_that_stops_earlier_or_keeps_less_repeats_the_steps_that_it_shares(make_engine, kind, size, multinomial):
    example = case(make_engine, kind)
    whole = example.filter(21, size, multinomial=multinomial, **{**EVERYTHING, "path": "traced"})
    part = example.filter(21, size, multinomial=multinomial, stop=4, increments=True, summaries=True)
    assert_identical(part[2:6], (column[:, :4] for column in whole[2:6]))
    assert_identical(example.filter(21, size, multinomial=multinomial)[:1], whole[:1])


def test_a_key_repeats_and_another_differs(make_engine):
    example, state = case(make_engine, "scalar"), torch.get_rng_state()
    first, again, other = (example.filter(20, 5, seed, **EVERYTHING) for seed in (1, 1, 2))
    assert_identical(first, again)
    assert len(torch.cat([first.log_likelihood, other.log_likelihood]).unique()) == 40
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("path", ["traced", "backward"])
def test_a_conditional_filter_of_one_particle_returns_its_reference(make_engine, path):
    example = case(make_engine, "vector")
    reference = example.filter(9, 4, path="traced").path
    assert torch.equal(example.filter(9, 1, reference=example.states(reference), path=path).path, reference)


@pytest.mark.parametrize("multinomial", [False, True])
@pytest.mark.parametrize("size", [5, 37])
def test_nan_and_impossible_particles_have_weight_zero(make_engine, size, multinomial):
    y, count = torch.tensor([0.4, 0.8, -0.2, 0.5]), make_engine.affordable(20_000)
    example = Case(Cliff(), y, make_engine(Cliff(), y))
    values = example.values({"slope": torch.zeros(count), "reach": 1.0})
    plan = FilterPlan(size, len(y), multinomial=multinomial, **EVERYTHING)
    found = on_host(example.engine.filter().run(values, plan, Key(1)))

    lowest = torch.cat([(y[:-1] - 1).clamp(min=0), y[-1:] - 1])
    likelihood = ((torch.special.ndtr(y + 1) - torch.special.ndtr(lowest)) / 2).prod()
    assert exact.worst_z(found.log_likelihood.exp() / likelihood, 1.0) < Z_LIMIT
    alive = found.log_likelihood.isfinite()
    assert ((found.path[alive] >= lowest) & (found.path[alive] <= y + 1)).all()
    assert found.mean[alive].isfinite().all()

    dead = found.increments.cumsum(1) == -math.inf
    assert torch.equal(dead[:, -1], ~alive)
    assert size > 5 or dead.any()
    assert (found.ess[dead] == 0).all()
    assert found.mean[dead].isnan().all()


@pytest.mark.parametrize("path", ["traced", "backward"])
@pytest.mark.parametrize("size", [5, 37])
def test_a_dead_filter_keeps_its_reference_and_touches_no_other(make_engine, size, path):
    example, count = case(make_engine, "scalar"), make_engine.affordable(8000)
    healthy = example.values(example.nearby(count))
    values, broken = healthy.clone(), torch.arange(count) % 3 == 1
    faults = torch.tensor([[math.nan, 1], [math.inf, 1], [0, math.nan], [0, 0], [0, -1], [0, 1e-30]])
    values[broken] = faults[torch.arange(int(broken.sum())) % len(faults)].to(values)

    plan = FilterPlan(size, LENGTH, **{**EVERYTHING, "path": path})
    found = on_host(example.engine.filter().run(values, plan, Key(1)))
    assert (found.log_likelihood[broken] == -math.inf).all()
    ratio = (found.log_likelihood - example.exactly(exact.filtered, count).log_likelihood).exp()
    assert exact.worst_z(ratio[~broken], 1.0) < Z_LIMIT
    if make_engine.factory is not tensor:
        unharmed = on_host(example.engine.filter().run(healthy, plan, Key(1)))
        assert_identical(rows_of(found, ~broken), rows_of(unharmed, ~broken))

    reference = torch.linspace(-1, 1, count * LENGTH).reshape(count, LENGTH)
    held = on_host(example.engine.filter().run(values, replace(plan, reference=example.states(reference)), Key(1)))
    dead = held.log_likelihood == -math.inf
    assert dead.any()
    assert not held.log_likelihood.isnan().any()
    assert not (dead & ~broken).any()
    assert torch.equal(held.path[dead], reference[dead])


@pytest.mark.parametrize("multinomial", [False, True])
@pytest.mark.parametrize(("kind", "size"), [("guided", 5), ("regimes", 37), ("simulator", 5)])
def test_neither_neighbours_nor_the_size_of_the_batch_change_a_fused_filter(make_engine, kind, size, multinomial):
    skip_tensor(make_engine)
    example, plan = case(make_engine, kind), FilterPlan(size, LENGTH, multinomial=multinomial, **EVERYTHING)
    values = example.values(example.nearby(41))
    whole = example.engine.filter().run(values, plan, Key(3))
    for count in (1, 16, 19):
        assert_identical(example.engine.filter().run(values[:count], plan, Key(3)), rows_of(whole, slice(count)))
    values[1::2] *= 0.3
    assert_identical(
        rows_of(example.engine.filter().run(values, plan, Key(3)), slice(0, 41, 2)), rows_of(whole, slice(0, 41, 2))
    )


@pytest.mark.parametrize("long_work", [math.inf, 0], ids=["brief", "interruptible"])
def test_the_number_of_threads_changes_no_fused_filter(monkeypatch, long_work):
    example = case(Maker(fused), "simulator")
    alone = example.filter(500, 37, path="traced", summaries=True)
    monkeypatch.setattr(cpu, "_LONG_COST", long_work)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_identical(example.filter(500, 37, path="traced", summaries=True), alone)


def test_the_tensor_engine_is_unbiased_in_chunks_and_gives_each_its_own_stream(monkeypatch):
    monkeypatch.setattr(chunking, "_CPU_CHUNK_BYTES", 7 * 2**20)
    example = case(Maker(tensor), "scalar")
    assert filter_z(example, 7000, 8) < Z_LIMIT
    assert len(example.filter(7000, 8).log_likelihood.unique()) > 6900


def test_an_engine_moved_to_other_data_is_as_a_new_one(make_engine):
    old, new = case(make_engine, "vector"), case(make_engine, "vector", "partial_gaps")
    for target in (new, case(make_engine, "vector", "gaps")):
        moved = replace(target, engine=old.engine.with_series(target.engine.series))
        assert_identical(moved.filter(9, 5, **EVERYTHING), target.filter(9, 5, **EVERYTHING))
