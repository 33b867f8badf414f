"""Checks of the settings that users pass. A bad one is a plain `ValueError` that names it."""

import math
from numbers import Integral, Real


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Both ends are excluded."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be a number {limits}, not {value!r}.")
    return float(value)


def central_levels(prob: object) -> tuple[float, float, float]:
    """The levels of the median, and of the ends of the central interval of probability `prob`, in rising order."""
    tail = round((1 - check_between("prob", prob, 0, 1)) / 2, 15)
    return tail, 0.5, 1 - tail


def check_choice(name: str, value: object, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
