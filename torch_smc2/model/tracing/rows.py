"""Where the fields of a row of data lie in the flat row that graphs read."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_smc2.model.series import FIELDS, Series

# Compiled filters find the first two at these places.
_ALWAYS = ("presence", "num_substeps", "t", "y", "observed")


@dataclass(frozen=True)
class RowLayout:
    """The first column of each field that a model needs."""

    starts: dict[str, int]
    size: int

    @classmethod
    def of(cls, series: Series, reads: Collection[str]) -> "RowLayout":
        """Lay out what `reads` names, as `ModelSpec.reads` does, and what sub-steps need."""
        wanted = {*_ALWAYS, *(name.removeprefix("step.") for name in reads if name.startswith("step."))}
        wanted |= {"time", "substep_dt"} if series.timing.has_substeps else set()
        wanted |= {"covariates"} if any(name.startswith("step[") for name in reads) else set()
        starts, size = {}, 0
        for field in filter(wanted.__contains__, FIELDS):
            if (values := series.get(field)) is not None:
                starts[field], size = size, size + values.shape[1:].numel()
        return cls(starts, size)

    def pack(self, series: Series) -> Tensor:
        """The rows of `series`, `(rows, size)`."""
        series = series.joined
        return torch.cat([series[field].reshape(len(series), -1).to(series.dtype) for field in self.starts], -1)
