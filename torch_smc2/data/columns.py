"""Name a place in the data, and choose and match columns by their names."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch

from torch_smc2.data.times import Times
from torch_smc2.errors import DataError

Columns = tuple[str, ...] | None

ROW_CURE = "If it is a row of a frame, keep it a frame: frame.iloc[[-1]], not frame.iloc[-1]."
PANEL_CURE = "If its entries are separate series, pass Panel(y)."
_MAX_LISTED = 20


@dataclass(frozen=True)
class Header:
    """What is known of the columns of `y` or of the covariates, besides the names of the usable ones.

    Attributes:
        form: What the input was.
        set_aside: The error of each column that cannot be used, by its name.
        by_name: Whether the model chose its columns by name, so that later data may have others too.
        row_labels: The index of a pandas series, if that could be the column names of a frame's row.
        row_name: What the name of such a series could be the label of: a dated row, or a numbered one.
    """

    form: Literal["array", "series", "frame", "dict"] = "array"
    set_aside: Mapping[str, str] = field(default_factory=dict)
    by_name: bool = False
    row_labels: tuple[str | int, ...] = ()
    row_name: Literal["date", "number"] | None = None


def name_place(name: str, index: Sequence[int], times: Times | None = None, columns: Columns = None) -> str:
    """A row or an entry as messages show it, such as "y[3] (2024-01-04, column 'flow')"."""
    t, *component = index
    notes = []
    if times is not None and (label := times.label(t)) != str(t):
        notes.append(label if times.are_dates else f"label {label}")
    if columns is not None and (len(columns) == 1 or len(component) == 1):
        notes.append(f"column {columns[component[0] if len(columns) > 1 else 0]!r}")
        component = []
    entry = f"{name}[{', '.join(str(i) for i in (t, *component))}]"
    return f"{entry} ({', '.join(notes)})" if notes else entry


def list_columns(columns: Sequence[object]) -> str:
    """Column names as messages show them."""
    shown = ", ".join(map(repr, columns[:_MAX_LISTED]))
    return f"[{shown}{f', and {len(columns) - _MAX_LISTED} more' if len(columns) > _MAX_LISTED else ''}]"


def explain_missing_column(name: str, column: object, present: Sequence[object]) -> str:
    """Say that `name` lacks a column, which ones it has, and which of them may be meant."""
    folded = {str(other).strip().casefold(): other for other in present}
    close = difflib.get_close_matches(str(column).casefold(), folded, n=1)
    cure = f"Is {folded[close[0]]!r} meant? " if close else ""
    return f"There is no column {column!r} in {name}, only {list_columns(present)}. {cure}Add it, or correct the name."


def pick_columns(
    name: str, values: torch.Tensor | None, columns: Columns, header: Header, wanted: Sequence[str]
) -> torch.Tensor:
    """The `wanted` columns of `values`, `(T, len(wanted))`."""
    if values is None or columns is None:
        fault = f"no {name} were given" if values is None else f"there are no column names in {name}"
        raise DataError(
            f"The model reads the columns {list_columns(wanted)} of {name}, but {fault}. Pass a data frame or a dict "
            "with those columns."
        )
    positions = {column: position for position, column in enumerate(columns)}
    chosen = []
    for column in wanted:
        for entry in column, column.partition("[")[0]:
            if entry in header.set_aside and column not in positions:
                raise DataError(header.set_aside[entry])
        # A dict's entry of shape (T, 1) serves for a scalar, and one of shape (T,) for a vector of one.
        spellings = [column, column.removesuffix("[0]"), *([f"{column}[0]"] if f"{column}[1]" not in positions else [])]
        if (spelling := next((each for each in spellings if each in positions), None)) is None:
            raise DataError(explain_missing_column(name, column, [*columns, *header.set_aside]))
        chosen.append(positions[spelling])
    return values.reshape(len(values), len(columns)).index_select(
        1, torch.tensor(chosen, dtype=torch.long, device="cpu")
    )


def refuse_set_aside(header: Header, excused: Mapping[str, str] | None = None) -> None:
    """Raise the error of the first column that cannot be used, for a model that reads all columns."""
    for column, message in header.set_aside.items():
        if excused is None or column not in excused:
            raise DataError(message)


def refuse_dict(header: Header) -> None:
    """Refuse a dict as `y`, for a model that reads its columns by position."""
    if header.form == "dict":
        raise DataError(
            "y is a dict, but the model's observation has no names to match. If its entries are the columns of one "
            f"series, let `observation` return a dict of distributions, or pass a data frame. {PANEL_CURE}"
        )


def refuse_row(
    name: str, header: Header, columns: Columns, wanted: Columns, names: set[str], *, has_text: bool, loses_dates: bool
) -> None:
    """Refuse a pandas series that is a row of a frame, whose columns would be read as steps.

    Args:
        name: "y" or "covariates".
        header: That of the new input.
        columns: Its column names.
        wanted: Those that the fit has for this input.
        names: All column names of the fit.
        has_text: Whether the fit's rows are labelled with text.
        loses_dates: Whether the fit's rows are dated, and the new ones are not.
    """
    index = header.row_labels
    if columns is not None and columns == wanted:
        return  # It has the name of the column.
    if len(index) == 1 and columns is None and wanted in (None, index):
        return  # The row of a single column is one step either way.
    if isinstance(index[0], str):
        is_foreign = header.row_name is not None or (loses_dates and name == "y")
        is_row = not names.isdisjoint(index) or (is_foreign and not has_text)
    else:
        is_row = loses_dates and header.row_name == "date"
    if is_row:
        raise DataError(
            f"{name} is a pandas series with the labels {list_columns(index)}, which do not go on from the rows "
            f"fitted so far, and each would be read as a step. {ROW_CURE} If they are steps, pass its to_numpy()."
        )


def match_columns(name: str, values: torch.Tensor, columns: Columns, wanted: Columns) -> torch.Tensor:
    """`values` with its columns in the order of `wanted`. Where either has no names, they go by position."""
    if columns is None or wanted is None or columns == wanted:
        return values
    faults = []
    if missing := [column for column in wanted if column not in columns]:
        faults.append(f"missing {missing}")
    if unexpected := [column for column in columns if column not in wanted]:
        faults.append(f"unexpected {unexpected}")
    if faults:
        raise DataError(
            f"The columns of {name} differ from those fitted so far: {' and '.join(faults)}. "
            f"Pass the columns {list(wanted)}, in any order, or rename these if they are the same."
        )
    return values[:, [columns.index(column) for column in wanted]]


def match_covariates(
    values: torch.Tensor | None, columns: Columns, fitted: torch.Tensor | None, fitted_columns: Columns
) -> torch.Tensor | None:
    """Further covariates, laid out as the fitted ones are."""
    if fitted is None:
        if values is not None:
            raise DataError("The fit so far has no covariates, but some were given. Leave them out, or fit anew.")
        return None
    row_shape = tuple(fitted.shape[1:])
    if values is None:
        row = f"the columns {list(fitted_columns)}" if fitted_columns else f"shape {row_shape}"
        raise DataError(f"The fit has covariates, but none were given. Pass covariates: a row with {row} per step.")
    values = match_columns("covariates", values, columns, fitted_columns)
    if values.shape[1:] != row_shape:
        named = f" (the columns {list_columns(columns)})" if columns else ""
        raise DataError(
            f"Each row of the covariates has shape {tuple(values.shape[1:])}{named}, but those fitted so far have "
            f"{row_shape}. Pass covariates of shape {(len(values), *row_shape)}."
        )
    return values


def reshape_rows(y: torch.Tensor, columns: Columns, event: tuple[int, ...], whose: str) -> torch.Tensor:
    """`y` as `(T, *event)`. Only a single column and a scalar stand for each other."""
    shape = tuple(y.shape)
    if shape[1:] == event or {shape[1:], event} == {(), (1,)}:
        return y.reshape(len(y), *event)
    named = f" (the columns {list_columns(columns)})" if columns else ""
    width = event[0] if event else 1
    if shape == event:
        cure = "Time goes on axis 0: for a single step, pass [y]"
    elif columns and len(event) < 2 and len(columns) > width:
        cure = f"Pass only the {f'{width} columns' if width > 1 else 'single column'} that the model observes"
        if len(y) > 2 and (rising := [columns[i] for i in (y.diff(dim=0) > 0).all(0).nonzero()[:, 0].tolist()]):
            cure += f"; if {rising[0]!r} labels the rows, make it the index"
        if width == len(y):
            cure += ". Time goes on axis 0, so if the columns are steps, transpose y"
        elif not event:
            cure += ". To observe them all, give the model's observation that event shape with .to_event()"
    elif len(shape) > 1 and (shape[:-1] in (event, event[::-1]) or (shape[:-1], event) == ((1,), ())):
        cure = "Time goes on axis 0, so transpose y"
    elif event:
        cure = f"Pass y with shape {(len(y), *event)}"
    else:
        cure = "Pass a single column, or give the model's observation that event shape with .to_event()"
    raise DataError(
        f"y has shape {shape}, so each observation has shape {shape[1:]}{named}, but {whose} shape {event}. {cure}."
    )
