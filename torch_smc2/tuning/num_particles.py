"""Numbers of state particles, from the noise of the likelihood estimate.

The *variance coefficient* is the variance of the log-likelihood estimate times the number of state particles, on which
it hardly depends.
"""

import math

import torch
from torch import Tensor

from torch_smc2.engines.protocol import history_bytes
from torch_smc2.model.prepared import PreparedModel

PROBED_PARTICLES = 24
REPEATS = 4

FIRST_SIZE = 32
# A filter that uses the model's structure can be nearly exact with hardly any particles.
MIN_SIZE, MIN_STRUCTURED_SIZE = 8, 2
MAX_SIZE = 16_384
FIRST_REWEIGHTING_SIZE = 128
REWEIGHTING_RANGE = (32, 1024)
LARGEST_PILOT = 2048

PMMH_VARIANCE = 1.25
# The history of the 16 filters that a CPU thread runs at once stays within this.
HISTORY_BYTES = 2**30

# Reweighting may go below its range, down to `MIN_SIZE`, while a step's variance stays under this.
_QUIET_STEP = 0.002
_DEAD_VARIANCE = 25.0
# Noise differs between particles, and the noisier ones stick, so lean towards them. The second number is that quantile
# of a variance estimated from four draws, over its mean.
_QUANTILE, _QUANTILE_OF_ESTIMATE = 0.7, 1.22


def variance_of(log_likelihood: Tensor) -> float:
    """The typical variance, from `REPEATS` consecutive estimates at each of several particles."""
    variances = log_likelihood.reshape(-1, REPEATS).var(-1).nan_to_num(_DEAD_VARIANCE, _DEAD_VARIANCE)
    return float(torch.quantile(variances.clamp(max=_DEAD_VARIANCE), _QUANTILE)) / _QUANTILE_OF_ESTIMATE


def smooth(expected: float, measured: float) -> float:
    """A measurement is good to a factor of about two, so within that it shares the say with the earlier ones."""
    return math.sqrt(measured * min(max(expected, measured / 2), measured * 2)) if expected else measured


def clamp(size: float, low: int, high: int) -> int:
    return max(min(round(size), high), min(low, high))


def size_cap(model: PreparedModel, length: int) -> int:
    """The largest automatic size for a series of this length."""
    return clamp(HISTORY_BYTES // (16 * history_bytes(model, 1, length)), MIN_SIZE, MAX_SIZE)


def pmmh_size(variance_coefficient: float, overhead: float) -> float:
    """The size that gives the aimed-at variance, or more where a move's `overhead` in particles makes them cheap.

    It minimises (overhead + size) * exp(variance / PMMH_VARIANCE), a rough cost of one accepted move.
    """
    plain = variance_coefficient / PMMH_VARIANCE
    return plain / 2 + math.sqrt(plain**2 / 4 + overhead * plain)


def follow(current: int, wanted: float, least: int, cap: int, slack: float = 1.3) -> int:
    """The wanted size, unless the current one is near enough."""
    size = clamp(wanted, least, cap)
    return current if current <= cap and max(size / current, current / size) < slack else size


def reweighting_size(noise: float, length: int, fixed: float, unit: float, stage_cost: float) -> tuple[int, float]:
    """Balance the reweighting filter's own cost against the extra stages that noisy weights set off.

    Args:
        noise: The variance coefficient of one step.
        fixed: What a step of the filters costs whatever their size.
        unit: What each state particle adds to that.

    Returns:
        The size, and the sum of the two costs for each observation.
    """
    passes = 1 + 200 / length  # over each step: restarts and replays are many while the series is short
    least = clamp(noise / _QUIET_STEP, MIN_SIZE, REWEIGHTING_RANGE[0])
    size = clamp(math.sqrt(noise * stage_cost / (passes * max(unit, 1e-9))), least, REWEIGHTING_RANGE[1])
    return size, passes * (fixed + unit * size) + noise / size * stage_cost
