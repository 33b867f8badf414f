"""Find the regular spacing of a pandas index of dates or numbers: where it has holes, and how it goes on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_DAY, _HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")
_WEEKDAYS = np.arange(7) < 5
# Gaps within this share of the typical one are regular, which covers unequal months and a change of the clocks.
_REGULAR = 0.2
# A gap of this many typical ones has lost a row.
_HOLE = 1.6
# Rows are regular if at least this share of their gaps is, and at most this share is neither regular nor a hole.
_MIN_REGULAR_SHARE, _MAX_ODD_SHARE = 2 / 3, 0.05
# The longest run of trading days that holidays take.
_LONGEST_HOLIDAY = 9
# A market is closed on a day of the week that has less than this share of the rows of the others.
_RARE = 0.1
# Even numbers may have been rounded, as in float32.
_ROUNDING = 1e-3


def find_holes(index: Any) -> np.ndarray:
    """The rows that come after a hole, if `index` rises and is otherwise regular."""
    import pandas as pd

    none = np.empty(0, dtype=int)
    if len(index) < 4 or index.hasnans or not (index.is_monotonic_increasing and index.is_unique):
        return none
    if isinstance(index, pd.PeriodIndex) and index.freqstr == "D":
        index = pd.DatetimeIndex(index.asi8.view("datetime64[D]"))
    gaps = np.diff(_ticks(index))
    ratios = gaps / _median(gaps)
    regular, holes = np.abs(ratios - 1) <= _REGULAR, ratios >= _HOLE
    if not holes.any():
        return none
    if isinstance(index, pd.DatetimeIndex):
        local = index.tz_localize(None).to_numpy()
        days = _calendar_days(local)
        if (open_days := _open_days(days)) is not None:
            counts = np.busday_count(days[:-1], days[1:], weekmask=open_days)
            is_regular = np.mean(counts == 1) >= _MIN_REGULAR_SHARE
            return np.flatnonzero(counts > _LONGEST_HOLIDAY + 1) + 1 if is_regular else none
        if (step := _median(np.diff(local))) <= 12 * _HOUR:
            expected = holes & (_ends_closed_hours(local, step) | _spans_lost_hour(local, step))
            regular, holes = regular | expected, holes & ~expected
    is_regular = regular.mean() >= _MIN_REGULAR_SHARE and np.mean(~regular & ~holes) <= _MAX_ODD_SHARE
    return np.flatnonzero(holes) + 1 if is_regular else none


def continue_index(index: Any, steps: int) -> tuple[Any, bool]:
    """The next `steps` labels, and whether `index` is evenly spaced. Uneven labels go on by their typical gap."""
    import pandas as pd

    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.DatetimeIndex) and (by_calendar := _continue_calendar(index, steps)) is not None:
        local, even = by_calendar
        summer = np.ones(steps, dtype=bool)
        dates = pd.DatetimeIndex(local).as_unit(index.unit)
        return dates.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward"), even

    gaps = np.diff(_ticks(index))
    gap = _median(gaps) if gaps.size else 0
    even = bool(gap > 0 and (np.abs(gaps - gap) <= _ROUNDING * gap).all())
    if isinstance(index, pd.PeriodIndex):
        ordinals = index.asi8[-1] + (gap or index.freq.n) * ahead  # They count in the base unit: a fortnight is two.
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq), even or not gaps.size
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        step = pd.Timedelta(np.timedelta64(gap, index.unit)) if gap else (index[-1] + (index.freq or _DAY)) - index[-1]
        dates = index[-1] + pd.to_timedelta(step.to_timedelta64() * ahead)
        return dates.as_unit(index.unit), even or index.freq is not None
    if even and index.dtype.kind == "f":
        gap = gaps.mean()
    return pd.Index(index[-1] + (gap if abs(gap) > 0 else 1) * ahead), even


def _continue_calendar(index: Any, steps: int) -> tuple[Any, bool] | None:
    """Go on by the local clock where the steps have no fixed length: months, trading days, days in a time zone."""
    import pandas as pd

    local = index.tz_localize(None)
    if index.freq is not None:
        if isinstance(index.freq, pd.offsets.Tick) and not isinstance(index.freq, pd.offsets.Day):
            return None
        return pd.date_range(local[-1], periods=steps + 1, freq=index.freq, unit=local.unit)[1:], True
    if len(index) < 2 or not (local.is_monotonic_increasing and local.is_unique):
        return None

    ahead, days = np.arange(1, steps + 1), _calendar_days(local.to_numpy())
    time_of_day = local.to_numpy() - days
    shifts = np.abs(time_of_day - time_of_day[-1])
    if index.tz is not None and index.tz.utcoffset(None) is not None and (np.diff(days) >= _DAY).all():
        shifts = shifts[shifts != _HOUR]  # In UTC or at a fixed offset, daylight saving moves the time of day.
    at_one_time = not shifts.any()
    months = days.astype("datetime64[M]")
    month_gaps = np.diff(months).astype(int)
    day = 31 if (_day_of(months, 31) == days).all() else int((days - months).max().astype(int)) + 1
    if at_one_time and (_day_of(months, day) == days).all():
        gap = _median(month_gaps)
        return _day_of(months[-1] + gap * ahead, day) + time_of_day[-1], bool((month_gaps == gap).all())
    if (open_days := _open_days(days)) is not None:
        even = at_one_time and (np.busday_count(days[:-1], days[1:], weekmask=open_days) == 1).all()
        return np.busday_offset(days[-1], ahead, roll="backward", weekmask=open_days) + time_of_day[-1], bool(even)
    gaps = np.diff(days if at_one_time else local.to_numpy())
    if (gaps != gaps[0]).any():
        for offset in _calendar_offsets(local, int(month_gaps[0])):
            if pd.date_range(local[0], local[-1], freq=offset, unit=local.unit).equals(local):
                return pd.date_range(local[-1], periods=steps + 1, freq=offset, unit=local.unit)[1:], True
        for carry_on in (_continue_trading_months, _continue_sessions):
            if (dates := carry_on(local.to_numpy(), steps)) is not None:
                return dates, False
    return (local.to_numpy()[-1] + _median(gaps) * ahead, bool((gaps == gaps[0]).all())) if at_one_time else None


def _continue_trading_months(local: np.ndarray, steps: int) -> np.ndarray | None:
    """Go on by the first or last weekdays of months, if the rows are those but for holidays."""
    days, months = local.astype("datetime64[D]"), local.astype("datetime64[M]")
    if not np.is_busday(days).all() or not np.diff(months).all():
        return None
    ahead = months[-1] + _median(np.diff(months)) * np.arange(1, steps + 1)
    for day, roll in ((1, "forward"), (31, "backward")):
        if (np.abs(np.busday_count(_day_of(months, day), days)) <= _LONGEST_HOLIDAY // 2).all():
            return np.busday_offset(_day_of(ahead, day), 0, roll=roll) + (local - days)[-1]  # type: ignore[call-overload]
    return None


def _continue_sessions(local: np.ndarray, steps: int) -> np.ndarray | None:
    """Go on by the usual times of the usual days, if the rows stop each night."""
    days, step = local.astype("datetime64[D]"), _median(np.diff(local))
    if step > 12 * _HOUR or not _ends_closed_hours(local, step).any():
        return None
    (times, counts), days = np.unique(local - days, return_counts=True), np.unique(days)
    times, open_days = times[counts > counts.max() / 2], _open_days(days)
    weekmask = np.ones(7, dtype=bool) if open_days is None else open_days
    later = np.busday_offset(days[-1], np.arange(steps // len(times) + 2), roll="forward", weekmask=weekmask)
    dates = (later[:, None] + times).ravel()
    return dates[dates > local[-1]][:steps]


def _calendar_offsets(local: Any, months: int) -> Iterator[Any]:
    """The frequencies of pandas with unequal steps that dates which begin like these could have."""
    from pandas import offsets

    first, gap = local[0], local[1] - local[0]
    if gap >= 24 * _DAY and months:
        yield from (offsets.BusinessMonthBegin(months), offsets.BusinessMonthEnd(months))
        yield offsets.WeekOfMonth(months, week=min((first.day - 1) // 7, 3), weekday=first.day_of_week)
        yield offsets.LastWeekOfMonth(months, weekday=first.day_of_week)
    elif 13 * _DAY <= gap <= 17 * _DAY:
        yield from (offsets.SemiMonthBegin(), offsets.SemiMonthEnd())
    elif gap == _HOUR and local.hour.min() == 9 and local.hour.max() == 16:
        yield offsets.BusinessHour()


def _calendar_days(local: np.ndarray) -> np.ndarray:
    """The day of each row. Midnights that daylight saving has moved to 23:00 belong to the next day."""
    days = local.astype("datetime64[D]")
    hours = (local - days) / _HOUR
    return days + (hours == 23) if set(np.unique(hours)) == {0, 23} else days


def _open_days(days: np.ndarray) -> np.ndarray | None:
    """Which days of the week have rows, Monday first, if these are daily dates that skip a weekend."""
    gaps = np.diff(days)
    if gaps.min() < _DAY or _median(gaps) != _DAY:
        return None
    counts = np.bincount((days.astype(int) + 3) % 7, minlength=7)  # 1970 began on a Thursday.
    seen = counts > counts.max() * _RARE
    if not seen.all() and seen.sum() >= 4 and len(days) >= 3 * seen.sum():
        return seen  # Not every market closes on Saturday and Sunday.
    skips_weekend = np.busday_count(days[0], days[-1], weekmask=~_WEEKDAYS) > 0
    return _WEEKDAYS if skips_weekend and not seen[5:].any() else None


def _ends_closed_hours(local: np.ndarray, step: np.timedelta64) -> np.ndarray:
    """For each gap, whether it ends at a time of day at which the rows always start again, as after a night."""
    times = local - local.astype("datetime64[D]")
    seen, counts = np.unique(times, return_counts=True)
    return np.isin(times[1:], seen[counts > 1]) & ~np.isin((times[1:] - step) % _DAY, seen)


def _spans_lost_hour(local: np.ndarray, step: np.timedelta64) -> np.ndarray:
    """For each gap, whether it is an hour too long in the night of a Sunday on which clocks may go forward."""
    days = local[1:].astype("datetime64[D]")
    in_spring = np.isin(days.astype("datetime64[M]").astype(int) % 12 + 1, (3, 4, 9, 10))
    at_night = np.is_busday(days, weekmask="Sun") & (local[1:] - days <= 4 * _HOUR)
    return in_spring & at_night & (np.diff(local) == step + _HOUR)


def _day_of(months: np.ndarray, day: int) -> np.ndarray:
    """That day of each month, or its last one."""
    return np.minimum(months.astype("datetime64[D]") + (day - 1), (months + 1).astype("datetime64[D]") - 1)


def _ticks(index: Any) -> np.ndarray:
    return np.asarray(index) if index.dtype.kind in "if" else index.asi8


def _median(gaps: np.ndarray) -> Any:
    """The lower median, which is one of the gaps."""
    return np.sort(gaps)[(len(gaps) - 1) // 2]
