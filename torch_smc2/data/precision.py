"""Tell whether float32 is precise enough for the data."""

import numpy as np

from torch_smc2.data.columns import name_place
from torch_smc2.data.series import Data

# Log-densities of counts are differences of terms of size n log n, which float32 rounds by about 1 from here on.
_LARGE = 1e6
# The squares of values beyond these leave the normal range of float32.
_HUGE, _TINY = 1e19, 1e-19
# A step of this share of the values' size spans only about a hundred float32 numbers.
_FINE_STEP = 1e-5
# Large values are mostly times, whose differences a model takes, so they need a wider margin.
_FINE_STEP_IF_LARGE = 1e-4
# Steps below this share are float64's own rounding, in a column that is meant to be constant.
_ROUNDING = 1e-15


def float32_problem(data: Data) -> str | None:
    """Why float32 would blur these data, as a clause that names the place, or None if it would not."""
    inputs = ("y", data.y, data.y_columns), ("covariates", data.covariates, data.covariate_columns)
    for name, tensor, columns in inputs:
        if tensor is None:
            continue
        values = tensor.numpy()
        for component in np.ndindex(values.shape[1:]):
            column = values[(slice(None), *component)]
            if reason := _column_problem(column[~np.isnan(column)], observed=name == "y"):
                t = int(np.nanargmax(np.abs(column)))
                return f"{name_place(name, (t, *component), data.times, columns)} is {column[t]:.15g}, {reason}"
    return None


def _column_problem(values: np.ndarray, *, observed: bool) -> str | None:
    size = np.abs(values).max(initial=0.0)
    if size == 0:
        return None
    if size > _HUGE:
        return "whose square overflows float32"
    if size < _TINY:
        return "whose square underflows float32"

    steps = np.abs(np.diff(values))
    steps = steps[steps > _ROUNDING * size]
    if not observed and len(values) > 1 and not steps.size:
        return None  # Rounding a constant covariate only rescales it, by one part in ten million.
    whole = bool((values == np.round(values)).all())
    if size > _LARGE and whole:
        return "and float32 is too coarse for counts and other whole numbers past 1e6"
    if size > _LARGE and not steps.size:
        return "and float32 is too coarse for changes in a value past 1e6"
    if not steps.size or (whole and not observed):
        return None  # Small whole covariates, such as a step counter, are exact.

    step, level = np.median(steps), np.median(np.abs(values))
    if step < level * (_FINE_STEP_IF_LARGE if level > _LARGE else _FINE_STEP):
        return f"and float32 would blur the differences between such values, typically {step:.3g}"
    return None
