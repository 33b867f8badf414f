"""How a state or an observation, one tensor or a dict of them, lies in the one packed tensor that filters work on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

Value = Tensor | dict[str, Tensor]
"""A state or an observation as the user sees it."""

PLAIN = ""
"""The name of the one entry of a value that is not a dict."""


@dataclass(frozen=True)
class Entry:
    """One named part of a value: its event shape, its dtype, and its place among the packed columns."""

    shape: torch.Size
    dtype: torch.dtype
    columns: range


@dataclass(frozen=True)
class Layout:
    """The entries of a value. A plain tensor is packed as it is; a dict becomes one vector in the fit's dtype."""

    entries: Mapping[str, Entry]
    dtype: torch.dtype

    @classmethod
    def plain(cls, shape: tuple[int, ...], dtype: torch.dtype) -> "Layout":
        return cls.of({PLAIN: (shape, dtype)}, dtype)

    @classmethod
    def of(cls, forms: Mapping[str, tuple[tuple[int, ...], torch.dtype]], dtype: torch.dtype) -> "Layout":
        """Lay out entries, given as (event shape, dtype) by name, side by side."""
        entries, stop = {}, 0
        for name, (shape, own) in forms.items():
            entries[name] = Entry(torch.Size(shape), own, range(stop, stop := stop + torch.Size(shape).numel()))
        return cls(entries, dtype)

    @cached_property
    def named(self) -> bool:
        return PLAIN not in self.entries

    @cached_property
    def size(self) -> int:
        return sum(len(entry.columns) for entry in self.entries.values())

    @cached_property
    def shape(self) -> torch.Size:
        """The event shape of the packed tensor."""
        return torch.Size([self.size]) if self.named else self.entries[PLAIN].shape

    def labels(self, plain: str) -> list[str]:
        """A name for each column, such as "season[3]". A plain tensor is called `plain`."""
        return [label for name, entry in self.entries.items() for label in element_labels(name or plain, entry.shape)]

    def split(self, packed: Tensor) -> Value:
        """View `(*batch, *shape)` as the user's form, leaving the dtype alone, as moments and masks need."""
        if not self.named:
            return packed
        batch = packed.shape[:-1]
        return {
            name: packed[..., entry.columns.start : entry.columns.stop].reshape(batch + entry.shape)
            for name, entry in self.entries.items()
        }

    def unpack(self, packed: Tensor) -> Value:
        """Copy `(*batch, *shape)` into the user's form, each entry contiguous and in its own dtype."""
        parts = as_entries(self.split(packed))
        copies = {
            name: parts[name].to(entry.dtype, copy=True, memory_format=torch.contiguous_format)
            for name, entry in self.entries.items()
        }
        return copies if self.named else copies[PLAIN]

    def pack(self, entries: Mapping[str, Tensor], batch: tuple[int, ...]) -> Tensor:
        """Join entries that broadcast to `(*batch, *event)`."""
        parts = [entries[name].to(self.dtype).expand(batch + entry.shape) for name, entry in self.entries.items()]
        if not self.named:
            return parts[0]
        return torch.cat([part.reshape(*batch, part.shape[len(batch) :].numel()) for part in parts], -1)


def as_entries(value: Any) -> dict[str, Any]:
    """A dict as it is, and anything else as the one entry of a plain value."""
    return dict(value) if isinstance(value, Mapping) else {PLAIN: value}


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar, else "name[0]", "name[1]", and so on in row order."""
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(*shape)]
