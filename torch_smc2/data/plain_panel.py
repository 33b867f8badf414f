"""The saved form of a panel. Units that are laid out alike are joined, so that a file holds few tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, cast

import torch

from torch_smc2.data.plain import PlainData
from torch_smc2.data.series import Data
from torch_smc2.data.units import Label


class PlainGroup(TypedDict):
    """Units whose data differ only in their rows: their positions in the panel, their lengths, and all their rows."""

    positions: list[int]
    lengths: list[int]
    rows: PlainData


class PlainPanel(TypedDict):
    units: list[Label]
    groups: list[PlainGroup]


@torch.inference_mode(False)
def pack_series(series: Sequence[Data]) -> list[PlainGroup]:
    """Join the units' plain forms."""
    groups: dict[Any, dict[int, PlainData]] = {}
    for position, data in enumerate(series):
        plain = data.to_plain()
        groups.setdefault(_layout(plain), {})[position] = plain
    return [
        PlainGroup(
            positions=list(members),
            lengths=[len(plain["y"]) for plain in members.values()],
            rows=cast(PlainData, _join(list(members.values()))),
        )
        for members in groups.values()
    ]


def unpack_series(groups: Sequence[PlainGroup]) -> list[Data]:
    """Split what `pack_series` joined."""
    series = {}
    for group in groups:
        whole, stop = Data.from_plain(group["rows"]), 0
        for position, length in zip(group["positions"], group["lengths"]):
            data = whole._rows(slice(stop, stop := stop + length))
            timeline = replace(data.timeline, origin=whole.timeline.origin, first_row=whole.timeline.first_row)
            series[position] = replace(data, timeline=timeline)
    return [series[position] for position in range(len(series))]


# The keys that hold a value for each row, and those that hold labels which do.
_ROWS, _LABELS = ("y", "covariates", "values"), ("times", "numbers")


def _layout(plain: Mapping[str, Any]) -> tuple[Any, ...]:
    """Everything in a plain form but its rows."""

    def describe(key: str, value: Any) -> Any:
        if value is not None and key in _ROWS:
            return (value.dtype, value.shape[1:]) if isinstance(value, torch.Tensor) else "text"
        if value is not None and key == "origin":
            return _layout(value), value["values"].item()
        return _layout(value) if isinstance(value, dict) else tuple(value) if isinstance(value, list) else value

    return tuple(describe(key, value) for key, value in plain.items())


def _join(plains: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    joined = dict(plains[0])
    for key, value in joined.items():
        parts = [plain[key] for plain in plains]
        if value is not None and key in _LABELS:
            joined[key] = _join(parts)
        elif value is not None and key in _ROWS:
            joined[key] = torch.cat(parts) if isinstance(value, torch.Tensor) else [text for p in parts for text in p]
    return joined
