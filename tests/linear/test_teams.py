"""The linear filters on the emulated GPU, with every access to scratch watched."""

from dataclasses import replace

import pytest
import torch

from tests.cuda.emulation import EmulatedGpu
from tests.engines.factories import Maker
from tests.linear.models import Dense, Switching, engine_and_values
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

pytestmark = [pytest.mark.cuda, pytest.mark.slow]


def watched(team):
    return Maker(lambda *given: FusedEngine(*given, EmulatedGpu(watched=True).loader(team)), emulated=True)


@pytest.mark.parametrize("team", [8, 32])
def test_rao_blackwellised_teams_have_no_race_and_no_stray_access(team):
    engine, values = engine_and_values(watched(team), Switching(), 3, torch.float32)
    filter = engine.filter("rao_blackwell")
    for size in (1, 3, team + 5, 9 * team):
        plan = FilterPlan(size, len(engine.series), path="traced", increments=True, summaries=True)
        path = filter.run(values, plan, Key(0)).path
        continued = replace(plan, start=2, before=path[:, 1], reference=path[:, 2:5], multinomial=True)
        for each in (replace(plan, path=None), continued):
            assert filter.run(values, each, Key(1)).log_likelihood.isfinite().all()


def test_a_kalman_filter_with_arrays_in_scratch_stays_within_it():
    engine, values = engine_and_values(watched(1), model := Dense(), 3, torch.float32)
    filter, length = engine.filter("kalman"), len(engine.series)
    filtered = filter.run(values, FilterPlan(1, length, path="traced", gradient=True, carry=True), Key(0))
    assert filtered.log_likelihood.tolist() == pytest.approx([float(model.joint().log_likelihood())] * 3, abs=1e-4)
    assert filter.draw_last(values, filtered.carry, length, Key(1)).isfinite().all()
