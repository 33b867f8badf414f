"""Lay out the axes over time of one series, or of several units side by side."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_smc2.data.units import naming
from torch_smc2.panels.posterior import asks_for_units, for_units
from torch_smc2.plots.style import WIDTH, add_legend, literal, new_figure, tidy
from torch_smc2.plots.time_axis import TimeAxis
from torch_smc2.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_UNITS = 12


class Sheet:
    """A figure with a cell for each title. It is made with its first cell, so an error leaves none open."""

    def __init__(self, titles: Sequence[str | None], most_columns: int) -> None:
        self.titles, self.rows = titles, math.ceil(len(titles) / most_columns)
        self.columns = math.ceil(len(titles) / self.rows)
        self.figure: Any = None
        self._used = 0

    def next_cell(self, axis: TimeAxis, count: int, widths: Sequence[float] = (1,)) -> np.ndarray:
        """Make `count` rows of axes. The first of each row is over time."""
        if self.figure is None:
            height = 1.7 + 1.6 * count if len(self.titles) == 1 else 0.5 + self.rows * (0.9 + 1.3 * count)
            self.figure = new_figure(height, WIDTH * (1 + (self.columns - 1) / 4))
            self._grid = self.figure.add_gridspec(self.rows, self.columns)
        cell = self._grid[self._used].subgridspec(count, len(widths), width_ratios=widths)
        grid = cell.subplots(sharex="col", squeeze=False)
        for axes in grid.flat:
            tidy(axes).margins(x=0.01)
        axis.label(grid[-1, 0], narrow=self.columns > 1)
        if (title := self.titles[self._used]) is not None:
            grid[0, 0].set_title(literal(title), loc="left", fontsize="medium")
        self.figure.align_ylabels(grid[:, 0])
        self._used += 1
        return grid


def draw_each(
    posterior: Posterior,
    units: Sequence[Any] | None,
    draw: Callable[..., None],
    arguments: Mapping[str, Any] | None = None,
    most_columns: int = 3,
) -> "Figure":
    """Call `draw` with a sheet and the posterior of one series, or with that of each of a panel's `units`.

    Args:
        arguments: Those of a forecast, which `draw` also gets.
    """
    if not asks_for_units(posterior, units):
        draw(sheet := Sheet([None], 1), posterior, **(arguments or {}))
    else:
        chosen = for_units(posterior, units, lambda unit, **own: (unit, own), arguments)
        if units is None and len(chosen) > _DEFAULT_UNITS:
            chosen = dict(list(chosen.items())[:_DEFAULT_UNITS])
        sheet = Sheet(list(map(str, chosen)), most_columns)
        for label, (unit, own) in chosen.items():
            with naming(label):
                draw(sheet, unit, **own)
    add_legend(sheet.figure)
    return sheet.figure
