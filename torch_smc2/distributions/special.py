"""Special functions that keep their accuracy at large counts, and finite gradients at the edges.

Log-gammas of large numbers cancel badly, so densities are written in the saddle-point form of Loader (2000), as sums
of `stirling_rest` and `deviance`, none of them much larger than the result.

`torch.where` passes a zero gradient to the branch it drops, and zero times infinity is NaN. So every branch here is
given harmless arguments wherever it is not taken.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions.tensors import compact

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def safe_log(x: Tensor) -> Tensor:
    """`log`, with a zero gradient at zero."""
    zero = x == 0
    return torch.where(zero, -math.inf, torch.where(zero, 1.0, x).log())


def log_or_zero(x: Tensor) -> Tensor:
    """`log` where `x` is positive, and zero elsewhere."""
    return torch.where(x > 0, x, 1.0).log()


def log_sigmoid(x: Tensor) -> Tensor:
    negative = x < 0
    return torch.where(negative, x, 0.0) - torch.where(negative, x, -x).exp().log1p()


def log_sech(x: Tensor) -> Tensor:
    """Compute `-log(cosh(x))` without overflow."""
    return math.log(2) - x.abs() - (-2 * x.abs()).exp().log1p()


def log_add_exp(a: Tensor, b: Tensor) -> Tensor:
    first = a > b
    high, low = torch.where(first, a, b), torch.where(first, b, a)
    return high + (low - torch.where(high == -math.inf, 0.0, high)).exp().log1p()


def log_sum_exp(x: Tensor) -> Tensor:
    """Over the last dimension, with a zero gradient where all terms are -inf."""
    high = x.detach().amax(-1)
    high = torch.where(high == -math.inf, 0.0, high)
    return high + safe_log((x - high.unsqueeze(-1)).exp().sum(-1))


def stirling_rest(x: Tensor, log_x: Tensor) -> Tensor:
    """`lgamma(x + 1) - x log(x) + x` for `x >= 0`, given `log_or_zero(x)`."""
    start, terms = (16.0, 5) if x.dtype == torch.float64 else (8.0, 2)
    small, inverse = x.clamp(max=start), x.clamp(min=start).reciprocal()
    square = inverse * inverse
    series = _STIRLING_SERIES[terms - 1] * square
    for coefficient in _STIRLING_SERIES[terms - 2 : 0 : -1]:
        series = (series + coefficient) * square
    asymptotic = (series + _STIRLING_SERIES[0]) * inverse + 0.5 * log_x + HALF_LOG_TWO_PI
    return torch.where(x < start, torch.lgamma(small + 1) - small * (log_x - 1), asymptotic)


def deviance(x: Tensor, log_x: Tensor, mean: Tensor, log_mean: Tensor) -> Tensor:
    """`x log(x / mean) + mean - x`, given finite logs: the caller deals with a positive `x` whose mean is zero.

    Its error is of the order of what rounding `mean` causes, so it needs no series.
    """
    gap = x - mean
    return x * _log_ratio(gap, mean, log_x - log_mean) - gap


def _log_ratio(gap: Tensor, mean: Tensor, difference_of_logs: Tensor) -> Tensor:
    """`log(1 + gap / mean)`. The difference of logs cancels near a ratio of one, but never overflows."""
    near = gap.abs() < 0.5 * mean
    return torch.where(near, (gap / torch.where(near, mean, math.inf)).log1p(), difference_of_logs)


class Chance(NamedTuple):
    """A probability `p` and its complement `q`, each accurate when small. A log is zero where it would be -inf."""

    p: Tensor
    q: Tensor
    log_p: Tensor
    log_q: Tensor
    never: Tensor
    always: Tensor
    valid: Tensor

    @classmethod
    def from_probs(cls, p: Tensor) -> "Chance":
        log_q = torch.where(p < 1, -p, 0.0).log1p()
        return cls(p, 1 - p, log_or_zero(p), log_q, p == 0, p == 1, (p >= 0) & (p <= 1))

    @classmethod
    def from_logits(cls, logits: Tensor) -> "Chance":
        never, always = logits == -math.inf, logits == math.inf
        log_p, log_q = torch.where(never, 0.0, log_sigmoid(logits)), torch.where(always, 0.0, log_sigmoid(-logits))
        return cls(logits.sigmoid(), (-logits).sigmoid(), log_p, log_q, never, always, logits == logits)

    @classmethod
    def from_odds_against(cls, odds: Tensor) -> "Chance":
        never = odds == math.inf
        odds = torch.where(never, 1.0, odds)
        p, log_p = (1 + odds).reciprocal(), -odds.log1p()
        large = odds > 1
        log_q = torch.where(large, -odds.clamp(min=1).reciprocal().log1p(), log_or_zero(odds) + log_p)
        p, q = torch.where(never, 0.0, p), torch.where(never, 1.0, odds * p)
        return cls(p, q, torch.where(never, 0.0, log_p), torch.where(never, 0.0, log_q), never, odds == 0, odds >= 0)

    @classmethod
    def of(cls, d: Distribution, probs: str = "probs", logits: str = "logits") -> "Chance":
        if given_first(d, probs, logits) == probs:
            return cls.from_probs(compact(getattr(d, probs)))
        return cls.from_logits(compact(getattr(d, logits)))


def given_first(d: Distribution, *names: str) -> str:
    """Which of some alternative arguments was given. The others appear later, as lossy cached conversions."""
    return next(name for name in vars(d) if name in names)


def log_binomial(successes: Tensor, failures: Tensor, chance: Chance) -> Tensor:
    """The binomial log-probability of real numbers of successes and failures, neither negative."""
    total = successes + failures
    log_total = log_or_zero(total)
    result = stirling_rest(total, log_total)
    # The two deviances have opposite gaps, which cancel. In this form the gap survives one count dwarfing the other.
    excess = successes * chance.q - failures * chance.p
    sides = (successes, excess, chance.p, chance.log_p), (failures, -excess, chance.q, chance.log_q)
    for count, gap, share, log_share in sides:
        log_count = log_or_zero(count)
        result = result - stirling_rest(count, log_count)
        result = result - count * _log_ratio(gap, total * share, log_count - log_total - log_share)
    return torch.where((chance.never & (successes > 0)) | (chance.always & (failures > 0)), -math.inf, result)


def log_multinomial(total: Tensor, counts: Tensor, probs: Tensor, log_probs: Tensor) -> Tensor:
    """Compute the multinomial log-probability of `counts`, which are not negative and sum to `total`."""
    never = log_probs == -math.inf
    log_total, log_counts = log_or_zero(total), log_or_zero(counts)
    log_means = log_total.unsqueeze(-1) + torch.where(never, 0.0, log_probs)
    terms = stirling_rest(counts, log_counts) + deviance(counts, log_counts, total.unsqueeze(-1) * probs, log_means)
    return torch.where((never & (counts > 0)).any(-1), -math.inf, stirling_rest(total, log_total) - terms.sum(-1))
