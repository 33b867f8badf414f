"""Proposing and accepting, on every engine."""

import math

import pytest
import torch

from tests.exact import Z_LIMIT, worst_z
from tests.models import Autoregression
from torch_smc2.engines import metropolis
from torch_smc2.engines.metropolis import Proposal, Proposed, Scored, Trajectory
from torch_smc2.randomness import Key
from torch_smc2.tuning.mixture import fit_mixture

WALK = torch.tensor([[0.5, 0.0], [0.3, 0.8]], dtype=torch.float64)


@pytest.fixture
def engine(make_engine):
    return make_engine(Autoregression(), torch.zeros(3))


def normal(seed, *shape):
    return Key.from_seed(seed).normal(*shape, device=torch.device("cpu")).double()


def test_the_walk_has_its_covariance_and_needs_no_correction(engine):
    position = normal(0, 2000, 2).to(engine.model.device, engine.model.dtype)
    proposed = engine.propose(position, Proposal(WALK, WALK.inverse()), Key(1))
    noise = (proposed.position - position).cpu().double() @ WALK.inverse().T
    assert worst_z(torch.cat([noise, noise.square() - 1, noise.prod(-1, keepdim=True)], -1)) < Z_LIMIT
    assert worst_z(proposed.log_uniform, -1.0) < Z_LIMIT
    assert not proposed.log_correction.any()
    torch.testing.assert_close(proposed.squared_step.cpu(), noise.square().sum(-1), atol=1e-3, rtol=1e-3)


def test_independent_draws_follow_the_density_that_corrects_them(engine):
    sources = [fit_mixture(normal(seed, 400, 2).exp() + seed, torch.eye(2).double()) for seed in (1, 2)]
    position = normal(0, 2001, 2).to(engine.model.device, engine.model.dtype)
    proposed = engine.propose(position, Proposal(WALK, WALK, 0.8, tuple(zip((1000, 1001), sources))), Key(1))
    assert worst_z(proposed.walked, 0.2) < Z_LIMIT

    for rows, source in zip((slice(1000), slice(1000, None)), sources):
        drawn = proposed.walked[rows] == 0
        old, new, correction = (part[rows][drawn].cpu() for part in (position, *proposed[:2]))
        expected = source.log_density(old) - source.log_density(new)
        torch.testing.assert_close(correction, expected, atol=1e-3, rtol=1e-4)
        features = [
            torch.cat([x.tanh(), source.log_density(x)[:, None]], -1) for x in (new, source.draw(len(new), Key(2)))
        ]
        assert worst_z(features[0] - features[1]) < Z_LIMIT


def follow(engine, position, gradient_at, trajectory):
    momentum = None
    for step in range(trajectory.steps + 1):
        last = step == trajectory.steps
        proposed, momentum = engine.leapfrog(position, momentum, gradient_at(position), trajectory, last, Key(1))
        position = proposed.position
    return proposed


def test_a_trajectory_keeps_its_energy_and_turns_a_gaussian_by_its_length(engine):
    start = normal(0, 2000, 2)
    position, precision, scale = (
        tensor.to(engine.model.device, engine.model.dtype)
        for tensor in (start @ WALK.T, (WALK @ WALK.T).inverse(), WALK / 20)
    )
    proposed = follow(engine, position, lambda point: -point @ precision, Trajectory(scale, 20, 0.0))
    end = proposed.position.cpu().double() @ WALK.inverse().T
    assert ((start.square() - end.square()).sum(-1) / 2 + proposed.log_correction.cpu()).abs().max() < 0.01
    assert worst_z(start * end, math.cos(1)) < Z_LIMIT
    assert worst_z(proposed.log_uniform, -1.0) < Z_LIMIT


def test_a_gradient_that_is_not_finite_counts_as_zero(engine):
    position = torch.zeros(3, 2, device=engine.model.device, dtype=engine.model.dtype)
    broken, trajectory = (
        position.new_tensor([[math.nan], [math.inf], [-math.inf]]),
        Trajectory(WALK.to(position), 2, 0.5),
    )
    found, expected = (follow(engine, position, at, trajectory) for at in (broken.add, torch.zeros_like))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("state_dtype", [torch.float32, torch.int64])
def test_accepting_agrees_with_the_reference(engine, state_dtype):
    count, device = 203, engine.model.device
    current, candidate = (
        Scored(
            normal(seed, count, 2).float(),
            *normal(seed + 1, 2, count),
            (9 * normal(seed + 2, count, 5)).to(state_dtype),
            normal(seed + 3, count, 2).float(),
        )
        for seed in (0, 10)
    )
    current.log_likelihood[:4] = torch.tensor([-torch.inf, -torch.inf, torch.nan, 0.0])
    candidate.log_likelihood[:4] = torch.tensor([0.0, -torch.inf, 0.0, torch.nan])
    correction, noise, walked, step = normal(20, 4, count)
    proposed = Proposed(candidate.position, correction, -noise.abs(), (walked > 0).double(), step.square())
    expected, statistics = metropolis.accept(current, candidate, proposed, 0.5)
    assert statistics[:4, 0].tolist() == [1, 0, 1, 0]

    arguments = (type(group)(*(rows.to(device) for rows in group)) for group in (current, candidate, proposed))
    kept, reported = engine.accept(*arguments, 0.5)
    torch.testing.assert_close([*kept, reported], [*expected, statistics], check_device=False, atol=1e-5, rtol=1e-5)
