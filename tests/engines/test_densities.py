"""The density of parameters and a path, and its gradient."""

import math

import pyro.distributions as dist
import pytest
import torch

from tests.engines.cases import LENGTH, Case, assert_identical, case, on_host, rows_of
from tests.engines.factories import Maker, tensor
from tests.engines.unfused import UnfusedPrior
from torch_smc2.engines.fused.densities import has_prior
from torch_smc2.engines.protocol import LangevinPlan
from torch_smc2.randomness import Key

COUNT = 19


def points(example, count=COUNT):
    return example.position(example.nearby(count)), example.states(example.filter(count, 4, path="traced").path)


def assert_agree(example, reference, temperature, length=LENGTH):
    position, path = points(example)
    found = on_host(example.engine.density(position, path[:, :length], temperature))
    truth = reference.engine.density(position.cpu().double(), reference.states(path[:, :length]), temperature)
    tolerance = 200 * torch.finfo(position.dtype).eps
    torch.testing.assert_close(found, truth, rtol=tolerance, atol=tolerance, check_dtype=False)
    assert {term.dtype for term in found[:3]} == {torch.float64}
    constrained = [part.cpu() for part in example.engine.constrain(position)]
    expected = reference.engine.constrain(position.cpu().double())
    torch.testing.assert_close(constrained, expected, rtol=tolerance, atol=tolerance, check_dtype=False)


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        *((kind, "simulated") for kind in ("scalar", "guided", "covariates", "dependent_priors")),
        *(("regimes", "gaps"), ("vector", "partial_gaps")),
        *(
            pytest.param(kind, "simulated", marks=pytest.mark.slow)
            for kind in ("vector", "regimes", "counts", "previous_y", "network")
        ),
    ],
)
@pytest.mark.slow_cases("fused-dependent_priors", "fused-regimes")
def test_density_and_gradient_are_those_of_autograd_in_float64(make_engine, kind, data):
    example, reference = case(make_engine, kind, data), case(Maker(tensor), kind, data, torch.float64)
    for temperature, length in [(1.0, LENGTH), (0.4, LENGTH - 1), (0.0, LENGTH), (1.0, 1)]:
        assert_agree(example, reference, temperature, length)


def test_a_density_in_float64_has_that_precision(make_engine):
    example = case(make_engine, "guided", dtype=torch.float64)
    assert_agree(example, case(Maker(tensor), "guided", dtype=torch.float64), 0.7)


def test_a_prior_that_does_not_fuse_gives_the_same_density(make_engine):
    model, y = UnfusedPrior(), case(make_engine, "scalar").y
    example = Case(model, y, make_engine(model, y))
    assert not has_prior(example.engine.model)
    assert_agree(example, case(Maker(tensor), "scalar", dtype=torch.float64), 0.7)


def test_the_reference_density_is_the_one_written_by_hand():
    example = case(Maker(tensor), "scalar", "gaps", torch.float64)
    position, x = points(example)
    found = example.engine.density(position, x, 0.4)

    drift, log_noise = position.requires_grad_()[:, None].unbind(-1)
    zero, seen = torch.zeros(()).double(), ~example.y.isnan()
    prior = dist.Normal(zero, 0.5).log_prob(drift) + dist.Normal(zero - 0.3, 0.4).log_prob(log_noise)
    state = dist.Normal(drift, 1.0).log_prob(x[:, :1]).sum(1)
    state = state + dist.Normal(drift + 0.7 * x[:, :-1], 0.6).log_prob(x[:, 1:]).sum(1)
    observation = dist.Normal(x[:, seen], log_noise.exp()).log_prob(example.y[seen].double()).sum(1)
    (gradient,) = torch.autograd.grad((prior[:, 0] + state + 0.4 * observation).sum(), position)
    # A prior that is built in `__init__` holds its numbers in float32.
    torch.testing.assert_close(tuple(found), (prior[:, 0], state, observation, gradient), rtol=1e-6, atol=1e-6)


def test_a_nan_position_or_path_touches_no_other_and_stays_where_it_is(make_engine):
    example = case(make_engine, "scalar")
    position, path = points(example)
    plan = LangevinPlan(0.2 * torch.eye(2, dtype=torch.float64, device=position.device)[None], 3)
    healthy = example.engine.density(position, path, 1.0), example.engine.langevin(position, path, plan, Key(1))
    position[1, 0], position[3, 1], path[5, 2], path[7, 0] = math.nan, math.inf, math.nan, math.inf
    density, moved = example.engine.density(position, path, 1.0), example.engine.langevin(position, path, plan, Key(1))

    broken, others = [1, 3, 5, 7], [0, 2, 4, 6, *range(8, COUNT)]
    assert not density.total(1.0)[broken].isfinite().any()
    assert_identical(rows_of(moved, broken), (position[broken], torch.zeros_like(moved.acceptance[broken])))
    for found, expected in zip((density, moved), healthy):
        assert_identical(rows_of(found, others), rows_of(expected, others))


def test_mala_moves_only_the_coordinates_of_its_blocks_and_accepts_small_steps(make_engine):
    example = case(make_engine, "scalar")
    position, path = points(example)
    scales = torch.tensor([[[0.0, 0.0], [0.0, 0.01]]], dtype=torch.float64, device=position.device)
    moved = example.engine.langevin(position, path, LangevinPlan(scales, 4), Key(1))
    assert torch.equal(moved.position[:, 0], position[:, 0])
    assert (moved.position[:, 1] != position[:, 1]).all()
    # Without the gradient, or with a wrong one, the rejection rate would be of the order of the step.
    assert (moved.acceptance > 0.999).all()
