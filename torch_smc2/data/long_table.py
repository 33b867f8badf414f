"""Read the units of a panel from a table that has a row for each unit and step."""

from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from narwhals.dependencies import is_pandas_dataframe

from torch_smc2.data.arrays import Index, to_float64
from torch_smc2.data.columns import Header, explain_missing_column
from torch_smc2.data.frames import column_values, explain_unusable, wrap
from torch_smc2.data.inputs import convert_times, to_tensor
from torch_smc2.data.series import Data
from torch_smc2.data.timeline import Timeline
from torch_smc2.data.times import Times
from torch_smc2.data.units import Label, naming, plain_label
from torch_smc2.errors import DataError


@torch.inference_mode(False)
def read_long_table(frame: Any, unit: Any, y: Any, time: Any, covariates: Any) -> tuple[list[Label], list[Data]]:
    """The labels of the units in order of appearance, and the data of each. The arguments are `Panel.from_frame`'s."""
    y_names, covariate_names = _as_list(y), _as_list(covariates)
    if not _as_list(unit) or not y_names or len(_as_list(time)) > 1:
        raise DataError("`unit` and `y` must each name a column or more, and `time` one column at most.")
    columns, index = _take_columns(frame, [*_as_list(unit), *y_names, *_as_list(time), *covariate_names])
    units, codes = _find_units([columns[name] for name in _as_list(unit)], as_tuples=_is_list(unit))

    def name_row(row: int) -> str:
        return f"In unit {units[codes[row]]!r}: row {row} of the table"

    order, times = np.argsort(codes, kind="stable"), index
    for name in _as_list(time):
        times = convert_times(column_values(columns[name]), str(name), f"frame[{name!r}]")
    if times is not None:
        if (missing := times.missing).any():
            raise DataError(f"{name_row(int(missing.argmax()))} has no time. Give that row one, or drop it.")
        order = order if times is index else np.lexsort((times.values, codes))
        _check_rising(times, codes, order, units)
        times = times[order]

    lengths = np.bincount(codes).tolist()
    observed = _convert("y", y_names, columns, name_row)[order]
    y_parts = to_tensor(observed if _is_list(y) else observed[:, 0]).split(lengths)
    known: Any = [None] * len(units)
    if covariate_names:
        known = to_tensor(_convert("covariates", covariate_names, columns, name_row)[order]).split(lengths)
    names, header = (tuple(map(str, y_names)), tuple(map(str, covariate_names)) or None), Header("frame")
    series = []
    for stop, length, values, rows in zip(np.cumsum(lengths).tolist(), lengths, y_parts, known):
        own = None if times is None else times[stop - length : stop]
        timeline = Timeline(own) if own is None or own.are_dates else Timeline(numbers=own, given=True)
        series.append(Data(values, rows, *names, timeline=timeline, y_header=header, covariate_header=header))
    return units, series


def _is_list(names: Any) -> bool:
    return hasattr(names, "__len__") and not isinstance(names, str)


def _as_list(names: Any) -> list[Any]:
    return [] if names is None else list(names) if _is_list(names) else [names]


def _take_columns(frame: Any, names: list[Any]) -> tuple[dict[Any, nw.Series], Times | None]:
    """The named columns or levels of the index, and the dates in what is left of the index."""
    index = None
    if is_pandas_dataframe(frame):
        if levels := [name for name in frame.index.names if name is not None and name in names and name not in frame]:
            frame = frame.reset_index(levels)
        if frame.index.nlevels == 1 and (labels := Times.from_index(frame.index, frame.index.name)).are_dates:
            index = labels
    table = wrap(frame, "The table")
    if not isinstance(table, nw.DataFrame):
        raise DataError(f"The table is a {type(frame).__name__}. Pass a pandas or polars data frame.")
    if not len(table):
        raise DataError("The table is empty. There are no observations to fit.")
    for name in names:
        if name not in table.columns:
            raise DataError(explain_missing_column("the table", name, table.columns))
    return {name: table.get_column(name) for name in names}, index


def _find_units(columns: list[nw.Series], as_tuples: bool) -> tuple[list[Label], np.ndarray]:
    """The labels in order of appearance, and each row's position among them."""
    parts = [column.to_list() for column in columns]
    positions: dict[Any, int] = {}
    units: list[Label] = []
    codes = []
    for row, label in enumerate(zip(*parts) if as_tuples else parts[0]):
        try:
            code = positions.setdefault(label, len(units))
        except TypeError:  # It cannot be hashed, which `plain_label` explains.
            code = len(units)
        if code == len(units):
            units.append(plain_label(label, f"the unit in row {row} of the table"))
        codes.append(code)
    return units, np.array(codes)


def _check_rising(times: Times, codes: np.ndarray, order: np.ndarray, units: list[Label]) -> None:
    values = times.values[order]
    falls = (values[1:] <= values[:-1]) & (np.diff(codes[order]) == 0)
    if not falls.any():
        return
    before, row = order[falls.argmax() :][:2].tolist()
    with naming(units[codes[row]]):
        if times.values[before] == times.values[row]:
            raise DataError(
                f"The time {times.label(row)} is repeated, in rows {before} and {row} of the table. Merge or drop the "
                "duplicate rows, or if they belong to different series, name more columns in `unit`."
            )
        raise DataError(
            f"The dates in the index must rise, but row {row} of the table is dated {times.label(row)} and row "
            f"{before} {times.label(before)}. Sort the rows, or name the index in `time`."
        )


def _convert(role: str, names: list[Any], columns: dict[Any, nw.Series], name_row: Callable[[int], str]) -> np.ndarray:
    """The named columns as `(rows, len(names))`, for "y" or "covariates"."""
    if len(set(names)) < len(names):
        raise DataError(f"`{role}` names a column twice: {names}.")
    converted = []
    for name in names:

        def locate(index: Index, name: Any = name) -> str:
            return f"{name_row(index[0])} (column {name!r})"

        values = to_float64(column_values(columns[name]), locate)
        if values.ndim > 1:
            raise DataError(f"Column {name!r} of the table holds sequences. Give each component a column of its own.")
        if (bad := np.isinf(values) if role == "y" else ~np.isfinite(values)).any():
            raise DataError(explain_unusable(locate((int(bad.argmax()),)), values[bad.argmax()], role))
        converted.append(values)
    return np.stack(converted, axis=1)
