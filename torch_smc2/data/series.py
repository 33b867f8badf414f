"""The checked data of one series.

Tensors are made outside inference mode, so that they can take part in a later gradient.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch

from torch_smc2.data.columns import (
    Columns,
    Header,
    match_columns,
    match_covariates,
    name_place,
    pick_columns,
    refuse_dict,
    refuse_row,
    refuse_set_aside,
    reshape_rows,
)
from torch_smc2.data.concerns import find_concerns
from torch_smc2.data.inputs import check_rows_agree, read_covariate_table, read_times, to_tensor
from torch_smc2.data.plain import PlainData, times_from_plain, times_to_plain
from torch_smc2.data.timeline import Timeline
from torch_smc2.data.times import Times

_BY_NAME = Header("frame", by_name=True)


@dataclass(frozen=True, eq=False)
class Data:
    """Observations and covariates, in float64 on the CPU. Nothing may write to its tensors, which slices share.

    Attributes:
        y: `(T, *event)`, NaN where missing.
        covariates: `(T, K, ...)`, finite.
        y_columns: The names of the columns of `y`, if it came with any.
        covariate_columns: The same for the covariates.
        y_dtype: The dtype that `y` came in, if it came as tensors.
        y_device: The same for its device.
        timeline: The rows' labels and times.
        y_header: The columns of `y` that were set aside, and how its columns are matched.
        covariate_header: The same for the covariates.
    """

    y: torch.Tensor
    covariates: torch.Tensor | None = None
    y_columns: Columns = None
    covariate_columns: Columns = None
    y_dtype: torch.dtype | None = None
    y_device: torch.device | None = None
    timeline: Timeline = field(default_factory=Timeline)
    y_header: Header = field(default_factory=Header)
    covariate_header: Header = field(default_factory=Header)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def times(self) -> Times | None:
        """The rows' labels, if every row has one."""
        return self.timeline.whole_labels

    @torch.inference_mode(False)
    def select(self, y_columns: Sequence[str] | None, covariate_columns: Sequence[str] | None) -> "Data":
        """Keep the named columns in that order, each input as `(T, K)`, and match later data by those names.

        None keeps all columns, for a model that reads them by position. No names for the covariates drops them.

        Raises:
            DataError: If a column that is kept is missing or cannot be used, or if a dict `y` is read by position.
        """
        data = self
        if y_columns is None:
            refuse_dict(self.y_header)
            refuse_set_aside(self.y_header)
        else:
            y = pick_columns("y", self.y, self.y_columns, self.y_header, y_columns)
            data = replace(data, y=y, y_columns=tuple(y_columns), y_header=_BY_NAME)
        if covariate_columns is None:
            refuse_set_aside(self.covariate_header)
            return data
        return data._with_covariates(covariate_columns)

    @torch.inference_mode(False)
    def with_event_shape(self, shape: Sequence[int]) -> "Data":
        """These data with `y` as `(T, *shape)`, where `shape` is that of one of the model's observations."""
        return replace(self, y=reshape_rows(self.y, self.y_columns, tuple(shape), "the model's observations have"))

    @torch.inference_mode(False)
    def aligned(self, later: "Data") -> "Data":
        """`later`, with the columns that these data have, in their order, and with its rows in their shape."""
        self._refuse_row("y", later)
        if self.y_header.by_name:
            y = pick_columns("y", later.y, later.y_columns, later.y_header, self.y_columns or ())
            y = y.reshape(len(y), *self.y.shape[1:])
        else:
            if self.y_header.form != "dict":
                refuse_dict(later.y_header)
            refuse_set_aside(later.y_header, self.y_header.set_aside)
            y = match_columns("y", later.y, later.y_columns, self.y_columns)
            y = reshape_rows(y, later.y_columns, tuple(self.y.shape[1:]), "the observations so far have")
        later = replace(later, y=y, y_columns=self.y_columns or later.y_columns, y_header=self.y_header)
        return self._with_matched_covariates(later)

    @torch.inference_mode(False)
    def extended(self, later: "Data") -> "Data":
        """These data followed by `later`, whose dates and given times must come after the last one here."""
        later = self.aligned(later)
        covariates = None
        if self.covariates is not None and later.covariates is not None:
            covariates = torch.cat([self.covariates, later.covariates])
        return replace(
            self,
            y=torch.cat([self.y, later.y]),
            covariates=covariates,
            y_columns=later.y_columns,
            covariate_columns=later.covariate_columns,
            timeline=self.timeline.followed_by(later.timeline, (len(self), len(later))),
        )

    @torch.inference_mode(False)
    def future(
        self, steps: int, covariates: Any = None, times: Any = None, *, reads_time: bool, reads_covariates: bool
    ) -> "Data":
        """The `steps` rows of a forecast, with nothing observed.

        Their labels come from `times`, else from the covariates' own, else they go on from these rows. Covariates
        that the fit has but the model does not read need not be given, and are then zeros.

        Raises:
            DataError: If covariates or times contradict the fit's, or the model reads some that are not known.
        """
        ahead = replace(self, y=self.y.new_full((steps, *self.y.shape[1:]), torch.nan), timeline=Timeline())
        known = None if covariates is None else read_covariate_table(covariates, steps)
        if known is not None:
            values = to_tensor(known.values)
            ahead = replace(ahead, covariates=values, covariate_columns=known.columns, covariate_header=known.header)
        elif self.covariates is not None:
            zeros = None if reads_covariates else self.covariates.new_zeros(steps, *self.covariates.shape[1:])
            ahead = replace(ahead, covariates=zeros, covariate_header=Header())
        ahead = self._with_matched_covariates(ahead)

        labels = None if known is None else known.times
        given = None if times is None else read_times(times, steps)
        if given is not None and given.are_dates and labels is not None:
            check_rows_agree(given, labels.cast_like(given), "times", "covariates")
        timeline = self.timeline.future(len(self), steps, given, labels, reads_time)
        return replace(ahead, timeline=replace(timeline, remarks=() if known is None or given else known.remarks))

    def head(self, n: int) -> "Data":
        """The first `n` rows."""
        return self._rows(slice(n))

    def tail(self, start: int) -> "Data":
        """The rows from `start` on, which keep their `clock` and `index`."""
        return self._rows(slice(start, None))

    @torch.inference_mode(False)
    def clock(self) -> torch.Tensor:
        """Each row's time, `(T,)` in float64: numbers as they are, dates in days since the first row, else the row.

        Raises:
            DataError: If the times do not rise, or only some rows have one, or they are not all of one sort.
        """
        return torch.from_numpy(self.timeline.clock(len(self)))

    def index(self) -> Any:
        """The rows' labels as a `pandas.Index`: numeric times, else dates or other labels, else row numbers."""
        return self.timeline.index(len(self))

    def concerns(self, start: int = 0, reads_time: bool = False) -> dict[str, str]:
        """A warning for each kind of doubt about the rows from `start` on, and their joint with the row before."""
        return find_concerns(self.timeline, start, reads_time)

    def same_as(self, other: "Data", *, reads_time: bool = False) -> bool:
        """Whether the values and gaps are the same, and the labels and column names too where both have them.

        With `reads_time`, rows that have real times also differ from rows that have none.
        """
        if reads_time and (self.timeline.real_times is None) != (other.timeline.real_times is None):
            return False
        names = (self.y_columns, other.y_columns), (self.covariate_columns, other.covariate_columns)
        headers = (self.y_header, other.y_header), (self.covariate_header, other.covariate_header)
        return (
            all(ours is None or theirs is None or ours == theirs for ours, theirs in names)
            and all(ours.set_aside.keys() == theirs.set_aside.keys() for ours, theirs in headers)
            and _same_values(self.y, other.y)
            and _same_values(self.covariates, other.covariates)
            and self.timeline.same_as(other.timeline)
        )

    def place(self, t: int, component: int | Sequence[int] | None = None) -> str:
        """Name an observation for a message, such as "y[3] (2024-01-04, column 'flow')"."""
        within = () if component is None else np.atleast_1d(component).tolist()
        return name_place("y", (int(t), *within), self.times, self.y_columns)

    @torch.inference_mode(False)
    def to_plain(self) -> PlainData:
        """Tensors and plain Python values only. Columns that were set aside are not kept."""
        timeline = self.timeline
        return PlainData(
            y=_copy(self.y),
            covariates=None if self.covariates is None else _copy(self.covariates),
            times=None if timeline.labels is None else times_to_plain(timeline.labels),
            y_columns=None if self.y_columns is None else list(self.y_columns),
            covariate_columns=None if self.covariate_columns is None else list(self.covariate_columns),
            y_dtype=None if self.y_dtype is None else str(self.y_dtype).removeprefix("torch."),
            y_device=None if self.y_device is None else str(self.y_device),
            y_by_name=self.y_header.by_name,
            covariates_by_name=self.covariate_header.by_name,
            numbers=None if timeline.numbers is None else times_to_plain(timeline.numbers),
            numbers_given=timeline.given,
            origin=None if timeline.origin is None else times_to_plain(timeline.origin),
            first_row=timeline.first_row,
        )

    @classmethod
    @torch.inference_mode(False)
    def from_plain(cls, saved: Mapping[str, Any]) -> "Data":
        """Read what `to_plain` wrote."""
        plain = cast(PlainData, saved)
        labels, numbers, origin = (
            None if times is None else times_from_plain(times)
            for times in (plain["times"], plain["numbers"], plain["origin"])
        )
        return cls(
            y=_copy(plain["y"]),
            covariates=None if plain["covariates"] is None else _copy(plain["covariates"]),
            y_columns=None if plain["y_columns"] is None else tuple(plain["y_columns"]),
            covariate_columns=None if plain["covariate_columns"] is None else tuple(plain["covariate_columns"]),
            y_dtype=None if plain["y_dtype"] is None else getattr(torch, plain["y_dtype"]),
            y_device=None if plain["y_device"] is None else torch.device(plain["y_device"]),
            timeline=Timeline(labels, numbers, plain["numbers_given"], origin, plain["first_row"]),
            y_header=_BY_NAME if plain["y_by_name"] else Header(),
            covariate_header=_BY_NAME if plain["covariates_by_name"] else Header(),
        )

    def _with_covariates(self, wanted: Sequence[str]) -> "Data":
        """These data with only the `wanted` covariates."""
        if not wanted:
            return replace(self, covariates=None, covariate_columns=None, covariate_header=_BY_NAME)
        values = pick_columns("covariates", self.covariates, self.covariate_columns, self.covariate_header, wanted)
        return replace(self, covariates=values, covariate_columns=tuple(wanted), covariate_header=_BY_NAME)

    def _with_matched_covariates(self, later: "Data") -> "Data":
        """`later`, with its covariates laid out as these are."""
        self._refuse_row("covariates", later)
        if self.covariate_header.by_name:
            return later._with_covariates(self.covariate_columns or ())
        refuse_set_aside(later.covariate_header, self.covariate_header.set_aside)
        values = match_covariates(later.covariates, later.covariate_columns, self.covariates, self.covariate_columns)
        columns = self.covariate_columns or later.covariate_columns
        return replace(later, covariates=values, covariate_columns=columns, covariate_header=self.covariate_header)

    def _refuse_row(self, name: str, later: "Data") -> None:
        """Refuse `later` if its `y` or its covariates, as `name` says, are a row of a frame."""
        ours, header, columns, wanted = self.y_header, later.y_header, later.y_columns, self.y_columns
        if name != "y":
            ours, header = self.covariate_header, later.covariate_header
            columns, wanted = later.covariate_columns, self.covariate_columns
        if not header.row_labels or header is ours:
            return
        labels, names = self.timeline.labels, {*(self.y_columns or ()), *(self.covariate_columns or ())}
        has_text = bool(ours.row_labels) or (labels is not None and labels.kind == "text")
        loses_dates = self.timeline.dates is not None and later.timeline.dates is None
        refuse_row(name, header, columns, wanted, names, has_text=has_text, loses_dates=loses_dates)

    @torch.inference_mode(False)
    def _rows(self, rows: slice) -> "Data":
        start, stop, _ = rows.indices(len(self))
        covariates = None if self.covariates is None else self.covariates[rows]
        return replace(self, y=self.y[rows], covariates=covariates, timeline=self.timeline.rows(start, stop))


def _same_values(ours: torch.Tensor | None, theirs: torch.Tensor | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return np.array_equal(ours.numpy(), theirs.numpy(), equal_nan=True)


def _copy(values: torch.Tensor) -> torch.Tensor:
    """A slice would take its whole storage into the file, rows that were cut off included."""
    return values.detach().to("cpu", torch.float64, copy=True, memory_format=torch.contiguous_format)
