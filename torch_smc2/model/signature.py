"""The forms in which a model's methods take and give values."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch

from torch_smc2.model.layout import Layout
from torch_smc2.model.timing import Timing

STATE_METHODS = ("initial", "transition")


@dataclass(frozen=True)
class Draw:
    """One distribution that `initial` or `transition` draws from, by `step.sample` or by returning it.

    Attributes:
        entry: The entry of the state that it was returned as; `None` for `step.sample`.
        columns: Where the state holds the value drawn; `None` unless it is shown to.
    """

    family: str
    shape: torch.Size
    dtype: torch.dtype
    entry: str | None
    columns: tuple[int, ...] | None


@dataclass(frozen=True)
class Signature:
    """What it takes to call a model on packed tensors.

    Attributes:
        draws: For "initial" and "transition", their draws in order. Empty where the model has a sampler of its own.
    """

    state: Layout
    observation: Layout
    timing: Timing
    draws: Mapping[str, tuple[Draw, ...]]

    def computed_columns(self, method: str) -> list[int]:
        """The columns of the state that `method` does not draw, but computes."""
        drawn = {column for draw in self.draws[method] for column in draw.columns or ()}
        return [column for column in range(self.state.size) if column not in drawn]
