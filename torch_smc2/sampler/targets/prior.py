"""The first target of every sequence."""

import math

import torch

from torch_smc2.chunks import Chunks
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.guide_check import check_guide
from torch_smc2.sampler.state import State
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import FIRST_REWEIGHTING_SIZE


def draw_from_prior(context: RunContext, seed: int, attempt: int = 0) -> State:
    """Make the state before any observation. Each `attempt` has other draws."""
    model, count, state = context.model, context.count, context.model.spec.state
    values = model.parameters.sample(count, context.ranks.own(Key.from_seed(seed).child(-1 - attempt)))
    position = model.parameters.unconstrain(values)
    everyone = context.ranks.read(position, context.total).nan_to_num(0.0)
    unit = torch.eye(model.parameters.dimension, dtype=torch.float64, device="cpu")
    zeros = torch.zeros(count, dtype=torch.float64, device=model.device)
    drawn = State(
        position=position,
        paths=Chunks.of(torch.empty(count, 0, *state.shape, dtype=state.dtype, device=model.device)),
        log_weights=zeros - math.log(context.total),
        log_likelihood=zeros if context.exact else None,
        carry=zeros.new_zeros(count, context.exact_filter.carry_size) if context.exact else None,
        seed=seed,
        filtered=Chunks.of(unit.new_empty(1, 0, 1 + 2 * state.size)),
        covariance=Moments.fit(everyone, None, unit).covariance,
        tunings=tuple(tuner.initial() for tuner in context.tuners),
        reweighting_kernel=context.reweighting_kernels[0],
        reweighting_size=FIRST_REWEIGHTING_SIZE,
    )
    return check_guide(drawn, context, everyone, False, drawn.key.child(-2))
