"""The dates or other labels of the rows, as a pandas index.

pandas is imported only where there are labels, so that tensors and arrays do not wait for it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from torch_smc2.data.spacing import continue_index
from torch_smc2.data.text import is_number, parse_dates
from torch_smc2.errors import DataError

Kind = Literal["datetime", "timedelta", "period", "number", "text"]

_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


@dataclass(frozen=True, eq=False)
class Times:
    """One label for each row.

    Attributes:
        kind: The first three kinds are dates, which must rise.
        index: A pandas index of that kind, which nobody else holds.
        name: The name of the index or column that the labels came from.
        frequency: The frequency that the index declared. Later rows need not keep to it.
        whole_days: Whether they came as `datetime.date`, and go back as such.
        from_text: Whether they are dates that came as text, which may as well mean periods or local times.
    """

    kind: Kind
    index: Any
    name: str | None = None
    frequency: str | None = None
    whole_days: bool = False
    from_text: bool = False

    @classmethod
    def from_index(cls, index: Any, name: Any = None, *, digits: bool = True) -> "Times":
        """Sort a pandas index into one of the kinds. `digits` says whether the text "2024" is a date."""
        import pandas as pd

        name = None if name is None else str(name)
        if isinstance(index, pd.CategoricalIndex):
            index = pd.Index(index.tolist(), tupleize_cols=False)
        inferred = pd.api.types.infer_dtype(index)
        if inferred in ("date", "datetime", "datetime64"):
            if isinstance(index, pd.DatetimeIndex):
                return cls("datetime", index.copy(deep=True), name, index.freqstr)
            # pandas also says "date" where only some have a time of day, which must not be cut off.
            if not any(hasattr(day, "hour") and day is not pd.NaT for day in index):
                days = np.array([None if pd.isna(day) else day for day in index], dtype="datetime64[D]")
                return cls("datetime", pd.DatetimeIndex(days), name, whole_days=True)
            zoned = any(getattr(stamp, "tzinfo", None) for stamp in index)
            return cls("datetime", pd.DatetimeIndex(pd.to_datetime(index, utc=zoned)), name)
        if inferred in ("timedelta", "timedelta64"):
            index = pd.TimedeltaIndex(index, copy=True)
            return cls("timedelta", index, name, index.freqstr)
        if inferred == "period":
            return cls("period", pd.PeriodIndex(index, copy=True), name)
        if inferred == "integer" and not index.hasnans and np.asarray(index).max(initial=0) < 2**63:
            return cls("number", pd.Index(np.array(index, dtype=np.int64), copy=False), name)
        if inferred in ("floating", "mixed-integer-float") or (inferred == "integer" and index.hasnans):
            return cls("number", pd.Index(index.to_numpy(dtype=np.float64, na_value=np.nan), copy=True), name)
        labels = index.tolist()
        if inferred == "string" and (parsed := parse_dates(labels, digits=digits)) is not None:
            return cls("datetime", parsed[0], name, parsed[1], from_text=True)
        return cls("text", pd.Index([str(label) for label in labels], dtype=object), name)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice | np.ndarray) -> "Times":
        return Times(self.kind, self.index[rows], self.name, self.frequency, self.whole_days, self.from_text)

    @property
    def are_dates(self) -> bool:
        return self.kind in ("datetime", "timedelta", "period")

    @property
    def values(self) -> np.ndarray:
        """The labels in an array that sorts as they do: for dates, int64 counts of their unit."""
        return self.index.asi8 if self.are_dates else np.asarray(self.index)

    @property
    def missing(self) -> np.ndarray:
        return self.index.isna()

    def label(self, t: int) -> str:
        """Row `t`'s label as a message shows it."""
        value = self.index[t]
        if self.kind == "datetime" and self.index.tz is None:
            return str(np.datetime_as_string(value.to_datetime64(), unit="auto")).replace("T", " ")
        return str(value).removeprefix("0 days ") if self.kind == "timedelta" else str(value)

    def describe(self) -> str:
        """What sort of labels these are, for messages."""
        if self.kind == "datetime":
            return f"dates ({f'time zone {self.index.tz}' if self.index.tz else 'no time zone'})"
        if self.kind == "period":
            return f"periods of {self.index.freqstr}"
        return {"timedelta": "durations", "number": "numbers", "text": "text"}[self.kind]

    def first_not_rising(self, start: int = 1) -> int | None:
        """The first row from `start` on whose label is not above the one before."""
        start, values = max(start, 1), self.values
        falls = values[start:] <= values[start - 1 : -1]
        return start + int(falls.argmax()) if falls.any() else None

    def check_rising(self, name: str, other_cure: str = "") -> None:
        """Refuse dates or numbers that are missing, repeated or out of order."""
        noun = "time" if self.kind == "number" else "date"
        if (missing := self.missing).any():
            raise DataError(
                f"The {noun} of {name}[{missing.argmax()}] is missing. Give that row a {noun}, or drop it.{other_cure}"
            )
        if (t := self.first_not_rising()) is not None:
            cure = "Merge or drop the duplicate rows" if self.values[t] == self.values[t - 1] else "Sort the rows"
            subject, verb = ("The times", "is") if name == "times" else (f"The {noun}s of {name}", "is dated")
            raise DataError(
                f"{subject} must rise, but {name}[{t}] {verb} {self.label(t)} and the row before it "
                f"{self.label(t - 1)}. {cure}.{other_cure}"
            )

    def as_numbers(self) -> "Times | None":
        """These labels if they are a named index of numbers, also where the numbers are text."""
        if self.name is None or self.are_dates:
            return None
        if self.kind == "number":
            return self
        if not all(map(is_number, self.values)):
            return None
        import pandas as pd

        return Times.from_index(pd.to_numeric(self.index, errors="coerce"), self.name)

    def days_since(self, origin: "Times") -> np.ndarray:
        """The days that have elapsed at each date since the first date of `origin`. Periods count from their start."""
        (days, rest), (first_day, first_rest) = self._days(), origin._days()
        carry, rest = np.divmod(rest - first_rest[0], _TICKS_PER_DAY["ns"])
        return (days - first_day[0] + carry) + rest / _TICKS_PER_DAY["ns"]

    def cast_like(self, other: "Times") -> "Times":
        """Dates or periods in the form that `other` has, by the local clock and the start of each period."""
        if self._sort == other._sort or not {self.kind, other.kind} <= {"datetime", "period"}:
            return self
        index = self.index.to_timestamp() if self.kind == "period" else self.index
        if other.kind == "period":
            index = index.tz_localize(None).to_period(other.index.freq)
        else:
            summer = np.ones(len(index), dtype=bool)
            index = index.tz_localize(other.index.tz, ambiguous=summer, nonexistent="shift_forward")
        return Times(other.kind, index, self.name)

    def comparable(self, other: "Times") -> tuple["Times", "Times"] | None:
        """Both in one unit and in the time zone of these, or None where their values cannot be compared."""
        if self._sort != other._sort and (self.from_text or other.from_text):
            other = other.cast_like(self)
        if self._sort != other._sort:
            return None
        if self.kind not in ("datetime", "timedelta") or self.index.dtype == other.index.dtype:
            return self, other
        theirs = other.index.tz_convert(self.index.tz) if getattr(self.index, "tz", None) else other.index
        for unit in self.index.unit, theirs.unit:
            with suppress(ValueError, OverflowError):  # It would round or overflow.
                ours = replace(self, index=_in_unit(self.index, unit))
                return ours, replace(other, index=_in_unit(theirs, unit))
        return None

    def same_as(self, other: "Times") -> bool:
        pair = self.comparable(other)
        return pair is not None and np.array_equal(pair[0].values, pair[1].values, equal_nan=self.kind == "number")

    def followed_by(self, later: "Times") -> "Times":
        """These labels and then `later`, which are comparable as they stand."""
        return replace(self, index=self.index.append(later.index), whole_days=self.whole_days and later.whole_days)

    def blank(self, length: int) -> "Times":
        """`length` missing dates or numbers, of the sort of these."""
        import pandas as pd

        return replace(self, index=pd.Index([np.nan] * length, dtype=self.index.dtype if self.are_dates else float))

    def to_index(self) -> Any:
        """A pandas index like the one that the labels came from."""
        import pandas as pd

        if self.whole_days:
            return pd.Index(self.index.date, name=self.name)
        if self.kind == "text":
            return pd.Index(self.index.tolist(), name=self.name)
        return self.declared_index().copy(deep=True).rename(self.name)

    def declared_index(self) -> Any:
        """The index, with the declared frequency if every row keeps to it and otherwise with none."""
        if self.kind not in ("datetime", "timedelta"):
            return self.index
        with suppress(ValueError):  # An update may have skipped a date, and custom calendars have no name.
            return type(self.index)(self.index, freq=self.frequency)
        return type(self.index)(self.index, freq=None)

    def continued(self, steps: int) -> tuple["Times", bool]:
        """The dates or numbers of the next `steps` rows, and whether these are evenly spaced and so tell them."""
        index, even = continue_index(self.declared_index(), steps)
        return replace(self, index=index), even

    def future(self, steps: int) -> Any:
        """Labels for the next `steps` rows, in the form of `to_index`. Text gives way to row numbers."""
        import pandas as pd

        if self.kind == "text":
            return pd.RangeIndex(len(self), len(self) + steps)
        return self.continued(steps)[0].to_index()

    @property
    def _sort(self) -> tuple[Kind, Any]:
        """What two runs of labels must share to be compared."""
        return self.kind, self.index.freq if self.kind == "period" else getattr(self.index, "tz", None) is None

    def _days(self) -> tuple[np.ndarray, np.ndarray]:
        """Whole days since 1970, and the rest in nanoseconds. Apart, neither can overflow or round."""
        if self.kind == "period":
            ticks, per_day = self.index.asfreq("us", how="start").asi8, _TICKS_PER_DAY["us"]
        else:
            ticks, per_day = self.index.asi8, _TICKS_PER_DAY[self.index.unit]
        days, rest = np.divmod(ticks, per_day)
        return days, rest * (_TICKS_PER_DAY["ns"] // per_day)


def _in_unit(index: Any, unit: str) -> Any:
    return type(index)(index.array.as_unit(unit, round_ok=False))
