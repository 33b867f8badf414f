"""What a recording of one call holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_smc2._compat import OpOverload


class View(NamedTuple):
    """A tensor, as a window on one numbered block of memory."""

    block: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    detached: bool = False


class Known(NamedTuple):
    """A known tensor or number. An element is a literal's text, or a place among the tape's known values."""

    elements: Sequence[str | int]
    shape: tuple[int, ...]
    dtype: torch.dtype


class Entry(NamedTuple):
    op: OpOverload
    args: tuple
    options: tuple[tuple[str, Any], ...]
    results: tuple[View, ...]


class Trace(NamedTuple):
    """All of a recording that shapes the generated code. It is hashable."""

    inputs: tuple[tuple[str, int, View], ...]
    entries: tuple[Entry, ...]
    outputs: tuple[View | Known, ...]


@dataclass
class Tape:
    trace: Trace
    known: list[float]
    results: list[Tensor]


class Input(NamedTuple):
    """An argument of the recorded call, which the graph finds at `source[start:]`.

    One that `is_held` is not passed: the function reaches that very tensor by itself, as a model does its weights.
    """

    source: str
    start: int
    tensor: Tensor
    is_held: bool = False
