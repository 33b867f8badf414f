"""Read and check `y`, covariates and times, each in whatever form it comes, and pair their rows."""

import os
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from narwhals.dependencies import get_pandas, is_pandas_index

from torch_smc2.data.arrays import to_float64
from torch_smc2.data.columns import ROW_CURE, Columns, name_place
from torch_smc2.data.frames import PLAIN_TYPES, Table, column_values, read_labelled, refuse_unusable, wrap
from torch_smc2.data.labels import explain_unread_dates, find_dates, index_of
from torch_smc2.data.text import YEARS
from torch_smc2.data.timeline import COVARIATE_INDEX, SEVERAL_DATES, Remark, Timeline
from torch_smc2.data.times import Times
from torch_smc2.errors import DataError


def read_table(source: Any, name: str) -> Table:
    """Read `y` or the covariates, as `name` says."""
    table = None if isinstance(source, PLAIN_TYPES) else read_labelled(source, name)
    if table is None:
        _check_container(source, name)
        values = to_float64(source, lambda index: name_place(name, index) if index else name)
        if values.ndim == 0:
            raise DataError(f"{name} is a single number, but needs time on axis 0. For one step, pass [{name}].")
        table = Table(values, _names_in_rows(source) if values.ndim == 2 else None)
        refuse_unusable(table, name)
    if table.values.size == 0:
        cure = "There are no observations to fit" if name == "y" else "Pass None where there are none"
        if table.times is not None and any(mark in (table.times.name or "") for mark in ";\t|"):
            cure = f"Its index is named {table.times.name!r}, so read the file with the right sep="
        raise DataError(f"{name} is empty: its numbers have shape {table.values.shape}. {cure}.")
    return table


def read_covariate_table(source: Any, length: int) -> Table:
    """Read the covariates of `length` steps, with an axis for their columns."""
    table = read_table(source, "covariates")
    shape = table.values.shape
    if shape[0] != length:
        cure = "Pass one row for each step."
        if table.header.row_labels:
            cure = f"{cure} They are a pandas series. {ROW_CURE}"
        elif length in shape[1:]:
            cure = "Time goes on axis 0, so transpose them."
        elif length == 1 and len(shape) == 1:
            cure = "For a single step, pass [covariates]."
        raise DataError(f"The covariates have {shape[0]} rows (shape {shape}), but there are {length} steps. {cure}")
    return replace(table, values=table.values[:, None]) if len(shape) == 1 else table


def read_times(source: Any, length: int, labels: Times | None = None) -> Times:
    """Read the rising times of `length` steps. If they are a pandas series, its index must not contradict `labels`."""
    title, wrapped = None, wrap(source, "times")
    if isinstance(wrapped, nw.DataFrame):
        if len(wrapped.columns) != 1:
            raise DataError(f"times has the columns {wrapped.columns}. Pass the one that holds the times.")
        wrapped = next(wrapped.iter_columns())
    if isinstance(wrapped, nw.Series):
        if labels is not None and (index := index_of(source, "times")) is not None:
            check_rows_agree(labels, index, "y", "times")
        title = wrapped.name if isinstance(wrapped.name, str) and wrapped.name else None
        source = source if is_pandas_index(source) else column_values(wrapped)
    elif isinstance(source, Mapping):
        raise DataError("times is a dict. Pass a list, array or series with the time of each row.")
    _check_container(source, "times")
    if isinstance(source, np.ndarray | torch.Tensor) and source.shape[1:] == (1,):
        source = source.reshape(-1) if isinstance(source, torch.Tensor) else np.ravel(source)
    if isinstance(source, str) or not hasattr(source, "__len__") or getattr(source, "ndim", 1) == 0:
        raise DataError("times is a single value. Pass one for each row; for one step, [times].")
    if len(source) != length:
        raise DataError(f"times has {len(source)} entries, but there are {length} steps. Pass one for each step.")
    times = convert_times(source, title, "times")
    times.check_rising("times")
    return times


def convert_times(values: Any, title: str | None, name: str) -> Times:
    """A column of times as dates or as numbers. Some may be missing."""
    import pandas as pd

    dates = None if isinstance(values, torch.Tensor) else find_dates(values, title, digits=True)
    if dates is not None and dates.are_dates:
        return dates
    if (message := explain_unread_dates(dates, name)) is not None:
        raise DataError(message)
    numbers = to_float64(values, lambda index: name_place(name, index))
    if numbers.shape[1:] not in ((), (1,)):
        raise DataError(f"{name} has shape {numbers.shape}. Pass one time for each row.")
    numbers = numbers.reshape(-1)
    if (infinite := np.isinf(numbers)).any():
        raise DataError(f"{name}[{infinite.argmax()}] is {numbers[infinite.argmax()]}, but times must be finite.")
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return Times("number", pd.Index(numbers.astype(np.int64 if whole else np.float64), copy=False), title)


def read_timeline(observed: Table | None, known: Table | None, times: Any, length: int) -> Timeline:
    """The labels and times of rows that have these observations, covariates and `times`, each of which may be None."""
    of_y, of_covariates = (None if table is None else table.times for table in (observed, known))
    remarks = tuple(remark for table in (known, observed) if table is not None for remark in table.remarks)
    if of_y is not None and of_covariates is not None:
        check_rows_agree(of_y, of_covariates, "y", "covariates")
        remarks += _remarks_on_pairing(of_y, of_covariates)

    labels, numbers = of_y, None if of_y is None else of_y.as_numbers()
    if of_covariates is not None and numbers is None and (of_y is None or of_y.kind == "number"):
        # y says nothing about time, but the covariates may.
        labels, numbers = of_covariates if of_covariates.are_dates else of_y, of_covariates.as_numbers()
    if times is None:
        return Timeline(labels, numbers, remarks=remarks)

    given = read_times(times, length, of_y or of_covariates)
    remarks = tuple(remark for remark in remarks if remark.kind != SEVERAL_DATES)
    if not given.are_dates:
        return Timeline(labels, given, given=True, remarks=remarks)
    if of_covariates is not None and not (of_y is not None and of_y.are_dates):
        check_rows_agree(given, of_covariates, "times", "covariates")
    return Timeline(given, remarks=tuple(remark for remark in remarks if remark.kind == COVARIATE_INDEX))


def check_rows_agree(ours: Times, theirs: Times, name: str, other: str) -> None:
    """Refuse to pair rows by position where their labels say that they do not belong together."""
    pair = ours.comparable(theirs)
    both_dated = ours.are_dates and theirs.are_dates
    if pair is None:
        if both_dated:
            raise DataError(
                f"{name} is labelled with {ours.describe()}, but the {other} with {theirs.describe()}. "
                "Give both the same index."
            )
        return
    left, right = (times.values for times in pair)
    differ = (left != right) & ~(ours.missing & theirs.missing)
    # Plain labels may differ for good reason (one index was reset), but not as the same labels in another order.
    if differ.any() and (both_dated or np.array_equal(np.sort(left), np.sort(right))):
        t = int(differ.argmax())
        raise DataError(
            f"The rows of {name} and of the {other} disagree: {name}[{t}] is labelled {ours.label(t)}, but "
            f"{other}[{t}] {theirs.label(t)}. Align them first, for example with "
            f"{other}.loc[{'y.index' if name == 'y' else name}]."
        )


def to_tensor(values: np.ndarray) -> torch.Tensor:
    """A private copy of `values`."""
    values = np.array(values, order="C")
    values[np.isnan(values)] = np.nan  # NaNs differ in their sign and payload bits.
    return torch.from_numpy(values)


def _remarks_on_pairing(of_y: Times, of_covariates: Times) -> tuple[Remark, ...]:
    """Point out named numbers that speak against the pairing. They are not refused, since a lag may be meant."""
    ours, theirs = of_y.as_numbers(), of_covariates.as_numbers()
    if ours is not None and theirs is not None:
        differ = (ours.values != theirs.values) & ~(ours.missing & theirs.missing)
    elif (ours or theirs) and (years := _years(of_y)) is not None and (others := _years(of_covariates)) is not None:
        differ = years != others
    elif theirs is not None and of_y.kind != "number":
        differ = np.append(False, theirs.values[1:] <= theirs.values[:-1])
    else:
        return ()
    if not differ.any():
        return ()
    t = int(differ.argmax())
    y_has, covariates_have = (f"{times.name or 'label'} {times.label(t)}" for times in (of_y, of_covariates))
    message = (
        f"The rows of y and of the covariates are paired by position, but their indexes do not go together: y[{t}] "
        f"has {y_has} and covariates[{t}] has {covariates_have}. Put the covariates in the order of y, or if this "
        "pairing is meant, give them y's index with covariates.set_axis(y.index)."
    )
    return (Remark(COVARIATE_INDEX, message, len(of_y)),)


def _years(times: Times) -> np.ndarray | None:
    """The year of each row, if the labels are dates or could be years."""
    if times.kind in ("datetime", "period"):
        return np.asarray(times.index.year)
    return times.values if times.kind == "number" and np.isin(times.values, YEARS).all() else None


def _names_in_rows(source: Any) -> Columns:
    """The column names in a list of a frame's rows. Converting the list has shown that the rows agree on them."""
    pandas = get_pandas()
    if not (pandas and isinstance(source, Sequence) and all(isinstance(row, pandas.Series) for row in source)):
        return None
    names = tuple(source[0].index)
    return names if len(set(names)) == len(names) > 1 and all(type(name) is str for name in names) else None


def _check_container(source: Any, name: str) -> None:
    if isinstance(source, PLAIN_TYPES):
        return
    from torch_smc2.data.panel import Panel

    if isinstance(source, Panel):
        fault = "is a Panel, but a single series is needed here. A panel goes in as y, and holds its own covariates"
    elif isinstance(source, str | bytes | os.PathLike):
        fault = "is a string or path. Load the file first, with pandas.read_csv for one, and pass its numbers"
        if name == "times":
            fault = "is a string. Pass the times themselves, one for each row: a column is frame[name]"
    elif isinstance(source, Set):
        fault = "is a set, which has no order. Pass a list, in order of time"
    elif isinstance(source, Iterator):
        fault = f"is an iterator. Pass list({name})"
    elif source is None:
        fault = "is None. Pass a tensor, array, list or data frame with time on axis 0"
    else:
        return
    raise DataError(f"{name} {fault}.")
