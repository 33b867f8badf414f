"""One stage: resample the parameter particles, size the filters, and move."""

import math

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.kernels.protocol import Population
from torch_smc2.randomness import Key
from torch_smc2.results.stage import Stage
from torch_smc2.sampler import stage_warnings
from torch_smc2.sampler.adaptive_move import move_and_pool, move_as_in_paper, move_by_measure
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.density_check import retire_unsound_kernels
from torch_smc2.sampler.guide_check import check_guide
from torch_smc2.sampler.move_step import MoveStep
from torch_smc2.sampler.pilot import choose_reweighting, resize_filters
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.protocol import TargetSequence
from torch_smc2.tuning.moments import Moments
from torch_smc2.weights import effective_sample_size, systematic_ancestors


def resample_and_move(state: State, context: RunContext, sequence: TargetSequence, last: bool) -> State:
    """Run one stage of SMC² (Botha et al., Algorithm 1), which leaves the particles equally weighted."""
    resample_key, size_key, move_key, check_key = state.key.split(4)
    adaptation, length, target = context.adaptation, state.num_observations, sequence.target(state)

    both = context.ranks.read(torch.cat([state.log_weights[:, None], state.position.double()], -1), context.total)
    log_weights, position = both[:, 0], both[:, 1:]
    ess = float(effective_sample_size(log_weights))
    context.progress.begin_stage(state, ess)
    moments = Moments.fit(position, log_weights.softmax(0), state.covariance)
    population, position = _resample(state.population, position, log_weights, context, resample_key)
    state = retire_unsound_kernels(state, context, population, check_key)
    state = check_guide(state, context, position, last, check_key.child(-1))

    old_size, least_ess = state.tunings[0].num_state_particles, ess
    state = resize_filters(state, context, target, position, size_key.child(0))
    if state.tunings[0].num_state_particles != old_size:
        state, exchanged, exchange_weights = sequence.exchange(state, population, old_size, size_key.child(1))
        if exchanged is None:
            return state
        if exchange_weights is not None:
            population, position = _resample(exchanged, position, exchange_weights, context, size_key.child(2))
            least_ess = min(ess, float(effective_sample_size(exchange_weights)))

    move_step = MoveStep(context, target, population, position, moments, state.tunings, move_key)
    if adaptation.rule == "paper":
        outcome = move_as_in_paper(move_step, len(state.history))
    else:
        outcome = move_by_measure(move_step, state.best_kernel, last)
    state = choose_reweighting(state, context, move_step.population, move_step.cost, size_key.child(3))
    best = move_and_pool(move_step, state) if last and context.pools else outcome.best

    kernels = range(len(context.kernels))
    stage = Stage(
        num_observations=length,
        temperature=state.temperature,
        ess=ess,
        log_evidence=state.log_evidence,
        best=best,
        moves=tuple(move_step.moves),
        acceptance=tuple(map(move_step.acceptance, kernels)),
        scores=tuple(outcome.scores.get(kernel, math.nan) for kernel in kernels),
        num_state_particles=tuple(tuning.num_state_particles for tuning in move_step.tunings),
        travel=outcome.travel,
    )
    moved, keeps_likelihood = move_step.population, context.exact or target.power < 1
    return state.succeeded_by(
        position=moved.position,
        paths=state.paths if moved.path is None else Chunks.of(moved.path),
        log_weights=torch.full_like(state.log_weights, -math.log(context.total)),
        log_likelihood=moved.log_likelihood if keeps_likelihood else None,
        carry=moved.carry,
        weighted=False,
        needs_move=False,
        covariance=move_step.moments.covariance,
        tunings=tuple(move_step.tunings),
        best_kernel=best,
        history=(*state.history, stage),
        filter_cost=state.filter_cost + context.total * move_step.filter_size * length,
        cost=state.cost + move_step.cost,
        warned=stage_warnings.about_stage(stage, least_ess, outcome, state, context),
    )


def _resample(
    population: Population, position: Tensor, log_weights: Tensor, context: RunContext, key: Key
) -> tuple[Population, Tensor]:
    ancestors = systematic_ancestors(log_weights.softmax(0), context.total, key.uniform(1, device=log_weights.device))
    members = context.ranks.take_each(vars(population).values(), ancestors)
    return Population(*members), position[ancestors]  # type: ignore[arg-type]
