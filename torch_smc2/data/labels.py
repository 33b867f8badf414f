"""Find what labels the rows of a frame or series: its index, or one of its columns of dates."""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas, is_pandas_dataframe, is_pandas_series

from torch_smc2.data.text import YEARS, is_number, looks_like_date
from torch_smc2.data.timeline import SEVERAL_DATES, UNREAD_DATES, Remark
from torch_smc2.data.times import Times
from torch_smc2.errors import DataError

_DATE_TYPES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def index_of(source: Any, name: str) -> Times | None:
    """The labels in the index of a pandas frame or series."""
    if not (is_pandas_series(source) or is_pandas_dataframe(source)):
        return None
    index = source.index
    refuse_multi_index(index, name)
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
    elif kind not in "Mm" and not is_date(first):
        return None
    import pandas as pd

    times = Times.from_index(pd.Index(values, tupleize_cols=False), title, digits=digits)
    if kind == "M" and isinstance(values, np.ndarray) and values.dtype == "datetime64[D]":
        return replace(times, whole_days=True)
    return times if times.are_dates or (isinstance(first, str) and looks_like_date(first)) else None


def choose_labels(
    columns: dict[str, Any], index: Times | None, name: str
) -> tuple[Times | None, set[str], dict[str, str], tuple[Remark, ...]]:
    """The rows' labels, the columns that hold them, the errors of other columns of dates, and any remarks."""
    found = {title: times for title, column in columns.items() if (times := find_dates(column, title)) is not None}
    dated: dict[str | None, Times] = {None: index} if index is not None and index.are_dates else {}
    dated.update((title, times) for title, times in found.items() if times.are_dates)
    if not dated:
        remarks = remarks_on(index, name) or remarks_on(next(iter(found.values()), None), name)
        return index, set(), {}, remarks

    def rank(title: str | None) -> tuple[bool, ...]:
        times = dated[title]
        return (
            title is not None or times.from_text,
            bool(times.missing.any()),
            times.kind == "timedelta",
            times.from_text,
        )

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


def remarks_on(times: Times | None, name: str) -> tuple[Remark, ...]:
    """The remark on labels that look like dates but could not be read, if these are such."""
    message = explain_unread_dates(times, name)
    return () if times is None or message is None else (Remark(UNREAD_DATES, message, len(times)),)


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


def is_date(value: Any) -> bool:
    return isinstance(value, (*_DATE_TYPES, getattr(get_pandas(), "Period", ())))


def refuse_multi_index(index: Any, name: str) -> None:
    if index.nlevels > 1 or hasattr(index, "levels"):
        raise DataError(
            f"{name} has a MultiIndex, but must be one series, with a row for each step and plain column names. "
            "Select one series with xs(), or flatten the levels. For many series, use Panel.from_frame."
        )


def _is_present(value: Any) -> bool:
    if isinstance(value, str):
        return bool(value.strip())
    is_nan = isinstance(value, float) and value != value
    return not (is_nan or value is None or value is getattr(get_pandas(), "NA", None))
