"""The order of a fit's steps, from the prior to the last stage."""

import math
from collections.abc import Iterator

import torch

from torch_smc2.chunks import Chunks
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.resample_move import resample_and_move
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.annealing import take_in_observations
from torch_smc2.sampler.targets.tempering import begin_tempering, raise_temperature
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import FIRST_REWEIGHTING_SIZE


def draw_from_prior(context: RunContext, seed: int) -> State:
    model, count = context.model, context.count
    values = model.parameters.sample(count, context.ranks.own(Key.from_seed(seed).child(-1)))
    position = model.parameters.unconstrain(values)
    everyone = context.ranks.read(position, context.total).nan_to_num(0.0)
    unit = torch.eye(model.parameters.dimension, dtype=torch.float64, device="cpu")
    return State(
        position=position,
        paths=Chunks.of(
            torch.empty(count, 0, *model.shapes.state, dtype=model.shapes.state_dtype, device=model.device)
        ),
        log_weights=torch.full((count,), -math.log(context.total), dtype=torch.float64, device=model.device),
        log_likelihood=None,
        seed=seed,
        filtered=Chunks.of(unit.new_empty(1, 0, 1 + 2 * model.shapes.state.numel())),
        covariance=Moments.fit(everyone, None, unit).covariance,
        tunings=tuple(tuner.initial() for tuner in context.tuners),
        reweighting_size=FIRST_REWEIGHTING_SIZE,
    )


def advance(state: State, context: RunContext, end_with_move: bool) -> Iterator[State]:
    """Each state on the way to one that holds all of `setup.data`. The next depends on the last alone."""
    while True:
        complete = state.num_observations == len(context.data) and state.temperature == 1
        if state.needs_move or (complete and end_with_move and state.weighted):
            state = resample_and_move(state, context, last=complete and end_with_move)
        elif complete:
            return
        elif state.temperature < 1:
            state = raise_temperature(state, context)
        elif state.num_observations == 0 and context.settings.schedule == "tempering":
            state = begin_tempering(state, context)
        else:
            state = take_in_observations(state, context)
        yield state
