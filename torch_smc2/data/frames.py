"""Split data frames, series and dicts of columns into values, column names and the rows' labels."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from narwhals.dependencies import get_pandas, is_pandas_dataframe, is_pandas_series

from torch_smc2.data.arrays import Index, first_index, to_float64
from torch_smc2.data.columns import PANEL_CURE, ROW_CURE, Columns, Header, name_place
from torch_smc2.data.labels import choose_labels, index_of, is_date, refuse_multi_index, remarks_on
from torch_smc2.data.text import looks_like_date
from torch_smc2.data.timeline import Remark
from torch_smc2.data.times import Times
from torch_smc2.errors import DataError

PLAIN_TYPES = torch.Tensor, np.ndarray, list, tuple


@dataclass(frozen=True)
class Table:
    """An input as float64 values, with the labels that it came with."""

    values: np.ndarray
    columns: Columns = None
    times: Times | None = None
    header: Header = field(default_factory=Header)
    remarks: tuple[Remark, ...] = ()


def read_labelled(source: Any, name: str) -> Table | None:
    """The contents of a frame, a series or a dict of columns, or None if `source` is none of them."""
    if isinstance(source, Mapping):
        return _read_dict(source, name)
    if (table := _read_numeric_pandas(source, name)) is not None:
        return table
    wrapped = wrap(source, name)
    if isinstance(wrapped, nw.Series):
        return _read_series(column_values(wrapped), getattr(source, "name", None), index_of(source, name), name)
    if not isinstance(wrapped, nw.DataFrame):
        return None
    columns = {str(column.name): column_values(column) for column in wrapped.iter_columns()}
    table = _read_columns(columns, index_of(source, name), name, Header("frame"))
    # pandas numbers the columns of an unnamed array, and those numbers are no names.
    return replace(table, columns=None) if wrapped.columns == list(range(len(columns))) else table


def wrap(source: Any, name: str) -> Any:
    """`source` as a narwhals frame or series if it is one of any library, and otherwise as it is."""
    if isinstance(source, PLAIN_TYPES):
        return source
    if pandas := get_pandas():
        if isinstance(source, pandas.Index):
            refuse_multi_index(source, name)
            source = pandas.Series(source)
        elif isinstance(source, pandas.DataFrame):
            refuse_multi_index(source.columns, name)
            if repeated := [title for title, count in Counter(map(str, source.columns.tolist())).items() if count > 1]:
                raise DataError(f"{name} has duplicate column names, {repeated}. Give each column a name of its own.")
    wrapped = nw.from_native(source, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise DataError(f"{name} is a lazy frame. Call its collect() first.")
    return wrapped


def column_values(column: Any) -> Any:
    """A narwhals series as an array or index of numbers, dates or durations, or else a list."""
    dtype = column.dtype
    if dtype.is_float() or dtype.is_integer():
        values = column.to_numpy()
        # Beside a gap, integers come as floats, which would round big ones.
        if values.dtype.kind in ("f" if dtype.is_float() else "iu"):
            return values
    elif isinstance(dtype, nw.Date | nw.Datetime | nw.Duration):
        import pandas as pd

        if isinstance(native := column.to_native(), pd.Series):
            return pd.Index(native)
        if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
            return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
        return column.to_numpy()
    return column.to_list()


def refuse_unusable(table: Table, name: str) -> None:
    """Refuse infinities, and in covariates also gaps."""
    bad = np.isinf(table.values) if name == "y" else ~np.isfinite(table.values)
    if bad.any():
        index = first_index(bad)
        raise DataError(
            explain_unusable(name_place(name, index, table.times, table.columns), table.values[index], name)
        )


def explain_unusable(place: str, value: float, name: str) -> str:
    """Say that an entry of `name` is not finite, and what to do."""
    cure = "All covariates must be finite, also where y is missing: fill it in, or leave that column out."
    if name == "y":
        cure = "Correct it, or use NaN to mark it as not observed."
    return f"{place} is {'missing (NaN)' if np.isnan(value) else value}. {cure}"


def _read_numeric_pandas(source: Any, name: str) -> Table | None:
    """Read a pandas object of plain, usable numbers in one piece, since wrapping it would take most of the time."""
    if is_pandas_series(source) and _is_numeric(source.dtype):
        return _read_series(source.to_numpy(), source.name, index_of(source, name), name)
    if not is_pandas_dataframe(source) or not all(map(_is_numeric, source.dtypes.tolist())):
        return None
    titles, values = source.columns.tolist(), source.to_numpy(dtype=np.float64)
    doubtful = np.abs(values) >= 2**53 if name == "y" else ~(np.abs(values) < 2**53)
    if doubtful.any() or len({title for title in titles if type(title) is str}) < len(titles):
        return None
    times, _, _, remarks = choose_labels({}, index_of(source, name), name)
    return Table(values, tuple(titles), times, Header("frame"), remarks)


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _read_series(column: Any, title: Any, times: Times | None, name: str) -> Table:
    if times is not None and times.are_dates:
        times.check_rising(name)
    remarks = remarks_on(times, name)
    header = Header("series") if remarks else _series_header(title, times)
    columns = (str(title),) if isinstance(title, str) and title else None
    try:
        values = to_float64(column, lambda index: name_place(name, index, times, columns))
        # The name of a series of vectors is not the name of a component.
        table = Table(values, columns if values.ndim == 1 else None, times, header, remarks)
        refuse_unusable(table, name)
    except DataError as error:
        if header.row_name is None:
            raise
        raise DataError(f"{error} {name} is a pandas series. {ROW_CURE}") from None
    return table


def _series_header(title: Any, times: Times | None) -> Header:
    """Keep what tells whether a series is a row of a frame: its index has column names, and its name is a label."""
    if times is None or times.are_dates:
        return Header("series")
    if is_date(title) or (isinstance(title, str) and looks_like_date(title)):
        return Header("series", row_labels=tuple(times.index.tolist()), row_name="date")
    if times.kind != "text":
        return Header("series")
    return Header(
        "series", row_labels=tuple(times.values), row_name="number" if isinstance(title, numbers.Real) else None
    )


def _read_dict(source: Mapping[Any, Any], name: str) -> Table:
    columns: dict[str, Any] = {}
    set_aside: dict[str, str] = {}
    labels: dict[str, Times] = {}
    for key, entry in source.items():
        title = str(key)
        if title in columns:
            raise DataError(f"{name} has duplicate column names, {[title]}. Give each column a name of its own.")
        where = f"column {title!r} of {name}"
        try:
            wrapped = wrap(entry, where)
            if isinstance(wrapped, nw.Series):
                times, entry = index_of(entry, where), column_values(wrapped)
            elif isinstance(wrapped, nw.DataFrame) and (inner := read_labelled(entry, name)) is not None:
                times, entry = inner.times, inner.values
                if inner.header.set_aside:
                    raise DataError(f"In {where}, {next(iter(inner.header.set_aside.values()))}")
            else:
                times = None
                _check_is_column(entry, where)
        except DataError as error:
            set_aside[title] = str(error)
            continue
        columns[title] = entry
        if times is not None:
            labels[title] = times

    cure = f" {PANEL_CURE}" if name == "y" else " For many series, use Panel."
    first = next(iter(columns), None)
    for title, column in columns.items():
        if first is not None and len(column) != len(columns[first]):
            raise DataError(
                f"The columns of {name} differ in length: {first!r} has {len(columns[first])} rows and {title!r} has "
                f"{len(column)}. Give every column a row for each step.{cure}"
            )
    # A named index says more than the same numbers without a name.
    first = min(labels, key=lambda title: labels[title].name is None, default=None)
    for title, times in labels.items():
        if first is not None and not labels[first].same_as(times):
            raise DataError(
                f"The columns {first!r} and {title!r} of {name} have different indexes, so their rows may not belong "
                f"together. Align them with pandas.DataFrame({name}).{cure}"
            )
    return _read_columns(columns, None if first is None else labels[first], name, Header("dict", set_aside))


def _check_is_column(entry: Any, where: str) -> None:
    if isinstance(entry, numbers.Number) or getattr(entry, "ndim", None) == 0:
        raise DataError(f"The {where} is a single number, but needs time on axis 0. For one step, put it in a list.")
    if isinstance(entry, str | bytes | Mapping | set | frozenset) or not isinstance(entry, Sized):
        raise DataError(f"The {where} is a {type(entry).__name__}. Pass a list, array or series, with time on axis 0.")


def _read_columns(columns: dict[str, Any], index: Times | None, name: str, header: Header) -> Table:
    """Convert each column, and set aside those that cannot be used. One column of dates labels the rows."""
    times, dating, set_aside, remarks = choose_labels(columns, index, name)
    set_aside = {**header.set_aside, **set_aside}
    blocks: list[np.ndarray] = []
    titles: list[str] = []
    for title, column in columns.items():
        if title in dating or title in set_aside:
            continue

        def locate(index: Index, title: str = title) -> str:
            return name_place(name, index[:1], times, (_flat_name(title, index[1:]),))

        try:
            values = to_float64(column, locate)
            if values.ndim > 1 and header.form != "dict":
                raise DataError(f"Column {title!r} of {name} holds sequences. Give each component a column of its own.")
            if (bad := np.isinf(values) if name == "y" else ~np.isfinite(values)).any():
                raise DataError(explain_unusable(locate(first_index(bad)), values[first_index(bad)], name))
        except DataError as error:
            set_aside[title] = str(error)
            continue
        flat = [title] if values.ndim == 1 else [_flat_name(title, at) for at in np.ndindex(values.shape[1:])]
        blocks.append(values.reshape(len(values), len(flat)))
        titles += flat

    if set_aside and not blocks:
        faults = " ".join(list(set_aside.values())[:3])
        raise DataError(f"{faults} {PANEL_CURE}" if header.form == "dict" and name == "y" else faults)
    if len(set(titles)) < len(titles):
        repeated = [title for title, count in Counter(titles).items() if count > 1]
        raise DataError(f"{name} has duplicate column names, {repeated}. Give each column a name of its own.")
    values = np.concatenate(blocks, axis=1) if blocks else np.empty((0, 0))
    return Table(values, tuple(titles), times, Header(header.form, set_aside), remarks)


def _flat_name(title: str, component: Index) -> str:
    return f"{title}[{','.join(map(str, component))}]" if component else title
