"""The rule by which step sizes follow acceptance rates."""

import math

_SQUARED_STEP_RANGE = (1e-12, 1e3)


def adapt_squared_step(squared_step: float, acceptance: float, target: float) -> float:
    """Lengthen a step that is accepted more often than `target`, or else shorten it (Botha et al., Sec. 4.3)."""
    low, high = _SQUARED_STEP_RANGE
    return min(max(squared_step * math.exp(2 * (acceptance / target - 1)), low), high)
