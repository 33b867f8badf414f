"""Place the rows of a fit, and of its forecast, along a Matplotlib axis."""

from typing import Any

import numpy as np

from torch_smc2.data import Times
from torch_smc2.errors import import_extra


class TimeAxis:
    """Dates by their local clock, and rising numbers as they are. Any other labels give way to row numbers.

    Args:
        past: The pandas index of the rows that were fitted.
        future: That of the rows ahead, if any.

    Attributes:
        past: Where the former lie.
        future: Where the latter lie.
    """

    def __init__(self, past: Any, future: Any = None) -> None:
        ours, ahead = (Times.from_index(index, past.name) for index in (past, past[:0] if future is None else future))
        parts = [ours, ahead] if len(ahead) else [ours]
        self._kind, self._name = ours.kind, ours.name
        if ours.kind == "text" or ours.first_not_rising() is not None or parts[-1].kind != ours.kind:
            self._kind, self._name = "number", None
            places: np.ndarray = np.arange(len(ours) + len(ahead))
        else:
            places = np.concatenate([_places(part) for part in parts])
        if self._kind == "timedelta":
            unit, length = _duration_unit(places)
            places, self._name = places / length, f"{self._name or 'time'} ({unit})"
        self._counts_rows = self._kind == "number" and np.array_equal(places, np.arange(len(places)))
        self.past, self.future = places[: len(ours)], places[len(ours) :]

    def label(self, axes: Any, narrow: bool = False) -> None:
        """Give `axes` the ticks and the label of this axis."""
        if self._kind in ("datetime", "period"):
            dates = import_extra("matplotlib.dates", "plots")
            locator = dates.AutoDateLocator(minticks=2 if narrow else 4, maxticks=6 if narrow else 9)
            axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        else:
            axes.set_xlabel(self._name or ("time step" if self._counts_rows else "time"))
            if narrow:
                axes.locator_params(axis="x", nbins=4, integer=True)


def _places(times: Times) -> np.ndarray:
    index = times.index.to_timestamp() if times.kind == "period" else times.index
    return np.asarray(index if getattr(index, "tz", None) is None else index.tz_localize(None))


def _duration_unit(durations: np.ndarray) -> tuple[str, np.timedelta64]:
    units = [("days", np.timedelta64(1, "D")), ("hours", np.timedelta64(1, "h")), ("minutes", np.timedelta64(1, "m"))]
    longest = np.abs(durations).max()
    return next((unit for unit in units if longest >= 3 * unit[1]), ("seconds", np.timedelta64(1, "s")))
