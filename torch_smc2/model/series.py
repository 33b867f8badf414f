"""The data of a fit as the rows that a model is told about."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_smc2.data import Data, Panel
from torch_smc2.errors import DataError
from torch_smc2.model.layout import Layout
from torch_smc2.model.step import Row, Step
from torch_smc2.model.timing import MAX_SUBSTEPS, Timing

FIELDS = (
    *("presence", "num_substeps", "t", "y", "observed", "previous_y", "previous_observed"),
    *("covariates", "time", "dt", "substep_dt"),
)
"""All that a row can hold. `presence` is 0 where it is not scored, 1 where wholly and 2 where partly."""


def parts_of(data: Data | Panel) -> Sequence[Data]:
    """The series of a panel, or the one series."""
    return data._series if isinstance(data, Panel) else [data]


class Series:
    """One series, or those of a panel joined end to end, on a fit's device and in its dtype, with no NaN.

    Each field has the rows on axis 0, and is computed when it is first read. So a model that reads no time does not
    mind what the labels of the rows say.

    Attributes:
        units: The labels of a panel's series, else `None`.
        offsets: Where each series begins, and then the number of rows.
        raw_y: On the host, `(rows, columns)` with NaN where missing.
        present: On the host, whether anything is scored at each row.
        has_partial_gaps: Whether some row is scored only in part.
        depth: How many units run side by side: see `Stack`.
    """

    depth = 1

    def __init__(self, data: Data | Panel, observation: Layout, timing: Timing, device: torch.device) -> None:
        self.data, self.observation, self.timing = data, observation, timing
        self.parts = parts = parts_of(data)
        self.units = data.units if isinstance(data, Panel) else None
        self.dtype, self.device = observation.dtype, device
        self.offsets = np.cumsum([0, *map(len, parts)])
        self._t = np.arange(len(self)) - np.repeat(self.offsets[:-1], np.diff(self.offsets))
        self.raw_y = np.concatenate([part.y.numpy() for part in parts]).reshape(len(self), observation.size)
        self._observed = ~np.isnan(self.raw_y)
        self.present = self._observed.any(-1) & ((self._t > 0) | (not timing.condition_on_first))
        self._partial = self.present & ~self._observed.all(-1)
        self.has_partial_gaps = bool(self._partial.any())
        self._fields: dict[str, Tensor | None] = {}

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def __getitem__(self, field: str) -> Tensor:
        """One of `FIELDS`, for all rows."""
        values = self.get(field)
        assert values is not None
        return values

    def get(self, field: str) -> Tensor | None:
        """One of `FIELDS`, or "mask": `observed`, where some row needs it. `None` for what the series lacks."""
        if field not in self._fields:
            values = self._compute(field)
            if values is not None:
                dtype = self.dtype if values.dtype.kind == "f" else None
                with torch.inference_mode(False):
                    self._fields[field] = torch.from_numpy(values).to(self.device, dtype, copy=True)
        return self._fields.setdefault(field, None)

    def over(self, rows: slice | Tensor) -> tuple[Tensor, Step]:
        """The packed observations and the step at `rows`, with batch shape `(1, number of rows)`."""

        def fetch(field: str) -> Tensor | None:
            if field == "substep":
                return self["y"].new_zeros(1, 1)
            return None if (values := self.get(field)) is None else values[rows][None]

        step = Step._of(Row(fetch), self.observation.split, self.parts[0].covariate_columns)
        return self["y"][rows][None], step

    def at(self, row: int) -> tuple[Tensor, Step]:
        return self.over(slice(row, row + 1))

    @property
    def joined(self) -> "Series":
        """All the rows that a batch of filters reads, end to end."""
        return self

    def for_filters(self, count: int, rows: Tensor | None = None) -> "Series":
        """The data that a batch of `count` filters sees, or its `rows`. Only in a `Stack` do they differ."""
        return self

    def by_filter(self, values: Tensor, rows: int | slice | Tensor) -> Tensor:
        """Take `rows` of something with an entry for each joined row, with a leading axis for the filters."""
        return values[rows][None]

    def place(self, where: int | np.ndarray) -> str:
        """Name a row, or the first entry that a mask like `raw_y` marks, for a message."""
        row, *column = np.argwhere(where)[0].tolist() if isinstance(where, np.ndarray) else [int(where)]
        index = int(np.searchsorted(self.offsets, row, "right")) - 1
        component = np.unravel_index(column[0], self.observation.shape) if column else None
        place = self.parts[index].place(self._t[row], component and list(map(int, component)))
        return place if self.units is None else f"{place} of the unit {self.units[index]!r}"

    def tensors(self) -> list[Tensor]:
        """The fields that have been read so far."""
        return [values for values in self._fields.values() if values is not None]

    def part(self, index: int) -> "Series":
        """One of the joined series by itself. It runs the same programs as the whole."""
        part = Series(self.parts[index], self.observation, self.timing, self.device)
        part.has_partial_gaps = self.has_partial_gaps
        return part

    @cached_property
    def present_rows(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(self.present)).to(self.device)

    @cached_property
    def num_substeps(self) -> np.ndarray:
        """On the host, how many transitions lead to each row. Without `lead_time`, none lead to a first one.

        Raises:
            DataError: If a gap needs more than `MAX_SUBSTEPS`.
        """
        if not self.timing.has_substeps:
            return (self._t > 0).astype(np.int64)
        counts = self.timing.count_substeps(self._gaps)
        if counts.max(initial=0) > MAX_SUBSTEPS:
            row = int(counts.argmax())
            raise DataError(
                f"The time before {self.place(row)} is {self._gaps[row]:g}, which with max_dt="
                f"{self.timing.max_dt:g} takes {counts[row]:,.0f} sub-steps, and the limit is {MAX_SUBSTEPS:,}. Give "
                "the times and max_dt the same unit (dates count in days), or raise max_dt."
            )
        return counts.astype(np.int64)

    @cached_property
    def _time(self) -> np.ndarray:
        return np.concatenate([part.clock().numpy() for part in self.parts])

    @cached_property
    def _gaps(self) -> np.ndarray:
        """The time that passes before each row, `lead_time` included."""
        return np.where(self._t > 0, np.diff(self._time, prepend=0.0), self.timing.lead_time)

    def _compute(self, field: str) -> np.ndarray | None:
        shape, rows = (len(self), *self.observation.shape), np.arange(len(self))[:, None]
        match field:
            case "presence":
                return self.present.astype(np.int64) + self._partial
            case "num_substeps":
                return self.num_substeps
            case "t":
                return self._t
            case "y":
                # A value seen elsewhere in the column lies in the support, so it is the safest placeholder.
                first_seen = np.take_along_axis(self.raw_y, self._observed.argmax(0)[None], 0)
                return np.where(self._observed, self.raw_y, np.nan_to_num(first_seen, nan=1.0)).reshape(shape)
            case "observed":
                return self._observed.reshape(shape)
            case "mask":  # spares the densities of a complete series their masking
                return self._observed.reshape(shape) if self._partial.any() else None
            case "previous_y":
                last_seen = np.roll(np.maximum.accumulate(np.where(self._observed, rows, -1)), 1, 0)
                within = (last_seen >= rows - self._t[:, None]) & (last_seen < rows)
                return np.where(within, np.take_along_axis(self.raw_y, last_seen, 0), 0.0).reshape(shape)
            case "previous_observed":
                return (np.roll(self._observed, 1, 0) & (self._t > 0)[:, None]).reshape(shape)
            case "covariates":
                given = [part.covariates.numpy() for part in self.parts if part.covariates is not None]
                return np.concatenate(given) if given else None
            case "time":
                return self._time
            case "dt":
                return np.where(self._t > 0, self._gaps, 0.0)
            case "substep_dt":
                return self._gaps / np.maximum(self.num_substeps, 1)
        raise KeyError(field)
