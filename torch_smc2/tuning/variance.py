"""Measure the noise of the likelihood estimate where the particles are."""

from torch import Tensor

from torch_smc2.kernels.protocol import Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.tuning import num_particles

_MAX_ROUNDS = 3
_PILOT_VARIANCE = 2.0
# Beyond this variance it no longer falls in proportion to the number of particles.
_TRUSTED_VARIANCE = 6.0


def measure_variance_coefficient(
    target: Target, position: Tensor, expected: float, ranks: Ranks, key: Key
) -> tuple[float, int]:
    """The noise at some of the equally weighted `position`s, and the state particles that it took to measure it."""
    stride = max(len(position) // num_particles.PROBED_PARTICLES, 1)
    probed = position[::stride][: num_particles.PROBED_PARTICLES].repeat_interleave(num_particles.REPEATS, 0)
    if len(probed) < ranks.size:
        probed = probed.repeat(ranks.size, 1)
    model = target.engine.model
    values, _ = target.engine.constrain(probed[ranks.rows(len(probed))].to(model.device, model.dtype))

    variance_coefficient, spent = expected, 0
    for round_key in key.split(_MAX_ROUNDS):
        size = num_particles.clamp(variance_coefficient / _PILOT_VARIANCE, *num_particles.PILOT_RANGE)
        found = target.filter(values, size, ranks.own(round_key))
        variance = num_particles.variance_of(ranks.read(found.log_likelihood, len(probed)))
        variance_coefficient, spent = size * variance, spent + size * len(probed)
        if variance < _TRUSTED_VARIANCE or size == num_particles.PILOT_RANGE[1]:
            break
    return variance_coefficient, spent
