"""`particle_filter` and `log_likelihood` of a panel: one batch of filters for each stack of units."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filtered
from torch_smc2.model.stack import Stack, alike
from torch_smc2.randomness import Key

Result = TypeVar("Result")
Compute = Callable[[Engine, Tensor, Key], Result]
"""A function of a stack's engine, and flat values with equally many rows for each of its units."""


def by_unit(engine: Engine, values: Tensor, key: Key, compute: Compute[Tensor]) -> Tensor:
    """Compute a number for each particle and unit, `(P, units)`, from flat values `(units, P, num_values)`."""
    places, results = [], []
    for members, result in _over_stacks(engine, values, key, compute):
        places += members
        results.append(result.reshape(len(members), -1))
    return torch.cat(results)[torch.tensor(places, device=values.device).argsort()].T.contiguous()


def filter_units(engine: Engine, values: Tensor, key: Key, run: Compute[Filtered]) -> list[Filtered]:
    """Run filters at flat values `(units, P, num_values)`, and give each unit's results."""
    count, results = values.shape[1], {}
    for members, filtered in _over_stacks(engine, values, key, run):
        for place, unit in enumerate(members):
            rows = slice(place * count, (place + 1) * count)
            results[unit] = Filtered._make(None if member is None else member[rows] for member in filtered)
    return [results[unit] for unit in range(len(results))]


def _over_stacks(
    engine: Engine, values: Tensor, key: Key, compute: Compute[Result]
) -> Iterator[tuple[list[int], Result]]:
    panel = engine.series
    for index, members in enumerate(alike(panel, range(len(panel.parts)), len(panel))):
        stacked = engine.with_series(Stack(panel, members))
        yield members, compute(stacked, values[members].flatten(0, 1), key.child(index))
