"""A pooled run keeps each particle exact, and gives the population the moments of the whole run."""

import pytest
import torch

from tests.exact import Z_LIMIT, worst_z
from tests.sampler.helpers import Conjugate, Y, conjugate_answer
from torch_smc2 import SMC2
from torch_smc2.randomness import Key
from torch_smc2.sampler.pooling import balanced_choice, plan_pooling


def skewed_pairs(count, dimension):
    first, second = Key.from_seed(0).normal(2, count, dimension, device=torch.device("cpu")).double().exp()
    return first, second + 1


def test_each_row_of_a_pair_is_chosen_half_of_the_time():
    pairs = skewed_pairs(40, 2)
    choices = torch.stack([balanced_choice(*pairs, key) for key in Key.from_seed(1).split(500)])
    assert worst_z(choices, 0.5) < Z_LIMIT


@pytest.mark.parametrize("dimension", [1, 8])
def test_the_chosen_rows_have_the_mean_of_all(dimension):
    first, second = skewed_pairs(1000, dimension)
    chosen = [torch.where(balanced_choice(first, second, key)[:, None], second, first) for key in Key(1).split(10)]
    squared_error = (torch.stack(chosen).mean(1) - (first + second).mean(0) / 2).square().mean()
    by_tossing_coins = (second - first).square().mean() / 4 / len(first)
    assert squared_error < by_tossing_coins / 30


def test_rows_that_are_equal_or_not_finite_do_no_harm():
    first, second = skewed_pairs(100, 3)
    second[:, 0], second[0, 1], first[1, 2] = first[:, 0], torch.inf, torch.nan
    assert 25 < balanced_choice(first, second, Key(0)).sum() < 75


@pytest.mark.parametrize("moves_left", [1, 3, 50, 1000])
def test_a_plan_keeps_to_the_moves_that_are_left(moves_left):
    plan = plan_pooling(1e9, 1e6, 1.0, moves_left, 1000)
    assert plan is None if moves_left == 1 else 0 < plan.spacing << plan.levels <= moves_left


def test_a_default_fit_is_more_precise_than_independent_draws():
    (mean, std, _), model, count = conjugate_answer(Y), Conjugate(), 400
    fits = [SMC2(model, num_parameter_particles=count, seed=seed, progress=False).run(Y) for seed in range(8)]
    errors = torch.tensor([[(fit.mean["theta"] - mean) / std, fit.std["theta"] / std - 1] for fit in fits])
    assert (errors.square().mean(0) < torch.tensor([1, 1 / 2]) / count / 4).all()
