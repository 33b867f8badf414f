"""Pilot runs, which measure the noise of the likelihood estimate where the particles are and size the filters by it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.kernels.protocol import Population, Target, Tuner, Tuning
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.num_particles import PROBED_PARTICLES, REPEATS

_MAX_ROUNDS = 3
_PILOT_VARIANCE = 2.0
# Beyond this variance it no longer falls in proportion to the number of particles.
_TRUSTED_VARIANCE = 6.0
# While a kernel is not in use its noise is mostly extrapolated, and a pilot may cost this share of the best one's move.
_STAGES_BETWEEN_PILOTS, _TRAILING_BUDGET = 4, 0.5
_SLACK = 1.3

# The reweighting filters are tried on this many of the latest steps, whenever the series has grown by this factor.
_RECENT_STEPS, _GROWTH = 100, 1.4
_RECENT_SIZES = (32, 256)
# A filter that uses less of the model's structure copes less well with a surprise, so it must win by this much.
_MARGIN = 1.5


def resize_filters(state: State, context: RunContext, target: Target, position: Tensor, key: Key) -> State:
    """Give each kernel of automatic size the one at which the variance of its log-likelihood is right."""
    growth = target.length / state.history[-1].num_observations if state.history else 1
    tunings, filter_cost, best = list(state.tunings), state.filter_cost, state.best_kernel
    for index in sorted(range(len(tunings)), key=lambda index: index != best):
        tuner, tuning = context.tuners[index], tunings[index]
        if not tuner.automatic or tuning.is_retired:
            continue
        measured = expected = growth * tuning.variance_coefficient
        if tuning.idle_stages % _STAGES_BETWEEN_PILOTS == 0:
            best_cost = context.tuners[best].cost(tunings[best], target, context.nominal_count)
            budget = math.inf if index == best else _TRAILING_BUDGET * best_cost
            arguments = target, tuner, position, expected, context.ranks, key.child(index), budget
            measured, spent = measure_variance_coefficient(*arguments)
            filter_cost += spent * target.length
        tuning = replace(tuning, variance_coefficient=num_particles.smooth(expected, measured))
        tunings[index] = replace(tuning, num_state_particles=_size(tuning, tuner, context, target))
    return replace(state, tunings=tuple(tunings), filter_cost=filter_cost)


def _size(tuning: Tuning, tuner: Tuner, context: RunContext, target: Target) -> int:
    fixed, unit = target.fixed_and_unit_cost(context.nominal_count, tuner.filter)
    wanted = num_particles.pmmh_size(tuning.variance_coefficient, (context.engine.move_cost + fixed) / unit)
    limits, size = (tuner.least_size, num_particles.size_cap(context.model, target.length)), tuning.num_state_particles
    if not target.holds_estimate:
        return num_particles.follow(size, wanted, *limits, _SLACK)
    # A small power damps the noise, and also the weights of a change. So grow early, and late only in need.
    slack = 1.5 if target.power < 0.3 else 3
    return max(size, num_particles.follow(size, wanted * min(1, 10 * target.power), *limits, slack))


def measure_variance_coefficient(
    target: Target, tuner: Tuner, position: Tensor, expected: float, ranks: Ranks, key: Key, budget: float = math.inf
) -> tuple[float, int]:
    """Measure a kernel's filter at some equally weighted positions. Also counts the state particles spent.

    Args:
        budget: The nominal time that one round may take.
    """
    stride = max(len(position) // PROBED_PARTICLES, 1)
    probed = position[::stride][:PROBED_PARTICLES].repeat_interleave(REPEATS, 0)
    if len(probed) < ranks.size:
        probed = probed.repeat(ranks.size, 1)
    model = target.engine.model
    values, _ = target.engine.constrain(probed[ranks.rows(len(probed))].to(model.device, model.dtype))
    fixed, unit = target.fixed_and_unit_cost(-(-len(probed) // ranks.size), tuner.filter)
    smallest = 2 * tuner.least_size
    largest = num_particles.clamp(min((budget - fixed) / unit, 1e9), smallest, num_particles.LARGEST_PILOT)

    variance_coefficient, spent = expected, 0
    for round_key in key.split(_MAX_ROUNDS):
        size = num_particles.clamp(variance_coefficient / _PILOT_VARIANCE, smallest, largest)
        filtered = target.filter(values, size, ranks.own(round_key), tuner.filter)
        variance = num_particles.variance_of(ranks.read(filtered.log_likelihood, len(probed)))
        variance_coefficient, spent = size * variance, spent + size * len(probed)
        if variance < _TRUSTED_VARIANCE:
            break
        if size == largest:
            return max(variance_coefficient, expected), spent  # all that this shows is a lower bound
    return variance_coefficient, spent


def choose_reweighting(state: State, context: RunContext, population: Population, stage_cost: float, key: Key) -> State:
    """Choose the filter that takes in the next observations, and its size, by its noise on the latest ones.

    A guided filter looks only one step ahead there, so its noise in a move says little.
    """
    length, earlier = state.num_observations, state.history[-1] if state.history else None
    if population.path is None or not context.tunes_reweighting or state.temperature < 1:
        return state
    if earlier and earlier.temperature == 1 and _epoch(earlier.num_observations) == _epoch(length):
        return state

    ranks, start = context.ranks, max(length - _RECENT_STEPS, 0)
    probed = torch.linspace(0, context.count - 1, -(-PROBED_PARTICLES // ranks.size), device=context.model.device)
    rows = probed.long().repeat_interleave(REPEATS)
    values, _ = context.engine.constrain(population.position[rows])
    size = num_particles.clamp(state.reweighting_size, *_RECENT_SIZES)
    plan = FilterPlan(size, length, start, population.path[rows, start - 1] if start else None, increments=True)

    least_loss, chosen = math.inf, state
    for index in context.reweighting_kernels:
        if state.tunings[index].is_retired:
            continue
        tried = context.engine.filter(context.tuners[index].filter)
        log_likelihood = tried.run(values, plan, ranks.own(key.child(index))).log_likelihood
        noise = size * num_particles.variance_of(ranks.read(log_likelihood, len(rows) * ranks.size)) / plan.length
        fixed, with_one = (
            tried.cost(context.nominal_count, replace(plan, num_particles=count)) / plan.length for count in (0, 1)
        )
        wanted, loss = num_particles.reweighting_size(noise, length, fixed, with_one - fixed, stage_cost)
        if loss * _MARGIN < least_loss:
            least_loss, chosen = loss, replace(state, reweighting_kernel=index, reweighting_size=wanted)
    spent = len(context.reweighting_kernels) * len(rows) * ranks.size * size * plan.length
    return replace(chosen, filter_cost=state.filter_cost + spent)


def _epoch(length: int) -> int:
    return int(math.log(length, _GROWTH))
