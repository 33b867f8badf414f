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
from torch_smc2.sampler.context import Setup
from torch_smc2.sampler.move_step import Mover
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.moments import Geometry
from torch_smc2.tuning.tuners import MarginalTuner
from torch_smc2.tuning.variance import measure_noise
from torch_smc2.weights import effective_sample_size, systematic_ancestors

# What is left of resampling's duplicates fades over later stages, but after the last one it stays.
_LAST_STAGE_FACTOR = 2.0
# While no automatic PMMH is in use, its noise is mostly extrapolated.
_STAGES_BETWEEN_PROBES = 4


def resample_and_move(state: State, setup: Setup, last: bool) -> State:
    resample_key, size_key, move_key = state.key.split(3)
    adaptation, length = setup.adaptation, state.num_observations
    marginal = state.log_likelihood is not None
    target = Target(setup.engine, length, *((1.0, state.temperature) if marginal else (state.temperature, 1.0)))

    both = setup.ranks.read(torch.cat([state.log_weights[:, None], state.position.double()], -1), setup.total)
    log_weights, position = both[:, 0], both[:, 1:]
    ess = float(effective_sample_size(log_weights))
    setup.progress.begin_stage(state, ess)
    geometry = Geometry.fit(position, log_weights.softmax(0), state.covariance)
    population = Population(state.position, state.paths.whole(), state.log_likelihood)
    population, position = _resample(population, position, log_weights, setup, resample_key)

    old_size = state.tunings[0].num_state_particles
    state = _resize(state, setup, target, position, size_key.child(0))
    least_ess = ess
    if marginal and state.tunings[0].num_state_particles != old_size:
        state, population, log_weights = _exchange(state, setup, target, population, size_key.child(1))
        population, position = _resample(population, position, log_weights, setup, size_key.child(2))
        least_ess = min(ess, float(effective_sample_size(log_weights)))

    mover = Mover(setup, target, population, position, geometry, state.tunings, move_key)
    if adaptation.rule == "paper":
        outcome = move_as_in_paper(mover, len(state.history))
    else:
        outcome = move_by_measure(mover, state.leader, adaptation.jump_target * (_LAST_STAGE_FACTOR if last else 1))

    kernels = range(len(setup.kernels))
    stage = Stage(
        num_observations=length,
        temperature=state.temperature,
        ess=ess,
        log_evidence=state.log_evidence,
        best=outcome.best,
        moves=tuple(mover.moves),
        acceptance=tuple(map(mover.acceptance, kernels)),
        scores=tuple(outcome.scores.get(kernel, math.nan) for kernel in kernels),
        num_state_particles=tuple(tuning.num_state_particles for tuning in mover.tunings),
        travel=outcome.travel,
    )
    cloud_step = setup.engine.costs.particle_step * setup.nominal_count
    return state.succeeded_by(
        position=mover.population.position,
        paths=Chunks.of(mover.population.path),
        log_weights=torch.full_like(state.log_weights, -math.log(setup.total)),
        log_likelihood=mover.population.log_likelihood if marginal and state.temperature < 1 else None,
        weighted=False,
        due=False,
        covariance=mover.geometry.covariance,
        tunings=tuple(mover.tunings),
        cloud_size=num_particles.cloud_size(state.noise, length, mover.work / cloud_step),
        leader=outcome.best,
        history=(*state.history, stage),
        filter_cost=state.filter_cost + setup.total * mover.filter_size * length,
        work=state.work + mover.work,
        warned=stage_warnings.about_stage(stage, least_ess, outcome.starved, state, setup),
    )


def _resample(
    population: Population, position: Tensor, log_weights: Tensor, setup: Setup, key: Key
) -> tuple[Population, Tensor]:
    ancestors = systematic_ancestors(log_weights.softmax(0), setup.total, key.uniform(1, device=log_weights.device))
    members = (None if rows is None else setup.ranks.take(rows, ancestors) for rows in vars(population).values())
    return Population(*members), position[ancestors]  # type: ignore[arg-type]


def _resize(state: State, setup: Setup, target: Target, position: Tensor, key: Key) -> State:
    """Give each automatic PMMH the size at which the variance of its log-likelihood is right."""
    automatic = [isinstance(tuner, MarginalTuner) and tuner.automatic for tuner in setup.tuners]
    if not any(automatic):
        return state
    growth = target.length / state.history[-1].num_observations if state.history else 1
    expected = growth * state.noise
    idle = min(tuning.idle_stages for tuning, resized in zip(state.tunings, automatic) if resized)
    due = idle % _STAGES_BETWEEN_PROBES == 0
    measured, spent = measure_noise(target, position, expected, setup.ranks, key) if due else (expected, 0)
    noise = num_particles.smooth(expected, measured)

    costs, batch = setup.engine.costs, setup.nominal_count
    fixed, with_one = (costs.move + costs.filter(batch, size, target.length) for size in (0, 1))
    wanted, slack = num_particles.marginal_size(noise, fixed / (with_one - fixed)), 1.3
    if state.log_likelihood is not None:
        # A small power damps the noise, and also the weights of a change. So grow early, and late only in need.
        wanted, slack = wanted * min(1, 10 * target.power), 1.5 if target.power < 0.3 else 3
    cap = num_particles.size_cap(setup.model, target.length)
    tunings = tuple(
        replace(old, num_state_particles=num_particles.follow(old.num_state_particles, wanted, cap, slack))
        if resized
        else old
        for old, resized in zip(state.tunings, automatic)
    )
    return replace(state, tunings=tunings, noise=noise, filter_cost=state.filter_cost + spent * target.length)


def _exchange(
    state: State, setup: Setup, target: Target, population: Population, key: Key
) -> tuple[State, Population, Tensor]:
    """Where the estimate is part of the target, filters of a new size come in with importance weights."""
    tuner, size = setup.tuners[0], state.tunings[0].num_state_particles
    assert isinstance(tuner, MarginalTuner)
    assert population.log_likelihood is not None
    values, _ = setup.engine.constrain(population.position)
    found = target.filter(values, size, setup.ranks.own(key), multinomial=tuner.multinomial, path="traced")
    assert found.path is not None
    log_weights = setup.ranks.read(target.power * (found.log_likelihood - population.log_likelihood), setup.total)
    if not log_weights.isfinite().any():
        raise CollapseError(
            f"Every filter died when PMMH changed to {size} state particles. Give it a fixed, larger number of them, "
            'or use schedule="data".'
        )
    state = replace(
        state,
        log_evidence=state.log_evidence + float(log_weights.logsumexp(0)) - math.log(setup.total),
        filter_cost=state.filter_cost + setup.total * size * target.length,
    )
    return state, Population(population.position, found.path, found.log_likelihood), log_weights
