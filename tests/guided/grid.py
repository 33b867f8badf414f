"""Exact answers for the scalar models, by the forward algorithm on a fine grid."""

import math
from functools import cache

import numpy as np
import torch
from scipy import stats

from tests.models import repeated

_NODES, _SPACING = np.linspace(-6, 6, 1201, retstep=True)


class Grid:
    """Holds each row's filtering distribution, and in `totals` the log-likelihood up to it."""

    def __init__(self, model, y, temperature=1.0):
        offset, factor, scale = model.law()
        self.states = model.state_of(torch.tensor(_NODES))
        self.moves = torch.tensor(_SPACING * stats.norm.pdf(_NODES, offset + factor * _NODES[:, None], scale))
        predicted, filtered, increments = torch.tensor(_SPACING * stats.norm.pdf(_NODES)), [], []
        for value in y.tolist():
            joint = predicted * (
                1 if math.isnan(value) else torch.tensor(model.likelihood(value, _NODES)) ** temperature
            )
            increments.append(joint.sum().log())
            filtered.append(joint / joint.sum())
            predicted = filtered[-1] @ self.moves
        self.filtered, self.totals = torch.stack(filtered), torch.stack(increments).cumsum(0)

    def draw(self, count, seed, stop=None):
        """Draw paths given the rows before `stop`."""
        generator, (last, *earlier) = torch.Generator().manual_seed(seed), self.filtered[:stop].flip(0)
        nodes = [torch.multinomial(last, count, True, generator=generator)]
        for filtered in earlier:
            cumulative = (filtered * self.moves.T).cumsum(1)
            # One search serves all rows of the table, once row i runs from i to i + 1.
            table = (cumulative / cumulative[:, -1:]).nan_to_num(1.0) + torch.arange(len(_NODES))[:, None]
            points = nodes[-1] + torch.rand(count, generator=generator, dtype=torch.float64)
            nodes.append(torch.searchsorted(table.flatten(), points) % len(_NODES))
        return self.states[torch.stack(nodes[::-1], 1)]


@cache
def data(kind, length):
    return kind().simulate(length, kind.point, seed=1)["y"][0]


def values_at(engine, point, count):
    given, count = engine.model.parameters.read_values(repeated(point, count))
    return engine.model.parameters.flatten(given, (count,))
