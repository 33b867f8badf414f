"""The saved form of the data: tensors and plain Python values only. Checkpoints hold it, so it must stay readable."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import Any, TypedDict, cast

import numpy as np
import torch

from torch_smc2.data.times import Kind, Times


class PlainTimes(TypedDict):
    """The labels of the rows.

    Attributes:
        values: Text as a list, and numbers as a tensor. Dates are int64 counts of `unit` since 1970, in UTC where
            there is a `zone`, with the least int64 for a row without one.
        unit: A NumPy time unit, or the frequency of periods.
        zone: A time zone's name, or an offset such as "+05:30".
    """

    kind: Kind
    values: torch.Tensor | list[str]
    name: str | None
    unit: str | None
    zone: str | None
    frequency: str | None
    from_text: bool


class PlainData(TypedDict):
    """A `Data`, whose attributes and whose `Timeline`'s explain the keys. Format 1 ends at `y_device`."""

    y: torch.Tensor
    covariates: torch.Tensor | None
    times: PlainTimes | None
    y_columns: list[str] | None
    covariate_columns: list[str] | None
    y_dtype: str | None
    y_device: str | None
    y_by_name: bool
    covariates_by_name: bool
    numbers: PlainTimes | None
    numbers_given: bool
    origin: PlainTimes | None
    first_row: int


def upgrade_plain(old: Mapping[str, Any]) -> PlainData:
    """Turn data saved in format 1 into today's form. Text labels become dates where reading them anew would."""
    times = None if old["times"] is None else times_from_plain(cast(PlainTimes, {**old["times"], "from_text": False}))
    if times is not None and times.kind == "text":
        reread = Times.from_index(times.index, times.name)
        times = reread if reread.are_dates and not reread.missing.any() else times
    return PlainData(
        y=old["y"],
        covariates=old["covariates"],
        times=None if times is None else times_to_plain(times),
        y_columns=old["y_columns"],
        covariate_columns=old["covariate_columns"],
        y_dtype=old["y_dtype"],
        y_device=old["y_device"],
        y_by_name=False,
        covariates_by_name=False,
        numbers=None if times is None or (numbers := times.as_numbers()) is None else times_to_plain(numbers),
        numbers_given=False,
        origin=None,
        first_row=0,
    )


def times_to_plain(times: Times) -> PlainTimes:
    values = times.values
    unit = times.index.freqstr if times.kind == "period" else getattr(times.index, "unit", None)
    if times.whole_days:
        values, unit = times.index.to_numpy().astype("datetime64[D]").view(np.int64), "D"
    return PlainTimes(
        kind=times.kind,
        values=values.tolist() if times.kind == "text" else torch.from_numpy(values.copy()),
        name=times.name,
        unit=unit,
        zone=_zone_name(getattr(times.index, "tz", None)),
        frequency=times.frequency,
        from_text=times.from_text,
    )


def times_from_plain(plain: PlainTimes) -> Times:
    import pandas as pd

    kind, saved, unit = plain["kind"], plain["values"], plain["unit"]
    values = np.array(saved, dtype=object) if isinstance(saved, list) else saved.numpy(force=True).copy()
    if kind == "period":
        index = pd.PeriodIndex.from_ordinals(values, freq=unit)
    elif kind in ("datetime", "timedelta"):
        index = pd.Index(values.view(f"{kind}64[{unit}]"))
    else:
        index = pd.Index(values, dtype=values.dtype)
    if plain["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(plain["zone"])
    whole_days = kind == "datetime" and unit == "D"
    return Times(kind, index, plain["name"], plain["frequency"], whole_days, plain["from_text"])


def _zone_name(zone: tzinfo | None) -> str | None:
    """A name that pandas can read back. A zone without one becomes UTC, which keeps the instants."""
    if zone is None:
        return None
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(key)
    if path := getattr(zone, "_filename", None):  # dateutil
        _, found, key = path.rpartition("zoneinfo/")
        if found:
            return str(key)
    if offset := zone.utcoffset(None):
        minutes = round(offset.total_seconds() / 60)
        return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return "UTC"
