"""The parameters and the state as they were known at each row, drawn after the fit.

Data annealing keeps some parameter particles of each stage. From one stage to the next they are weighted as the
sampler weighted them, but a row at a time, so no draw has seen a later observation.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Filter, FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.randomness import Key
from torch_smc2.weights import effective_sample_size, systematic_ancestors, without_nan

# A particle filter takes in a row conditionally on this many earlier states, which lets it renew them.
_LOOK_BACK = 12
_ROW_SIZE_RANGE = (16, 64)
# The filter that finds the states of a stage's particles has twice the stage's size, and at least this one.
_MIN_START_SIZE = 128


class FilteredDraws(NamedTuple):
    """Equally weighted draws given the first `length` observations. Before any, there is no state."""

    length: int
    values: Tensor
    state: Tensor | None


def filtered_draws(
    filter: Filter, past: Mapping[int, Tensor], sizes: Mapping[int, int], count: int, key: Key
) -> Iterator[FilteredDraws]:
    """Yield `count` draws for each number of observations, from the first that `past` holds values for to the last.

    Args:
        sizes: By a number of observations, the size that this filter had in the stage there.

    Raises:
        CollapseError: If none of the draws can explain a row.
    """
    held: Tensor | None = None
    for length in range(min(past), max(past) + 1):
        start_key, row_key, state_key, pick_key = key.child(length).split(4)
        if length in past:
            rows = torch.arange(count, device=past[length].device) % len(past[length])
            values, size = past[length][rows], sizes.get(length, 0)
            log_weights = values.new_zeros(count, dtype=torch.float64)
            if not length:
                yield FilteredDraws(0, values, None)
                continue
            held, is_alive = _start(filter, past[length], length, size, start_key)
            held, log_weights = held[rows], log_weights.masked_fill(~is_alive[rows], -torch.inf)
        else:
            held, increment = _take_row(filter, values, held, length, size, row_key)
            log_weights = without_nan(log_weights + increment)

        if not (ess := float(effective_sample_size(log_weights))):
            raise CollapseError(f"None of the {count} draws can explain y[{length - 1}]. Pass a larger num_samples.")
        picked = systematic_ancestors(log_weights.softmax(0), count, pick_key.uniform(1, device=values.device))
        if ess < count / 2:
            values, held, log_weights = values[picked], held[picked], torch.zeros_like(log_weights)
            picked = torch.arange(count, device=values.device)
        chosen = values[picked]
        state = filter.draw_last(chosen, held[picked], length, state_key) if filter.exact else held[picked, -1]
        yield FilteredDraws(length, chosen, state)


def _start(filter: Filter, values: Tensor, length: int, size: int, key: Key) -> tuple[Tensor, Tensor]:
    """Filter the first `length` rows. Returns the carry or the latest states of a path, and which filters lived."""
    size = max(2 * size, _MIN_START_SIZE)
    plan = FilterPlan(1, length, carry=True) if filter.exact else FilterPlan(size, length, path="traced")
    filtered = filter.run(values, plan, key)
    held = filtered.carry if filtered.path is None else filtered.path[:, -_LOOK_BACK - 1 :]
    assert held is not None
    return held, filtered.log_likelihood.isfinite()


def _take_row(
    filter: Filter, values: Tensor, held: Tensor | None, length: int, size: int, key: Key
) -> tuple[Tensor, Tensor]:
    """Go on from what `_start` returns to the row `length - 1`, and estimate that row's log-likelihood."""
    row = length - 1
    if filter.exact:
        plan = FilterPlan(1, length, row, held, increments=True, carry=True)
    else:
        start, size = max(row - _LOOK_BACK, 0), min(max(size, _ROW_SIZE_RANGE[0]), _ROW_SIZE_RANGE[1])
        before, reference = (held[:, 0], held[:, 1:]) if held is not None and start else (None, held)
        plan = FilterPlan(size, length, start, before, reference, path="traced", increments=True)
    filtered = filter.run(values, plan, key)
    held = filtered.carry if filter.exact else filtered.path
    assert held is not None
    assert filtered.increments is not None
    return held, filtered.increments[:, -1]
