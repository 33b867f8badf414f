"""Many series under one model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_smc2.data.long_table import read_long_table
from torch_smc2.data.plain_panel import PlainPanel, pack_series, unpack_series
from torch_smc2.data.reading import read_data
from torch_smc2.data.series import Data
from torch_smc2.data.timeline import MIXED_UNITS, Remark
from torch_smc2.data.times import Times
from torch_smc2.data.units import Label, blank_units, naming, read_units, without_series_names
from torch_smc2.errors import DataError


class Panel:
    """Many series under one model, each with its own state path and length.

    The series are copied. Where they have dates, `step.time` counts the days since the earliest date of the panel
    that was first fitted, so it means the same in every unit.

    Args:
        series: A dict from each unit's label to its observations, in any form that a single series may have. Or a
            list, array or tensor with units on axis 0, which are labelled 0, 1, and so on. A label is a string, a
            number or a tuple of those.
        covariates: Each unit's covariates, laid out like `series`.
        times: Each unit's times, laid out like `series`.

    Raises:
        DataError: If there is no unit, or one of them has no label, no rows, rows of another shape than the rest,
            times that do not rise, or covariates that are absent or of another length. The message names the unit.

    Examples:
        >>> panel = Panel({"north": [3.0, 4.0, 2.0], "south": [1.0]})
        >>> panel.units, len(panel)
        (['north', 'south'], 2)
    """

    _units: tuple[Label, ...]
    _series: tuple[Data, ...]

    def __init__(self, series: Any, covariates: Any = None, times: Any = None) -> None:
        self._units, read = read_units(series, covariates, times)
        self._series = _with_one_clock(self._units, read)

    @classmethod
    def from_frame(cls, frame: Any, *, unit: Any, y: Any, time: Any = None, covariates: Any = None) -> "Panel":
        """Read a long pandas or polars table, which has a row for each unit and step.

        Args:
            frame: The table. Columns that are not named here are ignored; the levels of a pandas index can be named.
            unit: The column of the units' labels, or a list of columns, which gives tuples. Units are in the order
                of their first rows.
            y: The column of a scalar observation, or a list of columns.
            time: A column of dates, ISO text or numbers. With it, rows may come in any order; without it, each
                unit's rows are taken in the table's order.
            covariates: A column, or a list of columns.

        Raises:
            DataError: If a column is absent, a label or time is missing, a unit has a time twice, or a value cannot
                be used. The message names the unit or the row.

        Examples:
            >>> import pandas as pd
            >>> sales = pd.DataFrame({"shop": ["b", "a", "b"], "week": [2, 1, 1], "sold": [7, 3, 5]})
            >>> Panel.from_frame(sales, unit="shop", time="week", y="sold").units
            ['b', 'a']
        """
        units, series = read_long_table(frame, unit, y, time, covariates)
        return cls._of(units, _with_one_clock(units, series))

    @property
    def units(self) -> list[Label]:
        """The units' labels, in order."""
        return list(self._units)

    def __len__(self) -> int:
        return len(self._units)

    def __repr__(self) -> str:
        return f"<Panel of {len(self)} units and {sum(map(len, self._series))} rows>"

    @classmethod
    def _of(cls, units: Sequence[Label], series: Sequence[Data]) -> "Panel":
        """A panel of series that are checked already."""
        panel = object.__new__(cls)
        panel._units, panel._series = tuple(units), tuple(series)
        return panel

    def _select(self, y_columns: Sequence[str] | None, covariate_columns: Sequence[str] | None) -> "Panel":
        """Apply `Data.select` to every unit, and give all of them the first one's order of columns and shape."""
        selected: list[Data] = []
        like = None
        for label, data in zip(self._units, self._series):
            with naming(label):
                data = data.select(y_columns, covariate_columns)
                if like is not None and _layout(data) != _layout(like):
                    data = _aligned(like, data, self._units[0])
            like = data if like is None else _with_names_of(like, data)
            selected.append(data)
        assert like is not None
        return self._of(self._units, [_with_names_of(data, like) for data in selected])

    def _with_event_shape(self, shape: Sequence[int]) -> "Panel":
        """Apply `Data.with_event_shape` to every unit."""
        series = []
        for label, data in zip(self._units, self._series):
            with naming(label):
                series.append(data if data.y.shape[1:] == tuple(shape) else data.with_event_shape(shape))
        return self._of(self._units, series)

    def _extended(self, later: "Panel") -> "Panel":
        """This panel with the rows of `later` added to the units that it has, and its other units at the end."""
        series = dict(zip(self._units, self._series))
        first = self._series[0]
        for label, data in zip(later._units, later._series):
            remarks = tuple(remark for remark in data.timeline.remarks if remark.kind != MIXED_UNITS)
            data = replace(data, timeline=replace(data.timeline, origin=None, remarks=remarks))
            data = without_series_names(data, y=first.y_columns is None, covariates=first.covariate_columns is None)
            with naming(label):
                if label in series:
                    series[label] = series[label].extended(data)
                else:
                    series[label] = _aligned(first, data, self._units[0])
        return self._of(list(series), _with_one_clock(list(series), list(series.values())))

    def _cut(self, lengths: Mapping[int, int | None]) -> "Panel":
        """Keep the units at the places that `lengths` has, each with so many rows, or all for `None`."""
        kept = ((self._series[unit], length) for unit, length in lengths.items())
        series = [data if length in (None, len(data)) else data.head(length or 0) for data, length in kept]
        return self._of([self._units[unit] for unit in lengths], series)

    def _clocks(self) -> list[torch.Tensor]:
        """Each unit's `Data.clock`."""
        clocks = []
        for label, data in zip(self._units, self._series):
            with naming(label):
                clocks.append(data.clock())
        return clocks

    def _concerns(self, starts: Sequence[int] | None = None, reads_time: bool = False) -> dict[str, str]:
        """The first unit's warning of each kind in `Data.concerns`. `starts` has each unit's first new row."""
        concerns: dict[str, str] = {}
        for label, data, start in zip(self._units, self._series, starts or [0] * len(self)):
            for kind, message in data.concerns(start, reads_time).items():
                concerns.setdefault(kind, f"In unit {label!r}: {message}")
        return concerns

    def _same_as(self, other: "Panel", *, reads_time: bool = False) -> bool:
        """Whether the units are the same, in the same order, and each has the same data."""
        if self._units != other._units:
            return False
        ours, theirs = _origin_of(self._series), _origin_of(other._series)
        if reads_time and ours is not None and theirs is not None and not ours.same_as(theirs):
            return False
        return all(data.same_as(its, reads_time=reads_time) for data, its in zip(self._series, other._series))

    def _to_plain(self) -> PlainPanel:
        """Tensors and plain Python values only."""
        return PlainPanel(units=list(self._units), groups=pack_series(self._series))

    @classmethod
    def _from_plain(cls, plain: Mapping[str, Any]) -> "Panel":
        return cls._of(plain["units"], _with_one_clock(plain["units"], unpack_series(plain["groups"])))


def read_observed(y: Any, covariates: Any = None, times: Any = None) -> Data | Panel:
    """Take a panel as it is, and read anything else as one series.

    Raises:
        DataError: If the data cannot be read, or covariates or times are given beside a panel.
    """
    if not isinstance(y, Panel):
        return read_data(y, covariates, times)
    if covariates is not None or times is not None:
        raise DataError("A Panel holds its units' covariates and times. Pass them to `Panel`, and not beside it.")
    return y


def panel_without_observations(units: Sequence[Any], length: int, covariates: Any, times: Any) -> Panel:
    """Make the panel of a simulation, each unit as `without_observations` does."""
    labels, series = blank_units(units, length, covariates, times)
    return Panel._of(labels, _with_one_clock(labels, series))


def _with_one_clock(units: Sequence[Label], series: Sequence[Data]) -> tuple[Data, ...]:
    """Count all dates from one origin, and spoil the clock of any unit that is timed otherwise than the first."""
    sources = [data.timeline.real_times for data in series]
    if all(times is None for times in sources):
        return tuple(series)
    origin = _origin_of(series) or _earliest([times for times in sources if times is not None and times.are_dates])
    timed = []
    for data, times in zip(series, sources):
        timeline = data.timeline
        if times is not None and times.are_dates and timeline.origin is not origin:
            timeline = replace(timeline, origin=origin)
        if _sort_of(times) != _sort_of(sources[0]):
            message = (
                f"This unit is timed by {_sort_of(times)}, but unit {units[0]!r} by {_sort_of(sources[0])}. "
                "Time all units in one way."
            )
            others = tuple(remark for remark in timeline.remarks if remark.kind != MIXED_UNITS)
            timeline = replace(timeline, remarks=(*others, Remark(MIXED_UNITS, message, len(data))))
        timed.append(data if timeline is data.timeline else replace(data, timeline=timeline))
    return tuple(timed)


def _origin_of(series: Sequence[Data]) -> Times | None:
    return next((data.timeline.origin for data in series if data.timeline.origin is not None), None)


def _earliest(dates: Sequence[Times]) -> Times | None:
    if not dates:
        return None
    return dates[int(np.argmin([times.days_since(dates[0])[0] for times in dates]))][:1]


def _sort_of(times: Times | None) -> str:
    """How a unit is timed. Units that agree in this can count from one origin."""
    if times is None:
        return "row numbers"
    if times.kind in ("datetime", "period"):
        return "dates" if getattr(times.index, "tz", None) is None else "dates with a time zone"
    return times.describe()


def _layout(data: Data) -> tuple[Any, ...]:
    rows = data.y.shape[1:], None if data.covariates is None else data.covariates.shape[1:]
    return *rows, data.y_columns, data.covariate_columns


def _aligned(like: Data, data: Data, first: Label) -> Data:
    """`data` laid out as the unit `like` is. The labels of one unit's rows say nothing about another's."""
    y_header, header = (replace(header, row_labels=()) for header in (data.y_header, data.covariate_header))
    try:
        return like.aligned(replace(data, y_header=y_header, covariate_header=header))
    except DataError as error:
        raise DataError(f"It is not laid out like the units before it, such as {first!r}. {error}") from None


def _with_names_of(data: Data, other: Data) -> Data:
    """`data`, with the column names of `other` where it has none."""
    names = data.y_columns or other.y_columns, data.covariate_columns or other.covariate_columns
    if names == (data.y_columns, data.covariate_columns):
        return data
    return replace(data, y_columns=names[0], covariate_columns=names[1])
