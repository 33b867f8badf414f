"""Pilot runs, which measure the noise of the likelihood estimate where the particles are and size the filters by it."""

from dataclasses import replace

from torch import Tensor

from torch_smc2.kernels.protocol import Target, Tuning
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles

_MAX_ROUNDS = 3
_PILOT_VARIANCE = 2.0
# Beyond this variance it no longer falls in proportion to the number of particles.
_TRUSTED_VARIANCE = 6.0
# While a kernel is not in use, its noise is mostly extrapolated.
_STAGES_BETWEEN_PILOTS = 4
_SLACK = 1.3


def resize_filters(state: State, context: RunContext, target: Target, position: Tensor, key: Key) -> State:
    """Give each kernel of automatic size the one at which the variance of its log-likelihood is right."""
    growth = target.length / state.history[-1].num_observations if state.history else 1
    tunings, filter_cost = list(state.tunings), state.filter_cost
    for index, (tuner, tuning) in enumerate(zip(context.tuners, state.tunings)):
        if tuner.automatic:
            measured = expected = growth * tuning.variance_coefficient
            if tuning.idle_stages % _STAGES_BETWEEN_PILOTS == 0:
                arguments = target, tuner.filter, position, expected, context.ranks, key.child(index)
                measured, spent = measure_variance_coefficient(*arguments)
                filter_cost += spent * target.length
            tuning = replace(tuning, variance_coefficient=num_particles.smooth(expected, measured))
            tunings[index] = replace(tuning, num_state_particles=_size(tuning, tuner.filter, context, target))
    return replace(state, tunings=tuple(tunings), filter_cost=filter_cost)


def _size(tuning: Tuning, name: str, context: RunContext, target: Target) -> int:
    fixed, with_one = (
        context.engine.move_cost + target.filter_cost(context.nominal_count, size, name) for size in (0, 1)
    )
    wanted = num_particles.pmmh_size(tuning.variance_coefficient, fixed / (with_one - fixed))
    cap, size = num_particles.size_cap(context.model, target.length), tuning.num_state_particles
    if not target.holds_estimate:
        return num_particles.follow(size, wanted, cap, _SLACK)
    # A small power damps the noise, and also the weights of a change. So grow early, and late only in need.
    return max(
        size, num_particles.follow(size, wanted * min(1, 10 * target.power), cap, 1.5 if target.power < 0.3 else 3)
    )


def measure_variance_coefficient(
    target: Target, name: str, position: Tensor, expected: float, ranks: Ranks, key: Key
) -> tuple[float, int]:
    """Measure the filter called `name` at some equally weighted positions. Also counts the state particles spent."""
    stride = max(len(position) // num_particles.PROBED_PARTICLES, 1)
    probed = position[::stride][: num_particles.PROBED_PARTICLES].repeat_interleave(num_particles.REPEATS, 0)
    if len(probed) < ranks.size:
        probed = probed.repeat(ranks.size, 1)
    model = target.engine.model
    values, _ = target.engine.constrain(probed[ranks.rows(len(probed))].to(model.device, model.dtype))

    variance_coefficient, spent = expected, 0
    for round_key in key.split(_MAX_ROUNDS):
        size = num_particles.clamp(variance_coefficient / _PILOT_VARIANCE, *num_particles.PILOT_RANGE)
        filtered = target.filter(values, size, ranks.own(round_key), name)
        variance = num_particles.variance_of(ranks.read(filtered.log_likelihood, len(probed)))
        variance_coefficient, spent = size * variance, spent + size * len(probed)
        if variance < _TRUSTED_VARIANCE or size == num_particles.PILOT_RANGE[1]:
            break
    return variance_coefficient, spent
