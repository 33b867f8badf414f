"""Density tempering: raise the likelihood's power as far as the weights allow."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.kernels import PMMH
from torch_smc2.sampler.context import Setup
from torch_smc2.sampler.state import State
from torch_smc2.weights import effective_sample_size, without_nan

_BISECTIONS = 40
_SMALLEST_LOG_STEP = -700.0


def begin_tempering(state: State, setup: Setup) -> State:
    """At temperature 0 a particle holds a path from the prior or, for PMMH, an ordinary filter's estimate and path."""
    first, length = setup.kernels[0], len(setup.data)
    if isinstance(first, PMMH):
        size, multinomial = state.tunings[0].num_state_particles, first.resampling == "multinomial"
        plan = FilterPlan(size, length, multinomial=multinomial, path="traced")
    else:
        plan = FilterPlan(1, length, temperature=0.0, path="traced")
    found = setup.engine.filter(setup.engine.constrain(state.position)[0], plan, setup.ranks.own(state.key))
    assert found.path is not None
    return state.succeeded_by(
        paths=Chunks.of(found.path),
        log_likelihood=found.log_likelihood if isinstance(first, PMMH) else None,
        num_observations=length,
        temperature=0.0,
        filtered=None,
        filter_cost=setup.total * plan.num_particles * length,
    )


def raise_temperature(state: State, setup: Setup) -> State:
    """Reweight equally weighted particles to the temperature at which their ESS falls to its threshold."""
    local = state.log_likelihood
    if local is None:
        density = setup.engine.density(state.position, state.paths.whole(), 1.0)
        local = without_nan(density.observation).masked_fill(density.state.isnan(), -math.inf)
    log_likelihood = setup.ranks.read(local, setup.total)
    if not log_likelihood.isfinite().any():
        raise _collapse(state, setup)

    step = _largest_step(log_likelihood, 1 - state.temperature, setup.adaptation.ess_threshold)
    temperature = max(state.temperature + step, math.nextafter(state.temperature, 1))
    temperature = 1.0 if step == 1 - state.temperature else min(temperature, 1.0)
    step = temperature - state.temperature
    log_total = float((step * log_likelihood).logsumexp(0))
    return state.succeeded_by(
        log_weights=step * local - log_total,
        temperature=temperature,
        weighted=True,
        due=True,
        log_evidence=state.log_evidence + log_total - math.log(setup.total),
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


def _collapse(state: State, setup: Setup) -> CollapseError:
    """Find the observation at which the last of the particles' filters dies."""
    marginal = state.log_likelihood is not None
    size = state.tunings[0].num_state_particles if marginal else 1
    plan = FilterPlan(size, state.num_observations, increments=True)
    plan = plan if marginal else replace(plan, reference=state.paths.whole())
    increments = setup.engine.filter(setup.engine.constrain(state.position)[0], plan, state.key).increments
    assert increments is not None
    survived = setup.ranks.read(torch.isfinite(increments.cumsum(1)).sum(1), setup.total)
    t = min(int(survived.max()), state.num_observations - 1)
    return CollapseError(
        f"No draw from the prior explains the data up to {setup.data.place(t)}, so tempering cannot start. Check that "
        'observation, or use schedule="data", which takes them in one at a time.'
    )
