"""Moves run without the host, and the rest of a stage asks little of it."""

import pytest

from tests.cuda.counting import FITS, count_fit
from torch_smc2 import Adaptation, Hamiltonian, ParticleGibbs

pytestmark = pytest.mark.cuda
BRIEF = {"num_parameter_particles": 40, "adaptation": Adaptation(max_moves=8, ess_threshold=0.9)}


def totals(traffics, kind):
    return [getattr(traffic, kind).total() for traffic in traffics]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "kalman" else pytest.mark.slow) for name in FITS if name != "panel"]
)
def test_a_default_fit_launches_little(name):
    counts = count_fit(*FITS[name](10), **BRIEF)
    moves = counts.moves["PMMHMove"]
    assert any(
        launch.startswith("smc_filter" if name == "bootstrap" else f"smc_{name}") for launch in moves[0].launches
    )
    assert max(totals(moves, "launches")) <= 5
    # Each proposal is uploaded once, by its first move.
    assert sum(totals(moves, "transfers")) == len({id(traffic.move) for traffic in moves}) < len(moves)
    assert max(totals(counts.stages, "launches")) <= 100


@pytest.mark.slow
def test_a_gibbs_move_is_five_launches():
    counts = count_fit(*FITS["kalman"](6), [ParticleGibbs(noncentred_steps=2)], **BRIEF)
    moves = counts.moves["GibbsMove"][1:]  # the first traces the non-centred update
    assert set(totals(moves, "launches")) == {5}
    assert not any(totals(moves, "transfers"))


@pytest.mark.slow
def test_a_leapfrog_step_is_four_launches_also_where_indices_are_checked():
    moves = count_fit(*FITS["forward"](6), [Hamiltonian(max_steps=1)], **BRIEF).moves["HamiltonianMove"]
    assert set(totals(moves, "launches")) == {4 + 2}
    assert not any(totals(moves, "transfers"))
