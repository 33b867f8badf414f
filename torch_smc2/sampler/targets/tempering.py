"""Density tempering: raise the likelihood's power as far as the weights allow."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.kernels import PMMH
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.state import State
from torch_smc2.weights import effective_sample_size, without_nan

_BISECTIONS = 40
_SMALLEST_LOG_STEP = -700.0


def begin_tempering(state: State, context: RunContext) -> State:
    """At temperature 0 a particle holds a path from the prior or, for PMMH, an ordinary filter's estimate and path."""
    first, length = context.kernels[0], len(context.data)
    if isinstance(first, PMMH):
        size, multinomial = state.tunings[0].num_state_particles, first.resampling == "multinomial"
        plan = FilterPlan(size, length, multinomial=multinomial, path="traced")
    else:
        plan = FilterPlan(1, length, temperature=0.0, path="traced")
    found = context.engine.filter(context.engine.constrain(state.position)[0], plan, context.ranks.own(state.key))
    assert found.path is not None
    return state.succeeded_by(
        paths=Chunks.of(found.path),
        log_likelihood=found.log_likelihood if isinstance(first, PMMH) else None,
        num_observations=length,
        temperature=0.0,
        filtered=None,
        filter_cost=context.total * plan.num_particles * length,
    )


def raise_temperature(state: State, context: RunContext) -> State:
    """Reweight equally weighted particles to the temperature at which their ESS falls to its threshold."""
    local = state.log_likelihood
    if local is None:
        density = context.engine.density(state.position, state.paths.whole(), 1.0)
        local = without_nan(density.observation).masked_fill(density.state.isnan(), -math.inf)
    log_likelihood = context.ranks.read(local, context.total)
    if not log_likelihood.isfinite().any():
        raise _collapse(state, context)

    step = _largest_step(log_likelihood, 1 - state.temperature, context.adaptation.ess_threshold)
    temperature = max(state.temperature + step, math.nextafter(state.temperature, 1))
    temperature = 1.0 if step == 1 - state.temperature else min(temperature, 1.0)
    step = temperature - state.temperature
    log_total = float((step * log_likelihood).logsumexp(0))
    return state.succeeded_by(
        log_weights=step * local - log_total,
        temperature=temperature,
        weighted=True,
        needs_move=True,
        log_evidence=state.log_evidence + log_total - math.log(context.total),
    )


def _largest_step(log_likelihood: Tensor, room: float, threshold: float) -> float:
    alive = int(log_likelihood.isfinite().sum())
    # However small the step, impossible particles are lost. Where they are many, aim at a share of the rest.
    wanted = threshold * (len(log_likelihood) if alive > (1 + threshold) / 2 * len(log_likelihood) else alive)
    if effective_sample_size(room * log_likelihood) >= wanted:
        return room
    low, high = _SMALLEST_LOG_STEP, math.log(room)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_sample_size(math.exp(middle) * log_likelihood) >= wanted else (low, middle)
        )
    return math.exp(low)


def _collapse(state: State, context: RunContext) -> CollapseError:
    """Find the observation at which the last of the particles' filters dies."""
    marginal = state.log_likelihood is not None
    size = state.tunings[0].num_state_particles if marginal else 1
    plan = FilterPlan(size, state.num_observations, increments=True)
    plan = plan if marginal else replace(plan, reference=state.paths.whole())
    increments = context.engine.filter(context.engine.constrain(state.position)[0], plan, state.key).increments
    assert increments is not None
    survived = context.ranks.read(torch.isfinite(increments.cumsum(1)).sum(1), context.total)
    t = min(int(survived.max()), state.num_observations - 1)
    return CollapseError(
        f"No draw from the prior explains the data up to {context.data.place(t)}, so tempering cannot start. Check "
        'that observation, or use schedule="data", which takes them in one at a time.'
    )
