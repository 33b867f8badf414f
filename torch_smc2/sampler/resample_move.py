"""One stage: resample the parameter particles, size the filters, and move."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.errors import CollapseError
from torch_smc2.kernels.protocol import Population, Target
from torch_smc2.randomness import Key
from torch_smc2.results.stage import Stage
from torch_smc2.sampler import stage_warnings
from torch_smc2.sampler.adaptive_move import move_as_in_paper, move_by_measure
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.move_step import MoveStep
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.tuners import PMMHTuner
from torch_smc2.tuning.variance import measure_variance_coefficient
from torch_smc2.weights import effective_sample_size, systematic_ancestors

# What is left of resampling's duplicates fades over later stages, but after the last one it stays.
_LAST_STAGE_FACTOR = 2.0
# While no automatic PMMH is in use, its noise is mostly extrapolated.
_STAGES_BETWEEN_PILOTS = 4


def resample_and_move(state: State, context: RunContext, last: bool) -> State:
    resample_key, size_key, move_key = state.key.split(3)
    adaptation, length = context.adaptation, state.num_observations
    marginal = state.log_likelihood is not None
    target = Target(context.engine, length, *((1.0, state.temperature) if marginal else (state.temperature, 1.0)))

    both = context.ranks.read(torch.cat([state.log_weights[:, None], state.position.double()], -1), context.total)
    log_weights, position = both[:, 0], both[:, 1:]
    ess = float(effective_sample_size(log_weights))
    context.progress.begin_stage(state, ess)
    moments = Moments.fit(position, log_weights.softmax(0), state.covariance)
    population = Population(state.position, state.paths.whole(), state.log_likelihood)
    population, position = _resample(population, position, log_weights, context, resample_key)

    old_size = state.tunings[0].num_state_particles
    state = _resize(state, context, target, position, size_key.child(0))
    least_ess = ess
    if marginal and state.tunings[0].num_state_particles != old_size:
        state, population, log_weights = _exchange(state, context, target, population, size_key.child(1))
        population, position = _resample(population, position, log_weights, context, size_key.child(2))
        least_ess = min(ess, float(effective_sample_size(log_weights)))

    move_step = MoveStep(context, target, population, position, moments, state.tunings, move_key)
    if adaptation.rule == "paper":
        outcome = move_as_in_paper(move_step, len(state.history))
    else:
        outcome = move_by_measure(
            move_step, state.best_kernel, adaptation.jump_target * (_LAST_STAGE_FACTOR if last else 1)
        )

    kernels = range(len(context.kernels))
    stage = Stage(
        num_observations=length,
        temperature=state.temperature,
        ess=ess,
        log_evidence=state.log_evidence,
        best=outcome.best,
        moves=tuple(move_step.moves),
        acceptance=tuple(map(move_step.acceptance, kernels)),
        scores=tuple(outcome.scores.get(kernel, math.nan) for kernel in kernels),
        num_state_particles=tuple(tuning.num_state_particles for tuning in move_step.tunings),
        travel=outcome.travel,
    )
    particle_step = context.engine.costs.particle_step * context.nominal_count
    return state.succeeded_by(
        position=move_step.population.position,
        paths=Chunks.of(move_step.population.path),
        log_weights=torch.full_like(state.log_weights, -math.log(context.total)),
        log_likelihood=move_step.population.log_likelihood if marginal and state.temperature < 1 else None,
        weighted=False,
        needs_move=False,
        covariance=move_step.moments.covariance,
        tunings=tuple(move_step.tunings),
        reweighting_size=num_particles.reweighting_size(
            state.variance_coefficient, length, move_step.cost / particle_step
        ),
        best_kernel=outcome.best,
        history=(*state.history, stage),
        filter_cost=state.filter_cost + context.total * move_step.filter_size * length,
        cost=state.cost + move_step.cost,
        warned=stage_warnings.about_stage(stage, least_ess, outcome.mixed_poorly, state, context),
    )


def _resample(
    population: Population, position: Tensor, log_weights: Tensor, context: RunContext, key: Key
) -> tuple[Population, Tensor]:
    ancestors = systematic_ancestors(log_weights.softmax(0), context.total, key.uniform(1, device=log_weights.device))
    members = (None if rows is None else context.ranks.take(rows, ancestors) for rows in vars(population).values())
    return Population(*members), position[ancestors]  # type: ignore[arg-type]


def _resize(state: State, context: RunContext, target: Target, position: Tensor, key: Key) -> State:
    """Give each automatic PMMH the size at which the variance of its log-likelihood is right."""
    automatic = [isinstance(tuner, PMMHTuner) and tuner.automatic for tuner in context.tuners]
    if not any(automatic):
        return state
    growth = target.length / state.history[-1].num_observations if state.history else 1
    expected = growth * state.variance_coefficient
    idle = min(tuning.idle_stages for tuning, resized in zip(state.tunings, automatic) if resized)
    needs_move = idle % _STAGES_BETWEEN_PILOTS == 0
    measured, spent = (
        measure_variance_coefficient(target, position, expected, context.ranks, key) if needs_move else (expected, 0)
    )
    variance_coefficient = num_particles.smooth(expected, measured)

    costs, batch = context.engine.costs, context.nominal_count
    fixed, with_one = (costs.move + costs.filter(batch, size, target.length) for size in (0, 1))
    wanted, slack = num_particles.pmmh_size(variance_coefficient, fixed / (with_one - fixed)), 1.3
    if state.log_likelihood is not None:
        # A small power damps the noise, and also the weights of a change. So grow early, and late only in need.
        wanted, slack = wanted * min(1, 10 * target.power), 1.5 if target.power < 0.3 else 3
    cap = num_particles.size_cap(context.model, target.length)
    tunings = tuple(
        replace(old, num_state_particles=num_particles.follow(old.num_state_particles, wanted, cap, slack))
        if resized
        else old
        for old, resized in zip(state.tunings, automatic)
    )
    return replace(
        state,
        tunings=tunings,
        variance_coefficient=variance_coefficient,
        filter_cost=state.filter_cost + spent * target.length,
    )


def _exchange(
    state: State, context: RunContext, target: Target, population: Population, key: Key
) -> tuple[State, Population, Tensor]:
    """Where the estimate is part of the target, filters of a new size come in with importance weights."""
    tuner, size = context.tuners[0], state.tunings[0].num_state_particles
    assert isinstance(tuner, PMMHTuner)
    assert population.log_likelihood is not None
    values, _ = context.engine.constrain(population.position)
    found = target.filter(values, size, context.ranks.own(key), multinomial=tuner.multinomial, path="traced")
    assert found.path is not None
    log_weights = context.ranks.read(target.power * (found.log_likelihood - population.log_likelihood), context.total)
    if not log_weights.isfinite().any():
        raise CollapseError(
            f"Every filter died when PMMH changed to {size} state particles. Give it a fixed, larger number of them, "
            'or use schedule="data".'
        )
    state = replace(
        state,
        log_evidence=state.log_evidence + float(log_weights.logsumexp(0)) - math.log(context.total),
        filter_cost=state.filter_cost + context.total * size * target.length,
    )
    return state, Population(population.position, found.path, found.log_likelihood), log_weights
