"""Recognise dates and numbers that are kept as text."""

import re
from collections.abc import Sequence
from typing import Any

# The range of pandas' nanosecond dates. Digits outside it are more likely to be codes than dates.
YEARS = range(1678, 2262)

_ISO = re.compile(
    r"(\d{4}(?P<mark>[-/.])\d\d?(?P=mark)\d\d?|\d{8}(?=T))"
    r"([T ]\d\d?(:?\d\d){0,2}(\.\d+)?( ?(?P<offset>Z|[+-]\d\d(:?\d\d)?))?)?"
)
_MONTH = re.compile(r"\d{4}[-/]\d\d?")
_QUARTER = re.compile(r"(\d{4})[- ]?[Qq]([1-4])")
_DIGITS = re.compile(r"\d{4}|\d{8}")
_MONTH_NAME = r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|[a-z]*ber)?"
_ANY_DATE = re.compile(
    r"^\W*([a-z]+\W+)?(\d\d?([-/.]) ?\d\d?\3 ?(\d{4}|\d\d)|\d{4}([-/.]) ?\d\d?\5 ?\d\d?)(?![\d,]|\.\d)"
    r"|^(\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}\W?[qwm]\d\d?(-\d)?|[qw]\d\d?\W?\d{4})$"
    rf"|{_MONTH_NAME}\W*\d|\d\W*{_MONTH_NAME}(?![a-z])|^\d{{4}}年",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    """Whether `text` is written as a date, in ISO form or any other. Bare digits are not."""
    return _ANY_DATE.search(text.strip()) is not None or _ISO.fullmatch(text.strip()) is not None


def is_number(text: str) -> bool:
    """Whether Python reads `text` as a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def parse_dates(labels: Sequence[Any], *, digits: bool) -> tuple[Any, str | None] | None:
    """Read ISO dates, months ("2024-03") or quarters ("2024Q1"), each as the instant at which it starts.

    Args:
        labels: Text. Any other entry, and empty text, is a missing date.
        digits: Whether "2024" and "20240301" are dates. Among values they are numbers.

    Returns:
        A `DatetimeIndex` and the frequency that its spelling implies, or None unless every label is such a date.
    """
    import pandas as pd

    texts = [label.strip() or None if isinstance(label, str) else None for label in labels]
    present = [text for text in texts if text]
    if not present:
        return None
    frequency = None
    offsets: set[str | None] = {None}
    if all(matches := [_ISO.fullmatch(text) for text in present]):
        offsets = {match["offset"] for match in matches if match}
    elif all(map(_MONTH.fullmatch, present)):
        frequency = "MS"
    elif all(map(_QUARTER.fullmatch, present)):
        frequency = "QS"
        texts = [text and f"{text[:4]}-{3 * int(text[-1]) - 2:02}" for text in texts]
    elif digits and all(_DIGITS.fullmatch(text) and int(text[:4]) in YEARS for text in present):
        frequency = "YS" if len(present[0]) == 4 else None
    else:
        return None
    if None in offsets and len(offsets) > 1:
        return None
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=len(offsets) > 1, cache=False)
    except ValueError:
        return None
    # Offsets differ where the clocks changed. The last one gives the local dates of the rows to come.
    return dates.tz_convert(pd.Timestamp(present[-1]).tz) if len(offsets) > 1 else dates, frequency
