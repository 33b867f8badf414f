"""Find what is doubtful about the times of the rows, but could be meant."""

from torch_smc2.data.spacing import find_holes
from torch_smc2.data.text import parse_dates
from torch_smc2.data.timeline import MIXED_UNITS, SEVERAL_DATES, UNREAD_DATES, Timeline
from torch_smc2.data.times import Times

# The number of earlier rows that tell what is regular, so that an update costs the same however long the fit is.
_CONTEXT_ROWS = 500


def find_concerns(timeline: Timeline, start: int, reads_time: bool) -> dict[str, str]:
    """A warning for each kind of doubt about the rows from `start` on, and their joint with the row before."""
    ignored = {MIXED_UNITS} if reads_time and timeline.numbers is None else {MIXED_UNITS, SEVERAL_DATES}
    if timeline.given:
        ignored.add(UNREAD_DATES)
    concerns = {kind: message for kind, message, stop in timeline.remarks if stop > start and kind not in ignored}

    first = max(start - _CONTEXT_ROWS, 0)
    for times in timeline.numbers, timeline.dates:
        if times is None or len(times) <= start:
            continue
        times = times[first:]
        if not times.are_dates and (message := _disorder(times, start - first, first)):
            concerns["order"] = message
        dates = _as_dates(times)
        if reads_time and dates is not None and (message := _dates_as_numbers(times, dates)):
            concerns["dates_as_numbers"] = message
        if not reads_time and (message := _hole(times, dates or times, start - first, first)):
            concerns["hole"] = message
    return concerns


def _disorder(times: Times, start: int, first: int) -> str | None:
    t = times.first_not_rising(start)
    if t is None:
        return None
    fault, cure = "falls", "sort the rows and pass each only once: they are fitted in the order given"
    if times.values[t] == times.values[t - 1]:
        fault, cure = "repeats", "merge or drop the duplicate rows: each counts as a step"
    subject = "The time" if times.name is None else f"The index {times.name!r}"
    return (
        f"{subject} {fault}: y[{first + t}] has {times.label(t)}, after {times.label(t - 1)}. If it is the time, "
        f"{cure}. If it is not, drop it with reset_index(drop=True)."
    )


def _hole(times: Times, spaced: Times, start: int, first: int) -> str | None:
    # Only the last run of rows that all have a time can be judged.
    skipped = int(missing[-1]) + 1 if (missing := times.missing.nonzero()[0]).size else 0
    holes = find_holes(spaced.index[skipped:]) + skipped
    holes = holes[holes >= start]
    if not holes.size:
        return None
    t = int(holes[0])
    subject = "The dates" if times.are_dates else "The times" if times.name is None else f"The values of {times.name!r}"
    others = f", and in {len(holes) - 1} more places" if len(holes) > 2 else ", and once more" if len(holes) > 1 else ""
    return (
        f"{subject} are regular, but jump from {times.label(t - 1)} to {times.label(t)} at y[{first + t}]{others}. "
        "Each row counts as one step, so the time in between is lost. Add the missing rows with NaN for y (asfreq or "
        "reindex does), or let the model read step.dt."
    )


def _as_dates(times: Times) -> Times | None:
    """The dates that whole numbers such as 20240301 or 202403 spell, if they all do."""
    if times.kind != "number" or times.values.dtype.kind != "i" or not 10**5 <= times.values[0] < 10**8:
        return None
    parsed = parse_dates([f"{value}01" if value < 10**6 else str(value) for value in times.values], digits=True)
    return None if parsed is None else Times("datetime", parsed[0])


def _dates_as_numbers(times: Times, dates: Times) -> str:
    return (
        f"The times look like dates, but are taken as plain numbers: {times.label(0)} is not read as "
        f"{dates.label(0)}, so step.dt is wrong across the end of a month or year. Convert them with "
        "pandas.to_datetime and its format."
    )
