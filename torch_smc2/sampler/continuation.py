"""What the data of an `update` mean to a fit, whose last call may have been cut short."""

from torch_smc2.data import Data
from torch_smc2.errors import DataError, warn
from torch_smc2.sampler.state import State


def join_data(fitted: Data, later: Data, state: State, reads_time: bool) -> tuple[Data, int]:
    """Join all the data to fit, and find the row at which `later` begins. `fitted` may have rows not yet taken in."""
    taken = state.num_observations
    if state.call_start is None:
        return fitted.extended(later), len(fitted)

    later = fitted.aligned(later)
    unfinished = fitted.tail(state.call_start)
    if later.head(len(unfinished)).same_as(unfinished, reads_time=reads_time):
        return _append(fitted, state.call_start, later), state.call_start  # the same call again
    waiting = fitted.tail(taken)
    overlap = min(len(waiting), len(later))
    if not later.head(overlap).same_as(waiting.head(overlap), reads_time=reads_time):
        if _is_dated_after(later, fitted):
            return fitted.extended(later), len(fitted)
        warn(
            f"The last call was cut short with {len(waiting)} observations not taken in, and these data go in their "
            f"place, after the first {taken}. To finish that call, repeat it with the same data."
        )
    return _append(fitted, taken, later), taken


def is_same_data(fitted: Data, data: Data, reads_time: bool) -> bool:
    try:
        return fitted.same_as(fitted.aligned(data), reads_time=reads_time)
    except DataError:
        return False


def _append(fitted: Data, rows: int, later: Data) -> Data:
    return fitted.head(rows).extended(later) if rows else later


def _is_dated_after(later: Data, fitted: Data) -> bool:
    if not all(data.timeline.given or (data.times is not None and data.times.are_dates) for data in (later, fitted)):
        return False
    try:
        fitted.extended(later)
    except DataError:
        return False
    return True
