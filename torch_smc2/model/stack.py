"""Units of a panel that one batch of filters can run side by side."""

from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor

from torch_smc2.data import Panel
from torch_smc2.model.series import Series
from torch_smc2.model.step import Row, Step


class Stack(Series):
    """Units that agree in their length, in which rows are scored, and in their sub-steps.

    Its length, `present` and `num_substeps` are those of any one of them. A batch of filters has equally many for each
    unit, one unit after another. Read the data through `for_filters`, or all units' rows at once through `joined`.
    """

    def __init__(self, panel: Series, members: Sequence[int]) -> None:
        """Stack the units at the places `members` of a panel."""
        assert panel.units is not None
        parts, layout = [panel.parts[index] for index in members], (panel.observation, panel.timing, panel.device)
        super().__init__(parts[0], *layout)
        self.depth = len(parts)
        self._joined = Series(Panel._of([panel.units[index] for index in members], parts), *layout)
        self.has_partial_gaps = panel.has_partial_gaps  # so that one program serves the whole panel
        self._members: Tensor | None = None

    @property
    def joined(self) -> Series:
        return self._joined

    def for_filters(self, count: int, rows: Tensor | None = None) -> Series:
        if self.depth == 1:
            return self._joined
        view = copy(self)
        view._members = (torch.arange(count, device=self.device) if rows is None else rows) // (count // self.depth)
        return view

    def get(self, field: str) -> Tensor | None:
        assert self.depth == 1, "the units of a stack have fields of their own"
        return self._joined.get(field)

    def by_filter(self, values: Tensor, rows: int | slice | Tensor) -> Tensor:
        assert self._members is not None
        return values.unflatten(0, (self.depth, -1))[:, rows][self._members]

    def over(self, rows: slice | Tensor) -> tuple[Tensor, Step]:
        """As for one series, but with batch shape `(number of filters, number of rows)`."""
        if self.depth == 1:
            return self._joined.over(rows)

        def fetch(field: str) -> Tensor | None:
            if field == "substep":
                return self._joined["y"].new_zeros(1, 1)
            return None if (values := self._joined.get(field)) is None else self.by_filter(values, rows)

        step = Step._of(Row(fetch), self.observation.split, self.parts[0].covariate_columns)
        return self.by_filter(self._joined["y"], rows), step


def alike(panel: Series, members: Sequence[int], most_rows: int) -> list[list[int]]:
    """Sort the units at `members` into groups that can be stacked, each of at most `most_rows` rows or one unit."""
    groups: dict[tuple[bytes, bytes], list[list[int]]] = {}
    for index in members:
        rows = slice(*panel.offsets[index : index + 2])
        runs = groups.setdefault((panel.present[rows].tobytes(), panel.num_substeps[rows].tobytes()), [[]])
        if runs[-1] and (len(runs[-1]) + 1) * (rows.stop - rows.start) > most_rows:
            runs.append([])
        runs[-1].append(index)
    return [run for runs in groups.values() for run in runs]
