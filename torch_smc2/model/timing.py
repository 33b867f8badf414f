"""How a model's transitions relate to the rows of its data: sub-steps, accumulators and the time before the first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_smc2.settings import check_between

MAX_SUBSTEPS = 10_000
"""The most sub-steps between two rows."""

# A gap may exceed a whole number of sub-steps by this share of one, so that rounding in the times adds none.
_SLACK = 1e-4


@dataclass(frozen=True)
class Timing:
    """The keywords of `StateSpaceModel.__init__`."""

    max_dt: float | None = None
    accumulators: tuple[str, ...] = ()
    lead_time: float = 0.0
    condition_on_first: bool = False

    @classmethod
    def checked(cls, max_dt: Any, accumulators: Any, lead_time: Any, condition_on_first: Any) -> "Timing":
        """Build one from a user's arguments, or raise a `ValueError` that names the bad one."""
        names = [accumulators] if isinstance(accumulators, str) else accumulators
        if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"accumulators must be a list of names of entries of the state, not {accumulators!r}.")
        if not isinstance(condition_on_first, bool):
            raise ValueError(f"condition_on_first must be True or False, not {condition_on_first!r}.")
        return cls(
            None if max_dt is None else check_between("max_dt", max_dt, 0),
            tuple(names),
            0.0 if lead_time in (None, 0) else check_between("lead_time", lead_time, 0),
            condition_on_first,
        )

    @property
    def has_substeps(self) -> bool:
        """Whether a row may be reached by another number of transitions than one, or the first by any."""
        return self.max_dt is not None or self.lead_time > 0

    def count_substeps(self, gaps: np.ndarray) -> np.ndarray:
        """The fewest equal sub-steps no longer than `max_dt` that fill each gap, as floats; none for a gap of 0."""
        return np.where(gaps > 0, np.maximum(np.ceil(gaps / (self.max_dt or np.inf) - _SLACK), 1), 0)
