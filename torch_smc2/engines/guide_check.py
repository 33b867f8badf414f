"""Find out whether a guide misses part of the state's posterior, as it does where that has several modes.

Such a filter is unbiased only through draws too rare to be seen, so its estimate is steady and too low, and no measure
of its noise shows that. But the bootstrap filter is unbiased too, however noisy, and by Markov's inequality it is
seldom far above the truth. So the two are compared, also on windows short enough for the bootstrap filter to cope with.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, FilterPlan, Unavailable
from torch_smc2.randomness import Key

CAUSE = (
    "the guided filter's likelihood is below the bootstrap filter's, as happens where the data leave the state with "
    "several modes or a long tail"
)

# Each filter runs twice at each probe.
_PROBES, _GUIDED_SIZE = 16, 32
# Values whose log-likelihood is this far below the best do not count.
_NEGLIGIBLE = 30.0
_MOST_WINDOWS, _LEAST_WINDOW, _SINGLE_ROWS = 16, 8, 3
# Bootstrap particles for the whole series, and for a window. The most are for a single row, where they can match even
# precise observations, and for a whole series on which the guide's log-likelihood has a doubtful variance.
_WHOLE_SIZE, _WINDOW_SIZE, _LARGEST_SIZE, _DOUBTFUL_VARIANCE = 128, 512, 2048, 0.3
# A guide may miss so little. No ratio counts for more than the second, so that one odd probe decides nothing.
_TOLERATED_RATIO, _LARGEST_RATIO = 1.1, 8.0
_STAKES, _FALSE_ALARM = (0.1, 0.5, 0.9), 1e-5
# A guide is rough if one particle's log-likelihood gains this variance in a row. It should then lead by this factor.
_ROUGH_VARIANCE, _LEAST_LEAD = 0.03, 10.0
_FILTERS_BETWEEN_CHECKS = 64


@torch.no_grad()
def is_misled(engine: Engine, values: Tensor, stop: int, key: Key, *, wary: bool = False) -> bool:
    """Say whether the guide misses mass at several of `values`, on the rows before `stop`.

    Of a stack, the first unit is tried. It costs about as much as a thousand guided filters of a few particles.

    Args:
        wary: Also say so of a guide that fits roughly and is not far ahead of the bootstrap filter. Its weights have
            heavy tails, which cost more than it saves.
    """
    if (depth := engine.series.depth) > 1:
        engine, values = engine.with_series(engine.series.joined.part(0)), values[: len(values) // depth]
    if not len(values) or not stop:
        return False
    try:
        guided, bootstrap = engine.filter("guided"), engine.filter("bootstrap")
    except Unavailable:  # The model's own proposal may be what cannot be compiled.
        return False

    values = values[_twice_evenly(torch.arange(len(values), device=values.device))]
    plan = FilterPlan(_GUIDED_SIZE, stop, standalone=True)
    ours, path, *_ = guided.run(values, replace(plan, path="traced"), key.child(0))
    assert path is not None
    is_doubtful = _variance(ours) > _DOUBTFUL_VARIANCE
    plan = replace(plan, num_particles=_LARGEST_SIZE if is_doubtful else _WHOLE_SIZE)
    theirs = bootstrap.run(values, plan, key.child(1)).log_likelihood
    best = torch.maximum(_pooled(ours), _pooled(theirs))
    if not (counts := best > best.max() - _NEGLIGIBLE).any():
        return False
    if wary:
        noise, their_noise = _GUIDED_SIZE * _variance(ours[counts]), plan.num_particles * _variance(theirs[counts])
        if noise > max(_ROUGH_VARIANCE * stop, their_noise / _LEAST_LEAD):
            return True
    log_ratios = [torch.where(counts, theirs - _pooled(ours), 0.0)]

    rows = _twice_evenly(counts.nonzero()[:, 0])
    values, path, length = values[rows], path[rows], max(_LEAST_WINDOW, -(-stop // _MOST_WINDOWS))
    windows = [(start, min(start + length, stop), _WINDOW_SIZE) for start in range(0, stop, length)]
    singles = sorted({(index + 1) * (stop - 1) // _SINGLE_ROWS for index in range(_SINGLE_ROWS)})
    for index, (start, end, size) in enumerate([*windows, *((row, row + 1, _LARGEST_SIZE) for row in singles)], 2):
        plan = FilterPlan(_GUIDED_SIZE, end, start, path[:, start - 1] if start else None, standalone=True)
        ours = guided.run(values, plan, key.child(index)).log_likelihood
        theirs = bootstrap.run(values, replace(plan, num_particles=size), key.child(-index)).log_likelihood
        log_ratios.append(theirs - _pooled(ours))
    return bool(log_winnings(torch.stack(log_ratios)).max() > -math.log(_FALSE_ALARM))


def log_winnings(log_ratios: Tensor) -> Tensor:
    """Bet on each ratio along the last axis in turn that its mean is above the tolerated one.

    If it is not, the winnings have a mean of at most 1, whatever the distribution of the ratios.
    """
    ratios = (log_ratios.nan_to_num(0.0).exp() / _TOLERATED_RATIO).clamp(max=_LARGEST_RATIO)
    stakes = ratios.new_tensor(_STAKES)
    return (stakes * (ratios[..., None] - 1)).log1p().sum(-2).logsumexp(-1) - math.log(len(_STAKES))


def is_misled_lately(engine: Engine, values: Tensor) -> bool:
    """Give the verdict on the whole series, anew whenever the filters run for this model have doubled in number."""
    done, due, verdict = engine.model.derived.get(is_misled_lately, (0, 0, False))
    done += len(values)
    if done > due:
        due, verdict = 2 * done + _FILTERS_BETWEEN_CHECKS, is_misled(engine, values, len(engine.series), Key(0))
    engine.model.derived[is_misled_lately] = done, due, verdict
    return verdict


def _twice_evenly(rows: Tensor) -> Tensor:
    return rows[torch.arange(_PROBES, device=rows.device) * len(rows) // _PROBES].repeat_interleave(2)


def _variance(log_likelihood: Tensor) -> float:
    """Average it over the pairs. One whose filters both died says nothing, and no other counts for more than ten."""
    first, second = log_likelihood.view(-1, 2).unbind(1)
    return float(((first - second).square() / 2).clamp(max=10).nanmean())


def _pooled(log_likelihood: Tensor) -> Tensor:
    """Replace both estimates of each pair by their mean."""
    return (log_likelihood.view(-1, 2).logsumexp(1) - math.log(2)).repeat_interleave(2)
