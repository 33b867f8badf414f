"""When the rows of a series are: their labels, the time that a model reads, and how both go on."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torch_smc2.data.times import Times
from torch_smc2.errors import DataError


class Remark(NamedTuple):
    """A doubt about the rows before `stop` that only reading them could raise, since its cause is not kept."""

    kind: str
    message: str
    stop: int


# Kinds of remark.
UNREAD_DATES = "unread_dates"  # Text looks like dates, but could not be read.
SEVERAL_DATES = "several_dates"  # The time was taken from one of several columns.
COVARIATE_INDEX = "covariate_index"  # The covariates' index speaks against pairing their rows with y's.
MIXED_UNITS = "mixed_units"  # A unit of a panel is timed otherwise than the first.


@dataclass(frozen=True, eq=False)
class Timeline:
    """The labels and times of some rows. Only its `Data` knows how many those are.

    Attributes:
        labels: Dates, with NaT for rows that came without one, or else the numbers or text of an index.
        numbers: The rows' times where those are numbers, with NaN for rows that came without one.
        given: Whether the numbers were passed as times, rather than found in a named index.
        origin: The date that days count from, if it is not the first row's.
        first_row: The first row's number in the whole fit.
        remarks: What reading the rows found doubtful. They are not saved.
    """

    labels: Times | None = None
    numbers: Times | None = None
    given: bool = False
    origin: Times | None = None
    first_row: int = 0
    remarks: tuple[Remark, ...] = ()

    @property
    def dates(self) -> Times | None:
        return self.labels if self.labels is not None and self.labels.are_dates else None

    @property
    def whole_labels(self) -> Times | None:
        """The labels, if every row has one."""
        return None if self.dates is not None and self.dates.missing.any() else self.labels

    @property
    def real_times(self) -> Times | None:
        """What the clock is made from, unless it counts rows."""
        return self.dates if self.numbers is None else self.numbers

    def clock(self, length: int) -> np.ndarray:
        """Each row's time in float64. Raises a `DataError` if it cannot be trusted."""
        times = self.real_times
        for kind, message, _ in self.remarks:
            if kind == MIXED_UNITS or (kind == UNREAD_DATES and times is None):
                raise DataError(f"The model reads the time. {message}")
        if times is None or not length:
            return np.arange(self.first_row, self.first_row + length, dtype=np.float64)
        if (missing := times.missing).any():
            raise DataError(self._explain_missing(times, int(missing.argmax()), int(missing.argmin())))
        if (t := times.first_not_rising()) is not None:
            raise DataError(
                f"The model reads the time, so the times must rise. But {_source(times)} has {times.label(t)} at "
                f"y[{t}], after {times.label(t - 1)}. Sort the rows and drop repeated ones, or pass times= if those "
                "are not the times."
            )
        if times.are_dates:
            return times.days_since(times if self.origin is None else self.origin)
        if (infinite := np.isinf(times.values)).any():
            raise DataError(f"The model reads the time, but {_source(times)} is infinite at y[{infinite.argmax()}].")
        return times.values.astype(np.float64)

    def index(self, length: int) -> Any:
        """The rows' labels as a pandas index: numeric times, else dates or other labels, else row numbers."""
        import pandas as pd

        if self.numbers is not None and not self.numbers.missing.any():
            return self.numbers.to_index()
        labels = self.whole_labels
        return pd.RangeIndex(self.first_row, self.first_row + length) if labels is None else labels.to_index()

    def rows(self, start: int, stop: int) -> "Timeline":
        """That of the rows from `start` up to `stop`, which keep their times."""
        labels, numbers = (None if times is None else times[start:stop] for times in (self.labels, self.numbers))
        if labels is not None and labels.are_dates and labels.missing.all():
            labels = None
        if numbers is not None and numbers.missing.all():
            numbers = None
        remarks = tuple(mark._replace(stop=min(mark.stop, stop) - start) for mark in self.remarks if mark.stop > start)
        origin = self._first_date() if start else self.origin
        return Timeline(labels, numbers, self.given and numbers is not None, origin, self.first_row + start, remarks)

    def followed_by(self, later: "Timeline", lengths: tuple[int, int]) -> "Timeline":
        """That of these rows and then the `later` ones, whose dates and given times must come after."""
        if not lengths[1]:
            return self
        if not lengths[0]:
            return replace(later, origin=self.origin or later.origin, first_row=self.first_row)
        numbers = None
        if (like := self.numbers or later.numbers) is not None:
            ours, theirs = self.numbers or like.blank(lengths[0]), later.numbers or like.blank(lengths[1])
            if self.given and later.given:
                _check_after(ours, theirs)
            numbers = ours.followed_by(theirs)
        remarks = tuple(mark._replace(stop=mark.stop + lengths[0]) for mark in later.remarks)
        labels = _join_labels(self.labels, later.labels, lengths)
        given = self.given or later.given
        return Timeline(labels, numbers, given, self.origin, self.first_row, self.remarks + remarks)

    def same_as(self, other: "Timeline") -> bool:
        """Whether the labels and numbers are the same where both have them. Given times must be there in both."""
        if self.numbers is not None and other.numbers is not None:
            if not self.numbers.same_as(other.numbers):
                return False
        elif self.given or other.given:
            return False
        ours, theirs = self.whole_labels, other.whole_labels
        if ours is None or theirs is None:
            return True
        # An unnamed index of numbers says nothing against dates.
        unnamed = any(times.kind == "number" and times.name is None for times in (ours, theirs))
        return (unnamed and ours.are_dates != theirs.are_dates) or ours.same_as(theirs)

    def future(self, length: int, steps: int, times: Times | None, known: Times | None, reads_time: bool) -> "Timeline":
        """That of the next `steps` rows: from `times`, else the labels `known` to the covariates, else the spacing."""
        labels, numbers = self._ahead_by_covariates(known, reads_time)
        if times is not None and times.are_dates:
            labels, numbers = self._as_later_dates(times, "The times of the forecast", "Pass later times"), None
        elif times is not None:
            numbers = times
            if self.numbers is not None and self.numbers.first_not_rising() is None:
                _check_after(self.numbers, times, "The times of the forecast", "Pass later times")

        fitted, is_known = self.whole_labels, True
        if labels is None and fitted is not None and fitted.kind != "text" and length:
            labels, even = fitted.continued(steps)
            is_known = even or self.numbers is not None or not fitted.are_dates
        if numbers is None and times is None and self.numbers is not None and not self.numbers.missing.any():
            numbers, is_known = self.numbers.continued(steps)
        given = numbers is not None and (self.given or times is not None)
        ahead = Timeline(labels, numbers, given, self._first_date(), self.first_row + length)
        if reads_time:
            self.followed_by(ahead, (length, steps)).clock(length + steps)
            if not is_known:
                raise DataError(
                    "The model reads the time, and the rows that were fitted are not evenly spaced, so the times of "
                    f"the forecast are not known. Pass times=, with one for each of the {steps} steps."
                )
        return ahead

    def _ahead_by_covariates(self, known: Times | None, reads_time: bool) -> tuple[Times | None, Times | None]:
        """The dates and the numbers that a forecast takes from the labels of its covariates."""
        subject = "The covariates of the forecast"
        cure = "Pass those of the steps to come, or to use these values again, pass them without their dates or index"
        if known is None:
            return None, None
        if known.are_dates:
            if self.dates is None:
                return None if reads_time else known, None  # A clock that is not made from dates goes on without.
            return self._as_later_dates(known, subject, cure), None
        numbers, fitted = known.as_numbers(), self.numbers
        if numbers is None or fitted is None or numbers.name != fitted.name or fitted.first_not_rising() is not None:
            return None, None
        _check_after(fitted, numbers, subject, cure)
        numbers.check_rising("covariates")
        return None, numbers

    def _as_later_dates(self, dates: Times, subject: str, cure: str) -> Times:
        """`dates` in the form of these rows' dates, after which they must come."""
        if self.dates is None:
            return dates
        pair = self.dates.comparable(dates.cast_like(self.dates))
        if pair is None:
            raise DataError(f"{subject} are {dates.describe()}, but the fit has {self.dates.describe()}. Pass those.")
        _check_after(*pair, subject, cure)
        if (t := pair[1].first_not_rising()) is not None:
            raise DataError(f"{subject} have two rows in the period {pair[1].label(t)}. Pass one for each period.")
        return replace(pair[1], name=self.dates.name)

    def _first_date(self) -> Times | None:
        if self.origin is not None or self.dates is None or not len(self.dates) or self.dates.missing[0]:
            return self.origin
        return self.dates[:1]

    def _explain_missing(self, times: Times, without: int, having: int) -> str:
        if times.missing.all():
            return f"The model reads the time, but {_source(times)} is missing. Fill it in, or pass times=."
        dated = self.dates is not None and not self.dates.missing[without]
        fault = f"has only a date, {self.dates.label(without)}" if self.dates is not None and dated else "has none"
        return (
            f"The model reads the time. y[{having}] has the time {times.label(having)}, from {_source(times)}, but "
            f"y[{without}] {fault}. Time all rows in one way: by dates, by numbers in times= or a named index, or not "
            "at all."
        )


def _source(times: Times) -> str:
    if times.name is not None:
        return repr(times.name)
    return "the dates" if times.are_dates else "times="


def _join_labels(earlier: Times | None, later: Times | None, lengths: tuple[int, int]) -> Times | None:
    """The labels of two runs of rows put together.

    Rows without a date that stand next to dated ones get NaT, so the dates that follow are still checked. Other labels
    are kept only if the second run carries on from the first.
    """
    if earlier is not None and earlier.are_dates:
        return _join_dates(earlier, later if later is not None and later.are_dates else earlier.blank(lengths[1]))
    if later is not None and later.are_dates:
        return _join_dates(later.blank(lengths[0]), later)
    if earlier is None or later is None or earlier.kind != later.kind:
        return None
    first = later.values[0]
    restarts = first <= earlier.values[-1] if earlier.kind == "number" else first in earlier.values
    return None if restarts else earlier.followed_by(later)


def _join_dates(earlier: Times, later: Times) -> Times:
    pair = earlier.comparable(later)
    if pair is None:
        raise DataError(
            f"The new rows are labelled with {later.describe()}, but the earlier ones with {earlier.describe()}. "
            "Give the new rows the same kind of index."
        )
    _check_after(*pair)
    if later.kind != earlier.kind and not later.missing.any():
        pair[1].check_rising("y")  # Several dates may have fallen into one period.
    return pair[0].followed_by(pair[1])


def _check_after(earlier: Times, later: Times, subject: str = "The new rows", cure: str | None = None) -> None:
    """Refuse `later` unless it starts after every one of `earlier`. Missing labels are passed over."""
    earlier, later = earlier[~earlier.missing], later[~later.missing]
    if len(earlier) and len(later) and later.values[0] <= earlier.values[last := int(earlier.values.argmax())]:
        after = "that date" if later.are_dates else "those times"
        raise DataError(
            f"{subject} start at {later.label(0)}, but the data so far already reach {earlier.label(last)}. "
            f"{cure or f'Pass only the rows after {after}, so that none is counted twice'}."
        )
