"""Convert tensors, arrays and nested lists to float64, refusing whatever is not exactly a real number."""

import math
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import torch

from torch_smc2.data.text import is_number, looks_like_date
from torch_smc2.errors import DataError

Index = tuple[int, ...]
Locate = Callable[[Index], str]

_EXACT_INTEGERS = 2**53


def to_float64(value: Any, locate: Locate, at: Index = ()) -> np.ndarray:
    """`value` as an array with NaN where it is missing. The result may share its memory.

    Args:
        value: A number, tensor, array or any nesting of sequences of them.
        locate: Names the entry at an index, for messages.
        at: The index of `value` within the whole.
    """
    if isinstance(value, torch.Tensor):
        return _from_array(_tensor_to_numpy(value), locate, at)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray):
        return _from_sequence(value, locate, at)
    if isinstance(value, np.ma.MaskedArray):
        return _from_masked(value, locate, at)
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return _from_array(np.asarray(value), locate, at)
    return np.array(_from_scalar(value, locate, at))


def first_index(mask: np.ndarray) -> Index:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _tensor_to_numpy(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.detach().cpu().to_dense()
    if tensor.is_floating_point():  # NumPy has no bfloat16.
        tensor = tensor.double()
    return tensor.numpy(force=True)


def _from_masked(array: np.ma.MaskedArray, locate: Locate, at: Index) -> np.ndarray:
    if array.dtype.kind not in "biufO":
        return _from_array(array.data, locate, at)
    # Whatever lies under the mask is no data, so it must not be checked.
    return np.where(np.ma.getmaskarray(array), np.nan, _from_array(np.asarray(array.filled(0)), locate, at))


def _from_array(array: np.ndarray, locate: Locate, at: Index) -> np.ndarray:
    kind = array.dtype.kind
    if kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > _EXACT_INTEGERS:
        for index in np.argwhere((array > _EXACT_INTEGERS) | (array < -_EXACT_INTEGERS)).tolist():
            _from_integer(int(array[tuple(index)]), locate, (*at, *index))
    if kind in "biuf":
        with np.errstate(over="ignore"):  # A long double that overflows is refused later, as an infinity.
            return array.astype(np.float64, copy=False)
    if array.ndim == 0:
        return np.array(_from_scalar(array[()], locate, at))
    return _from_sequence(list(array), locate, at)


def _from_sequence(items: Sequence[Any], locate: Locate, at: Index) -> np.ndarray:
    types = set(map(type, items))
    if types <= {float, bool, type(None)}:
        return np.array(items, dtype=np.float64)
    if types <= {float, bool, type(None), int, Decimal}:
        return np.array([_from_scalar(item, locate, (*at, i)) for i, item in enumerate(items)])

    for i, item in enumerate(items if any(issubclass(kind, str) for kind in types) else ()):
        # Name the entry that made a column of numbers into text, rather than its first one.
        if isinstance(item, str) and not is_number(item):
            _from_scalar(item, locate, (*at, i))
    if (pandas := sys.modules.get("pandas")) and pandas.Series in types:
        _check_same_labels({i: item for i, item in enumerate(items) if isinstance(item, pandas.Series)}, locate, at)
    rows = [to_float64(item, locate, (*at, i)) for i, item in enumerate(items)]
    # A lone None or NaN stands for a whole missing row, whatever shape the others have.
    present = [i for i, row in enumerate(rows) if row.ndim or not math.isnan(row)]
    shape = rows[present[0]].shape if present else ()
    values = np.full((len(rows), *shape), np.nan)
    for i in present:
        if rows[i].shape != shape:
            raise DataError(
                f"The rows are ragged: {locate((*at, i))} has shape {rows[i].shape}, but {locate((*at, present[0]))} "
                f"has shape {shape}. Give every row the same shape, with NaN for what was not observed."
            )
        values[i] = rows[i]
    return values


def _check_same_labels(rows: dict[int, Any], locate: Locate, at: Index) -> None:
    """Rows are stacked by position, which would mix up the entries of pandas series that are ordered differently."""
    first = min(rows)
    for i, row in rows.items():
        if len(row) > 1 and not row.index.equals(rows[first].index):
            raise DataError(
                f"{locate((*at, i))} and {locate((*at, first))} are pandas series with different labels. "
                "Pass a data frame, which matches them by name."
            )


def _from_scalar(value: Any, locate: Locate, at: Index) -> float:
    if isinstance(value, float):
        return value
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return math.nan
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return _from_integer(int(value), locate, at)
    if isinstance(value, numbers.Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64):
        return float(value)
    raise DataError(f"{locate(at)} is {_not_a_number(value)}")


def _from_integer(value: int, locate: Locate, at: Index) -> float:
    if value.bit_length() < sys.float_info.max_exp and float(value) == value:
        return float(value)
    raise DataError(
        f"{locate(at)} is {Decimal(value):.20g}, an integer too big for float64 to hold exactly. "
        "Subtract an offset or use larger units."
    )


def _not_a_number(value: Any) -> str:
    """What `value` is, and what to do about it."""
    if isinstance(value, str | bytes):
        text = value.item() if isinstance(value, np.generic) else value
        return f"the text {reprlib.repr(text)}, not a number. {_cure_for_text(text)}."
    if isinstance(value, numbers.Complex) and not isinstance(value, np.timedelta64):
        return f"the complex number {value}. Pass the real and imaginary parts as two columns."
    if isinstance(value, np.void):
        return "a record of a structured array. Pass its fields as the columns of a data frame or a plain array."
    if isinstance(value, np.datetime64 | np.timedelta64) or hasattr(value, "strftime") or hasattr(value, "days"):
        return (
            f"{value}, a date or duration and not a number. "
            "Put dates in the index (or in one column of a data frame), and turn durations into numbers."
        )
    return f"{reprlib.repr(value)}, a {type(value).__name__} and not a number. Use numbers, and NaN for a gap."


def _cure_for_text(text: str | bytes) -> str:
    if isinstance(text, bytes) or is_number(text):
        return "Convert text to numbers first (pandas.to_numeric does), or leave that column out"
    if looks_like_date(text):
        return (
            "If these are the rows' dates, convert them with pandas.to_datetime and their format, and put them in the "
            "index, in a column beside the values or in times=. Otherwise leave that column out"
        )
    if re.fullmatch(r"\W*\d[\d\s.,'’]*\W*", text):
        return (
            "Remove signs and separators from the numbers (read_csv has decimal= and thousands=), or leave that "
            "column out"
        )
    return "If it marks a gap, make it NaN (read_csv has na_values=). Otherwise code it as a number, or leave it out"
