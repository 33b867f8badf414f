"""Split data frames, series and dicts of columns into values, column names and the rows' labels."""

import datetime
import numbers
from collections import Counter
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas

from torch_smc2.data.arrays import Index, first_index, to_float64
from torch_smc2.data.columns import PANEL_CURE, ROW_CURE, Columns, Header, name_place
from torch_smc2.data.text import YEARS, is_number, looks_like_date
from torch_smc2.data.timeline import SEVERAL_DATES, UNREAD_DATES, Remark
from torch_smc2.data.times import Times
from torch_smc2.errors import DataError

_DATE_TYPES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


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
    wrapped = wrap(source, name)
    if isinstance(wrapped, nw.Series):
        return _read_series(wrapped, source, name)
    if not isinstance(wrapped, nw.DataFrame):
        return None
    columns = {str(column.name): column_values(column) for column in wrapped.iter_columns()}
    table = _read_columns(columns, index_of(wrapped, name), name, Header("frame"))
    # pandas numbers the columns of an unnamed array, and those numbers are no names.
    return replace(table, columns=None) if wrapped.columns == list(range(len(columns))) else table


def wrap(source: Any, name: str) -> Any:
    """`source` as a narwhals frame or series if it is one of any library, and otherwise as it is."""
    if pandas := get_pandas():
        if isinstance(source, pandas.Index):
            _refuse_multi_index(source, name)
            source = pandas.Series(source)
        elif isinstance(source, pandas.DataFrame):
            _refuse_multi_index(source.columns, name)
            if repeated := [title for title, count in Counter(map(str, source.columns.tolist())).items() if count > 1]:
                raise DataError(f"{name} has duplicate column names, {repeated}. Give each column a name of its own.")
    wrapped = nw.from_native(source, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise DataError(f"{name} is a lazy frame. Call its collect() first.")
    return wrapped


def column_values(column: Any) -> Any:
    """A narwhals series as an array of numbers, a pandas index of dates or durations, or else a list."""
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
        if not isinstance(dtype, nw.Date):
            return pd.Index(column.to_numpy())
    return column.to_list()


def index_of(wrapped: nw.DataFrame | nw.Series, name: str) -> Times | None:
    """The labels in the index of a pandas object."""
    index = nw.maybe_get_index(wrapped)
    if index is None:
        return None
    _refuse_multi_index(index, name)
    return Times.from_index(index, index.name)


def find_dates(values: Any, title: str | None, *, digits: bool = False) -> Times | None:
    """The dates in a column, as dates, or as text if they are not in ISO form. None for any other column."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind not in "OMmUT" or getattr(values, "ndim", 1) != 1:
        return None
    first = next((value for value in values if _is_present(value)), None) if kind in "OUT" else None
    if isinstance(first, str):
        if not (digits or looks_like_date(first)):
            return None
    elif kind not in "Mm" and not _is_date(first):
        return None
    import pandas as pd

    times = Times.from_index(pd.Index(values, tupleize_cols=False), title, digits=digits)
    return times if times.are_dates or (isinstance(first, str) and looks_like_date(first)) else None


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


def explain_unread_dates(times: Times | None, name: str) -> str | None:
    """Why text labels that are mostly dates or years could not be read as such. None for any other labels."""
    if times is None or times.kind != "text":
        return None
    labels = [label.strip() for label in times.values]
    dated = np.array([looks_like_date(text) or (text.isdecimal() and int(text[:9]) in YEARS) for text in labels])
    if not dated.any() or dated.mean() < 0.5 or all(map(is_number, labels)):
        return None
    where = f"The labels of {name}" if times.name is None else f"The labels {times.name!r} of {name}"
    if not dated.all():
        t = int(dated.argmin())
        return (
            f"{where} look like dates, but row {t} has {labels[t]!r}, so their order and spacing cannot be checked. "
            "Correct or drop that row."
        )
    return (
        f"{where} look like dates, such as {labels[0]!r}, but are not all valid ones in ISO form (2024-03-01), so "
        "their order and spacing cannot be checked. Convert them with pandas.to_datetime and their format, which "
        "says whether the day or the month comes first."
    )


def _read_series(series: nw.Series, source: Any, name: str) -> Table:
    title = getattr(source, "name", None)
    times = index_of(series, name) if hasattr(source, "iloc") else None
    if times is not None and times.are_dates:
        times.check_rising(name)
    remarks = _remarks_on(times, name)
    header = Header("series") if remarks else _series_header(title, times)
    columns = (str(title),) if isinstance(title, str) and title else None
    try:
        values = to_float64(column_values(series), lambda index: name_place(name, index, times, columns))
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
    if _is_date(title) or (isinstance(title, str) and looks_like_date(title)):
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
                times, entry = index_of(wrapped, where) if hasattr(entry, "iloc") else None, column_values(wrapped)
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
    times, dating, set_aside, remarks = _choose_labels(columns, index, name)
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


def _choose_labels(
    columns: dict[str, Any], index: Times | None, name: str
) -> tuple[Times | None, set[str], dict[str, str], tuple[Remark, ...]]:
    """The rows' labels, the columns that hold them, the errors of other columns of dates, and any remarks."""
    found = {title: times for title, column in columns.items() if (times := find_dates(column, title)) is not None}
    dated: dict[str | None, Times] = {None: index} if index is not None and index.are_dates else {}
    dated.update((title, times) for title, times in found.items() if times.are_dates)
    if not dated:
        remarks = _remarks_on(index, name) or _remarks_on(next(iter(found.values()), None), name)
        return index, set(), {}, remarks

    def rank(title: str | None) -> tuple[bool, ...]:
        times = dated[title]
        return title is not None or times.from_text, times.missing.any(), times.kind == "timedelta", times.from_text

    chosen = min(dated, key=rank) if len(dated) > 1 else next(iter(dated))
    times = dated[chosen]
    times.check_rising(name, "" if chosen is None else f" If column {chosen!r} does not date the rows, leave it out.")
    same = {
        title for title, others in dated.items() if title is not None and (others is times or times.same_as(others))
    }
    where = "its index" if chosen is None else f"column {chosen!r}"
    set_aside = {
        title: f"{name} is dated by {where}, and has other {'durations' if others.kind == 'timedelta' else 'dates'} in "
        f"column {title!r}. Keep one of the two to date the rows, and leave the other out or turn it into numbers."
        for title, others in dated.items()
        if title is not None and title not in same
    }
    if chosen is None or not set_aside:
        return times, same, set_aside, ()
    message = f"{name} has several columns of dates, and the time is taken from {chosen!r}, not from {[*set_aside]}."
    return times, same, set_aside, (Remark(SEVERAL_DATES, f"{message} To choose, pass times=.", len(times)),)


def _remarks_on(times: Times | None, name: str) -> tuple[Remark, ...]:
    message = explain_unread_dates(times, name)
    return () if times is None or message is None else (Remark(UNREAD_DATES, message, len(times)),)


def _flat_name(title: str, component: Index) -> str:
    return f"{title}[{','.join(map(str, component))}]" if component else title


def _is_date(value: Any) -> bool:
    return isinstance(value, (*_DATE_TYPES, getattr(get_pandas(), "Period", ())))


def _is_present(value: Any) -> bool:
    if isinstance(value, str):
        return bool(value.strip())
    is_nan = isinstance(value, float) and value != value
    return not (is_nan or value is None or value is getattr(get_pandas(), "NA", None))


def _refuse_multi_index(index: Any, name: str) -> None:
    if index.nlevels > 1 or hasattr(index, "levels"):
        raise DataError(
            f"{name} has a MultiIndex, but must be one series, with a row for each step and plain column names. "
            "Select one series with xs(), or flatten the levels. For many series, use Panel.from_frame."
        )
