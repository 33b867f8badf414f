"""A guide that misses a mode is found out, and nothing that a user gets rests on it."""

import math

import pytest
import torch

from tests.engines.factories import Maker, build, fused
from tests.exact import Z_LIMIT
from tests.guided.grid import Grid, data, values_at
from tests.guided.models import Funnel, HeavyTails, Mirrored, Multiplicative, Ricker
from tests.marks import mostly_slow
from tests.models import repeated
from tests.odd.table import TABLE, answer
from torch_smc2 import PMMH, SMC2, SMC2Warning, log_likelihood, particle_filter
from torch_smc2.engines.guide_check import is_misled, log_winnings
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

slow = pytest.mark.slow
LENGTH = 30
MISLEADS = {Mirrored: True, Funnel: True, Ricker: False, HeavyTails: False, Multiplicative: False}


def test_the_fault_is_quiet():
    """The guide follows one sign of the state, with little noise."""
    engine = Maker(fused)(Mirrored(), data(Mirrored, LENGTH))
    plan = FilterPlan(64, LENGTH)
    estimates = engine.filter("guided").run(values_at(engine, Mirrored.point, 100), plan, Key(0)).log_likelihood
    assert Grid(Mirrored(), data(Mirrored, LENGTH)).totals[-1] - estimates.median() > 2 * estimates.std()


@pytest.mark.parametrize("kind", mostly_slow(MISLEADS, Mirrored))
def test_the_check_tells_the_models_apart(kind):
    engine = build(fused, kind(), data(kind, 100))
    assert is_misled(engine, values_at(engine, kind.point, 3), 100, Key(0)) == MISLEADS[kind]


@slow
def test_hopeless_values_beside_good_ones_raise_no_alarm():
    engine = build(fused, Multiplicative(), data(Multiplicative, 100))
    values = values_at(engine, Multiplicative.point, 16)
    values[4:] *= torch.tensor([1e-4, 1e-3])
    assert not is_misled(engine, values, 100, Key(0))


@slow
def test_a_rough_guide_is_not_worth_its_risk():
    """The noise of this square-root rate vanishes near zero, which no quadratic follows."""
    name = "ScaleZeroAtSomeStates"
    engine = build(fused, TABLE[name](), answer(name).y)
    assert is_misled(engine, values_at(engine, {"theta": 0.5}, 1), len(engine.series), Key(0), wary=True)


def test_a_fair_bet_does_not_win_and_one_odd_probe_decides_nothing():
    scales = torch.tensor([0.1, 1.0, 3.0], dtype=torch.float64)[:, None, None]
    fair = scales * Key(0).normal(3, 20_000, 32, device=torch.device("cpu")) - scales**2 / 2
    assert (log_winnings(fair) > math.log(100)).double().mean(1).max() < 0.01
    assert log_winnings(torch.tensor([math.inf] * 2 + [0.0] * 30)) < 5 < 12 < log_winnings(torch.ones(32))


def test_a_filter_by_name_gives_way_and_says_so(engine_name):
    y = data(Mirrored, LENGTH)
    with pytest.warns(SMC2Warning, match="several modes"):
        result = particle_filter(
            Mirrored(), y, repeated(Mirrored.point, 50), 1000, filter="guided", engine=engine_name, seed=0
        )
    ratio = (result.log_likelihood - Grid(Mirrored(), y).totals[-1]).exp()
    assert result.filter == "bootstrap"
    assert float(ratio.mean()) == pytest.approx(1, abs=Z_LIMIT * float(ratio.std()) / math.sqrt(len(ratio)))


@pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")
def test_log_likelihood_gives_way_by_itself():
    y = data(Mirrored, LENGTH)
    estimate = log_likelihood(Mirrored(), y, Mirrored.point, num_state_particles=2000, seed=0)
    assert float(estimate) == pytest.approx(float(Grid(Mirrored(), y).totals[-1]), abs=0.6)


class KnownMirrored(Mirrored):
    """Its parameters hardly vary, so that the grid gives its evidence."""

    spread = 1e-3


@pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("schedule", mostly_slow(["data", "tempering"]))
def test_a_fit_with_no_settings_does_without_the_guide(schedule):
    y = data(Mirrored, LENGTH)
    posterior = SMC2(KnownMirrored(), num_parameter_particles=300, schedule=schedule, seed=0, progress=False).run(y)
    answer = Grid(Mirrored(), y)
    assert posterior.filter == "bootstrap"
    assert posterior.log_evidence == pytest.approx(
        float(answer.totals[-1]), abs=Z_LIMIT * posterior.log_evidence_se + 0.02
    )
    if schedule == "data":  # a guide's one sign would be off by up to 1
        torch.testing.assert_close(posterior.filtered_mean.double(), answer.filtered @ answer.states, atol=0.15, rtol=0)


@slow
def test_a_fit_with_the_guided_kernel_by_name_warns():
    smc = SMC2(KnownMirrored(), [PMMH(32, filter="guided")], num_parameter_particles=100, seed=0, progress=False)
    with pytest.warns(SMC2Warning, match="may be wrong: .* several modes"):
        smc.run(data(Mirrored, LENGTH))
