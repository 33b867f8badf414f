"""Read the units of a panel from dicts, lists and arrays."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_smc2.data.reading import read_data, without_observations
from torch_smc2.data.series import Data
from torch_smc2.errors import DataError

Label = str | int | float | tuple["Label", ...]


@contextmanager
def naming(label: Label) -> Iterator[None]:
    """Put the unit's label before the message of a `DataError`."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In unit {label!r}: {error}") from None


def plain_label(label: Any, where: str) -> Label:
    """A label as a value of Python's own types, which a checkpoint can hold. `where` names it for messages."""
    if isinstance(label, tuple):
        return tuple(plain_label(part, where) for part in label)
    if isinstance(label, str):
        return str.__str__(label)  # Also the plain value of a subclass, such as an enum.
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, torch.Tensor) and label.dim() == 0:
        return plain_label(label.item(), where)
    if isinstance(label, numbers.Integral) and not isinstance(label, np.timedelta64):
        return int(label)
    if isinstance(label, float | np.floating) and not np.isnan(label):
        return float(label)
    if label is None or str(label) in ("nan", "<NA>", "NaT"):
        raise DataError(f"The label of {where} is missing ({label}). Give every unit a label, or drop those rows.")
    raise DataError(
        f"The label of {where} is {label!r}, a {type(label).__name__}. Convert the labels to strings, numbers or "
        "tuples of those."
    )


@torch.inference_mode(False)
def read_units(series: Any, covariates: Any, times: Any) -> tuple[tuple[Label, ...], list[Data]]:
    """The labels of a panel's units, and the data of each."""
    if covariates is None and times is None and (block := _read_block(series)) is not None:
        return tuple(range(len(block))), block
    observed = _by_label(series, "series")
    if not observed:
        raise DataError("The panel is empty. Pass at least one series.")
    known, timed = _beside(observed, covariates, "covariates"), _beside(observed, times, "times")
    read = []
    for label, y in observed.items():
        with naming(label):
            read.append(read_data(y, known.get(label), timed.get(label)))
    units = tuple(observed)
    read = _drop_unit_names(units, read)
    for label, data in zip(units, read):
        with naming(label):
            _check_shapes(data, read[0], units[0])
    return units, read


def blank_units(units: Sequence[Any], length: int, covariates: Any, times: Any) -> tuple[list[Label], list[Data]]:
    """Make units with no observations. Covariates and times that are not in a dict follow the order of `units`."""
    labels = [plain_label(label, f"unit {index}") for index, label in enumerate(units)]
    if not labels or len(set(labels)) < len(labels):
        raise DataError(f"units must be a number, or a list of labels that all differ, not {list(units)!r}.")
    known, timed = (for_each_unit(labels, *given) for given in ((covariates, "covariates"), (times, "times")))
    read = []
    for label in labels:
        with naming(label):
            read.append(without_observations(length, known.get(label), timed.get(label)))
    return labels, _drop_unit_names(labels, read)


def for_each_unit(labels: Sequence[Label], source: Any, name: str) -> dict[Label, Any]:
    """Find each unit's entry in a dict by label, or in a list or array in the order of `labels`."""
    if source is None or isinstance(source, Mapping):
        return _beside(dict.fromkeys(labels), source, name)
    return dict(zip(labels, _beside(dict.fromkeys(range(len(labels))), source, name).values()))


def without_series_names(data: Data, *, y: bool, covariates: bool) -> Data:
    """`data` without the name of `y` or of the covariates, where that came as a pandas or polars series."""
    if y and data.y_header.form == "series":
        data = replace(data, y_columns=None)
    if covariates and data.covariate_header.form == "series":
        data = replace(data, covariate_columns=None)
    return data


def _read_block(series: Any) -> list[Data] | None:
    """Read an array of units in one pass. None if it is not one, or is faulty: reading each unit then names it."""
    if not isinstance(series, torch.Tensor | np.ndarray) or series.ndim < 2:
        return None
    try:
        whole = read_data(series)
    except DataError:
        return None
    shared = whole.y_dtype, whole.y_device, whole.timeline, whole.y_header, whole.covariate_header
    return [Data(y, None, None, None, *shared) for y in whole.y.unbind()]


def _by_label(source: Any, name: str) -> dict[Label, Any]:
    if isinstance(source, Mapping):
        entries = {plain_label(label, f"unit {i} of {name}"): entry for i, (label, entry) in enumerate(source.items())}
        if len(entries) < len(source):
            raise DataError(f"Two units of {name} have the same label. Give each a label of its own.")
        return entries
    if isinstance(source, torch.Tensor | np.ndarray) and source.ndim:
        return dict(enumerate(source))
    if isinstance(source, Sequence) and not isinstance(source, str | bytes):
        return dict(enumerate(source))
    cure = "Pass a dict from each unit's label to its data, or a list or array with units on axis 0"
    if hasattr(source, "columns"):
        cure = (
            "For a long table use Panel.from_frame, and for a column per unit pass {name: frame[name] for name in ...}"
        )
    raise DataError(f"The panel's {name} is a {type(source).__name__}. {cure}.")


def _beside(observed: dict[Label, Any], source: Any, name: str) -> dict[Label, Any]:
    """The covariates or times of each unit."""
    if source is None:
        return {}
    entries = _by_label(source, name)
    cure = f"Lay the {name} out like the series, with an entry for each unit, also where they are the same for all."
    if not isinstance(source, Mapping) and len(entries) > len(observed):
        raise DataError(f"The panel has {len(observed)} units, but {name} for {len(entries)}. {cure}")
    for label in observed:
        if entries.get(label) is None:
            raise DataError(f"There are no {name} for unit {label!r}. {cure}")
    return entries


def _drop_unit_names(units: Sequence[Label], read: list[Data]) -> list[Data]:
    """Forget the names of pandas or polars series where they name the unit, as in a table with a column per unit."""

    def name_units(inputs: list[tuple[Any, Any]]) -> bool:
        names = [(label, names) for label, (names, header) in zip(units, inputs) if names and header.form == "series"]
        return len({names for _, names in names}) > 1 or any(names == (label,) for label, names in names)

    y = name_units([(data.y_columns, data.y_header) for data in read])
    covariates = name_units([(data.covariate_columns, data.covariate_header) for data in read])
    return [without_series_names(data, y=y, covariates=covariates) for data in read]


def _check_shapes(data: Data, first: Data, label: Label) -> None:
    """Refuse rows of another shape than the first unit's. Named columns may differ until the model has chosen some."""
    inputs = [("y", data.y, first.y, data.y_columns and first.y_columns)]
    if data.covariates is not None and first.covariates is not None:
        inputs.append(
            ("covariates", data.covariates, first.covariates, data.covariate_columns and first.covariate_columns)
        )
    for name, ours, theirs, named in inputs:
        shapes = tuple(ours.shape[1:]), tuple(theirs.shape[1:])
        if not named and shapes[0] != shapes[1] and set(shapes) != {(), (1,)}:
            raise DataError(
                f"Each row of {name} has shape {shapes[0]}, but in unit {label!r} it has {shapes[1]}. Give all units "
                "the same columns, with time on axis 0."
            )
