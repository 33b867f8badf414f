"""The distribution of each observation given the earlier ones: a mixture over draws of parameters and state."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import is_discrete
from torch_smc2.distributions.cumulative import marginal_cdf
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.environment import unvalidated
from torch_smc2.model.layout import as_entries
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.randomness import Key
from torch_smc2.results.filtering import FilteredDraws

# How many times each draw of the state moves on. Counting observations needs more than their distribution function.
_TRANSITIONS, _COUNTED_TRANSITIONS = 4, 16
# A quantile is first bracketed by order statistics this many standard errors to either side.
_BRACKET = 3.0
# It is interpolated once its bracket is this narrow in normal scores.
_NARROW = 0.4
_MAX_ROUNDS = 60

Cdf = Callable[[Tensor], Tensor]


class Predictions(NamedTuple):
    """Summaries of y[t] given y[:t], `(rows, columns)` in float64, for the rows from `start` on.

    Attributes:
        quantiles: `(rows, columns, levels)`.
        pit: The probability of a smaller value than the one observed, plus a uniform share of that of the value itself.
    """

    start: int
    observed: Tensor
    mean: Tensor
    std: Tensor
    quantiles: Tensor
    pit: Tensor


def predict(
    model: PreparedModel, series: Series, filtered: Iterable[FilteredDraws], levels: Tensor, key: Key
) -> Predictions:
    """Predict each row of `series` from the draws given those before it."""
    layout, first, rows = model.spec.observation, int(series.timing.condition_on_first), []
    observed = torch.from_numpy(series.raw_y).to(model.device)
    # Ties with a draw show only in the dtype of the draws.
    rounded = observed.to(layout.dtype if layout.dtype.is_floating_point else torch.float64).double()
    for t, values, state in filtered:
        if first <= t < len(series):
            with key.child(t).seeded(model.device):
                entries = _draw_row(model.bind(values), series, t, state, len(values))
                parts = [
                    _summarise(*entries[name], rounded[t, entry.columns.start : entry.columns.stop], levels)
                    for name, entry in layout.entries.items()
                ]
            rows.append(torch.cat(parts))
    if not rows:
        raise ValueError("There is nothing to predict: the model conditions on the only row.")
    table, start = torch.stack(rows), len(series) - len(rows)
    return Predictions(start, observed[start:], table[..., 0], table[..., 1], table[..., 3:], table[..., 2])


def _draw_row(
    bound: BoundModel, series: Series, t: int, state: Tensor | None, count: int
) -> dict[str, tuple[Tensor, Distribution | None]]:
    """Draw each entry of the observation at row `t`, and give its distribution where that has a known CDF."""
    step = series.at(t)[1]._with(observed=torch.ones_like(series["observed"][None, :1]))
    previous = None if state is None else state[:, None]
    has_distributions = not bound.model.defines("sample_observation")
    entries: dict[str, tuple[Tensor, Distribution | None]] = {}
    for transitions in (_TRANSITIONS, _COUNTED_TRANSITIONS):
        batch = (count, transitions)
        with attributing_errors_to("initial" if state is None else "transition"):
            before = None if previous is None else previous.expand(*batch, *previous.shape[2:])
            x = bound.advance(before, step, batch, series.num_substeps[t])
        with attributing_errors_to("observation"):
            draws = as_entries(bound.signature.observation.split(bound.draw_observation(x, step)))
            families = bound.observations(x, step) if has_distributions else {}
        with unvalidated():
            known = {name: d for name, d in families.items() if marginal_cdf(d, draws[name][None][:0]) is not None}
        # A distribution function is costly, and the first, smaller batch is enough for it.
        entries |= {name: (draws[name], known.get(name)) for name in draws if name not in known or name not in entries}
        if known.keys() == draws.keys():
            break
    return entries


def _summarise(draws: Tensor, family: Distribution | None, observed: Tensor, levels: Tensor) -> Tensor:
    """The mean, standard deviation, PIT and quantiles of each component of one entry, from `(*batch, *event)` draws."""
    flat = draws.double().reshape(draws.shape[:2].numel(), -1)
    mean, share = flat.nanmean(0), torch.rand_like(observed)
    std = (flat - mean).square().nanmean(0).sqrt()
    ordered, count = flat.sort(0).values, (flat == flat).sum(0)
    levels = levels[:, None].expand(-1, len(observed))

    if family is None:
        # The observation's rank among the draws, which keeps clear of 0 and 1.
        pit = ((flat < observed).sum(0) + share * ((flat == observed).sum(0) + 1)) / (count + 1)
        quantiles = _order_statistics(ordered, count, levels)
    else:
        cdf, discrete = _mixture_cdf(family, draws.double()), is_discrete(family)
        below, at = cdf(torch.stack([observed.nextafter(observed - math.inf), observed]).nan_to_num())
        pit = below + share * (at - below)
        margin = _BRACKET * (levels * (1 - levels) / count).sqrt()
        low, high = (_order_statistics(ordered, count, levels + side * margin) for side in (-1, 1))
        quantiles = _invert(cdf, levels, low - int(discrete), high, discrete)
    return torch.stack([mean, std, pit.masked_fill(observed.isnan(), math.nan), *quantiles], -1)


def _order_statistics(ordered: Tensor, count: Tensor, levels: Tensor) -> Tensor:
    return ordered.gather(0, ((levels * count).ceil().long().minimum(count) - 1).clamp(min=0))


def _mixture_cdf(family: Distribution, draws: Tensor) -> Cdf:
    """Average the distribution functions over the batch, for points `(points, components)`."""

    def cdf(points: Tensor) -> Tensor:
        points = points.reshape(len(points), 1, 1, *draws.shape[2:])
        with unvalidated():
            each = marginal_cdf(family, points)
        assert each is not None
        # Where a function fails, as at a point mass, its draw stands in for it.
        each = torch.where(each.isnan() | draws.isnan(), (draws <= points) + 0 * draws.clamp(-1, 1), each)
        return each.flatten(1, 2).nanmean(1).reshape(len(points), -1)

    return cdf


def _invert(cdf: Cdf, levels: Tensor, low: Tensor, high: Tensor, discrete: bool) -> Tensor:
    """Find the least values at which `cdf` reaches `levels`, from brackets that may miss them."""
    width = (high - low).maximum(1e-6 * high.abs() + 1e-30)
    width = width.ceil() if discrete else width
    for _ in range(_MAX_ROUNDS):
        at_low, at_high = cdf(torch.cat([low, high])).chunk(2)
        lies_below, lies_above = at_low >= levels, at_high < levels
        if not (lies_below | lies_above).any():
            break
        low, high, width = low - width * lies_below, high + width * lies_above, 2 * width

    score = torch.special.ndtri
    for _ in range(_MAX_ROUNDS):
        if not (high - low > 1 if discrete else score(at_high) - score(at_low) > _NARROW).any():
            break
        middle = ((low + high) / 2).floor() if discrete else (low + high) / 2
        at_middle = cdf(middle)
        reached = at_middle >= levels
        low, at_low = torch.where(reached, low, middle), torch.where(reached, at_low, at_middle)
        high, at_high = torch.where(reached, middle, high), torch.where(reached, at_middle, at_high)
    share = (score(levels) - score(at_low)) / (score(at_high) - score(at_low))
    return high if discrete else torch.lerp(low, high, share.nan_to_num(1.0))
