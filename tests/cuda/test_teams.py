"""The kernels' source on the emulated GPU. `factories.py` also puts it through the suite of every engine."""

import re
from dataclasses import replace

import pytest
import torch

from tests import exact
from tests.cuda.cases import NAMES, case
from tests.cuda.emulation import ORDERS, EmulatedGpu, TeamFault
from tests.engines.factories import build, fused
from tests.models import example
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.fused.backend import headers
from torch_smc2.engines.fused.cuda import module
from torch_smc2.engines.protocol import FilterPlan, LangevinPlan
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key

pytestmark = pytest.mark.cuda
slow = pytest.mark.slow
CPU = torch.device("cpu")
# The headers of the bootstrap filter and of path densities. Other algorithms' barriers are tested with them.
BARRIERS = [
    (name, match.start())
    for name in ("filter.h", "path.h", "resampling.h", "weights.h")
    for match in re.finditer(r"\.sync\(\);", headers()[name])
]


def engine_on(gpu, name="scalar", team=None, dtype=None):
    return build(lambda *given: FusedEngine(*given, gpu.loader(team)), *case(name), dtype, CPU)


def everything(engine, size, count=5):
    """The results of each kind of call."""
    model, length = engine.model, len(engine.series)
    values = model.examples.values[torch.arange(count) % len(model.examples.values)]
    position, results = model.parameters.unconstrain(values), []
    path = engine.filter().run(values, FilterPlan(size, length, path="traced"), Key(0)).path
    for multinomial in (False, True):
        plan = FilterPlan(size, length, multinomial=multinomial, increments=True, summaries=True)
        continued = replace(plan, start=2, before=path[:, 1], reference=path[:, 2:5], path="traced")
        backward = replace(plan, reference=path, temperature=0.4, path="backward")
        for each in (plan, replace(plan, path="traced"), continued, backward):
            results += engine.filter().run(values, each, Key(1))
    if model.spec.can(Capability.DRAW_DENSITY):
        results += engine.density(position, path, 0.7)
        results += engine.langevin(position, path, LangevinPlan(torch.eye(position.shape[1])[None] / 9, 2), Key(2))
    return [result for result in (*results, *engine.constrain(position)) if result is not None]


def assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@slow
@pytest.mark.parametrize("name", NAMES)
def test_a_team_of_one_gives_the_bits_of_the_cpu(name):
    on_cpu = build(fused, *case(name), None, CPU)
    assert_same_bits(everything(engine_on(EmulatedGpu(), name, 1), 29), everything(on_cpu, 29))


@pytest.mark.parametrize(("team", "size"), [(8, 5), (8, 13), (32, 45), (128, 150)])
@pytest.mark.parametrize("multinomial", [False, True])
@pytest.mark.slow_cases("128")
def test_the_likelihood_is_unbiased(team, size, multinomial):
    model, y, _ = example("scalar")
    values = torch.tensor([*model.point.values()]).expand(2000, -1)
    found = (
        engine_on(EmulatedGpu(), team=team)
        .filter()
        .run(values, FilterPlan(size, len(y), multinomial=multinomial), Key(0))
    )
    ratio = (found.log_likelihood - exact.filtered(model, y).log_likelihood).exp()
    assert exact.worst_z(ratio, 1.0) < exact.Z_LIMIT


@pytest.mark.parametrize(("team", "sizes"), [(8, (1, 3, 8, 13, 300)), (32, (2, 32, 45, 1100)), (128, (100, 530))])
@pytest.mark.slow_cases("128")
def test_the_order_of_members_does_not_matter(team, sizes):
    engines = [engine_on(EmulatedGpu(order), team=team) for order in ORDERS]
    for size in sizes:
        first, *others = (everything(engine, size) for engine in engines)
        for other in others:
            assert_same_bits(other, first)


@pytest.mark.parametrize(
    ("name", "team", "dtype"),
    [
        ("scalar", 8, None),
        *(pytest.param(name, 32, None, marks=slow) for name in NAMES),
        *(pytest.param("vector", team, torch.float64, marks=slow) for team in (1, 8, 32, 128)),
        pytest.param("guided", 256, None, marks=slow),
    ],
    ids=str,
)
def test_no_race_and_no_stray_access(name, team, dtype):
    engine = engine_on(EmulatedGpu(watched=True), name, team, dtype)
    for size in (1, 3, team, team + 5, 35 * team):
        everything(engine, size)


def without_barrier(header, start):
    text = headers()[header]
    return {header: f"{text[:start]}.first(0);{text[start + len('.sync();') :]}"}


@pytest.mark.parametrize(
    ("header", "start"),
    [
        pytest.param(*place, marks=slow if index else (), id=f"{place[0]}-{index}")
        for index, place in enumerate(BARRIERS)
    ],
)
def test_each_barrier_is_missed(header, start):
    """Even with a shuffle in its place, which keeps the members in step but does not order memory."""
    engine = engine_on(EmulatedGpu(watched=True, edited=without_barrier(header, start)), team=8)
    with pytest.raises(TeamFault, match="race"):
        everything(engine, 13)


@slow
@pytest.mark.parametrize(("order", "is_right"), [("forward", False), ("reverse", True)])
def test_without_barriers_the_order_matters(order, is_right):
    """A member reads the state that the next one loads, so one order hides the missing barrier."""
    edited = {"team.h": headers()["team.h"].replace("__syncwarp(members);", "")}
    # Only the path density runs: without barriers, a filter could follow an index that was never written.
    given = torch.zeros(1, 2), Key(ORDERS.index(order)).normal(1, 8, device=CPU), 1.0
    broken, sound = (engine_on(gpu, team=8) for gpu in (EmulatedGpu(order, edited=edited), EmulatedGpu(order)))
    assert torch.equal(broken.density(*given).state, sound.density(*given).state) == is_right


def test_teams_follow_the_breadth():
    filters = module.load(EmulatedGpu(), "", "filter.h", torch.float32)
    assert [filters.team_for(breadth, 1000) for breadth in (1, 2, 10, 24, 25, 10**6)] == [1, 8, 8, 8, 32, 32]


def test_few_large_filters_get_as_many_warps_as_the_device_has_room_for():
    gpu = EmulatedGpu()
    filters = module.load(gpu, "", "filter.h", torch.float32)
    assert [filters.team_for(breadth, 1) for breadth in (10, 511, 512, 1024, 10**6)] == [8, 32, 128, 256, 256]
    assert [filters.team_for(5000, count) for count in (256, 257, 513)] == [256, 128, 32]
    gpu.resident_threads //= 8
    assert [filters.team_for(5000, count) for count in (32, 64, 65)] == [256, 128, 32]


@pytest.mark.parametrize("limit", ["memory", "time"])
def test_cutting_a_batch_changes_nothing(limit, monkeypatch):
    gpu = EmulatedGpu()
    engine = engine_on(gpu)
    whole = everything(engine, 13, count=21)
    assert {launch[1:] for launch in gpu.launches} == {(0, 21)}
    assert not gpu.waits

    gpu.launches.clear()
    gpu.memory, gpu.resident_threads = 20_000, 40
    monkeypatch.setattr(module, *{"memory": ("_SMALL_SCRATCH", 0), "time": ("_LONG_COST", 0.01)}[limit])
    assert_same_bits(everything(engine, 13, count=21), whole)
    _, first, stop = gpu.launches[0]
    assert 1 < stop - first <= 5
    assert (gpu.waits == len(gpu.launches)) == (limit == "time")
