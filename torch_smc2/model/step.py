"""What a model is told about one time step."""

import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import draw
from torch_smc2.errors import DataError, ModelError

Choose = Callable[[Distribution, str | None], Tensor]
"""Gives the value of a draw, from its distribution and the entry that it is returned as (`None` for `step.sample`)."""


class MissingCovariate(DataError):
    """The model asked for a covariate by a name that no usable column has."""

    def __init__(self, name: str, columns: Sequence[str] | None = None) -> None:
        self.name = name
        have = "no covariates with names were given" if columns is None else f"the covariates are {list(columns)}"
        super().__init__(f"The model reads `step[{name!r}]`, but {have}. Pass a frame or a dict with that column.")


class Row(dict[str, Any]):
    """The fields of a row of data, each fetched when it is first read. `Series` lists them."""

    def __init__(self, fetch: Callable[[str], Any], **given: Any) -> None:
        super().__init__(given)
        self._fetch = fetch

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._fetch(name))


class Step:
    """Describes the time step that a model's method is asked about, and draws noise within it.

    Like the state and the parameters, each tensor carries leading batch dimensions, so index from the right.
    `step["rain"]` is the covariate of that name. The library makes steps; make one yourself only to try a method.

    Examples:
        >>> step = Step(torch.tensor(3), torch.tensor([0.5, 2.0]), torch.tensor(1.2))
        >>> int(step.t), step.covariates.tolist(), float(step.dt)
        (3, [0.5, 2.0], 1.0)
    """

    _covariate_columns: Sequence[str] | None = None
    _batch: tuple[int, ...] | None = None

    def __init__(
        self, t: Tensor, covariates: Tensor | None, previous_y: Tensor, observed: Tensor | None = None
    ) -> None:
        everything, later = torch.ones_like(previous_y, dtype=torch.bool), (t > 0).to(previous_y.dtype)
        self._row: Mapping[str, Any] = {
            "t": t,
            "covariates": covariates,
            "previous_y": previous_y,
            "observed": everything if observed is None else observed,
            "previous_observed": everything & bool(later.all()),
            "time": t.to(previous_y.dtype),
            "dt": later,
            "mask": observed,
        }
        self._split: Callable[[Tensor], Any] = lambda packed: packed
        self._reads: set[str] = set()
        self._choose: Choose | None = lambda distribution, _: draw(distribution, distribution.batch_shape)

    @property
    def t(self) -> Tensor:
        """The index of the row, an integer tensor that counts from 0."""
        return self._read("t")

    @property
    def time(self) -> Tensor:
        """The time of the row, or in a sub-step that of its end. Dates are in days from the first row."""
        return self._read("time")

    @property
    def dt(self) -> Tensor:
        """The time since the last row, 0 at `t = 0`; or in a sub-step its length."""
        return self._read("dt")

    @property
    def covariates(self) -> Tensor:
        """This row of the covariates, `(..., K)`; `None` if none were given."""
        return self._read("covariates")

    @property
    def previous_y(self) -> Any:
        """The observation before this one: zeros at `t = 0`, the simulated value in forecasts, the last seen in a gap.

        It is a dict if `observation` returns one, as are `observed` and `previous_observed`.
        """
        return self._split(self._read("previous_y"))

    @property
    def previous_observed(self) -> Any:
        """Which components of `previous_y` were there; none at `t = 0`. A model that reads this can take gaps."""
        return self._split(self._read("previous_observed"))

    @property
    def observed(self) -> Any:
        """Which components of `y` are there. The others hold a finite placeholder."""
        return self._split(self._read("observed"))

    def __getitem__(self, name: str) -> Tensor:
        """The covariate called `name`.

        Raises:
            DataError: If there is no such column.
        """
        columns = self._covariate_columns or ()
        places = [index for index, column in enumerate(columns) if column == name]
        places = places or [i for i, c in enumerate(columns) if re.fullmatch(rf"{re.escape(str(name))}\[[\d,]+]", c)]
        if not places:
            raise MissingCovariate(name, self._covariate_columns)
        self._reads.update(f"step[{columns[index]}]" for index in places)
        values = self._row["covariates"][..., places[0] : places[-1] + 1]
        last = columns[places[-1]].removeprefix(name)
        return values.reshape(values.shape[:-1] + tuple(int(index) + 1 for index in re.findall(r"\d+", last)))

    def sample(self, distribution: Distribution) -> Tensor:
        """Draw fresh noise for each particle, in `initial` or `transition`.

        Returns:
            A value with the whole batch shape and the distribution's event shape.

        Raises:
            ModelError: In any other method, or for what is not a distribution.
        """
        if self._choose is None:
            raise ModelError(
                "`step.sample` works only in `initial` and `transition`. Make that noise part of the state."
            )
        if not isinstance(distribution, Distribution):
            raise ModelError(f"`step.sample` takes a distribution, and no name, not {type(distribution).__name__}.")
        return self._choose(distribution, None)

    @classmethod
    def _of(cls, row: Row, split: Callable[[Tensor], Any], covariate_columns: Sequence[str] | None) -> "Step":
        step = cls.__new__(cls)
        step._row, step._split, step._covariate_columns = row, split, covariate_columns
        step._reads, step._choose = set(), None
        return step

    def _read(self, field: str) -> Tensor:
        self._reads.add(f"step.{field}")
        return self._row[field]

    def _with(self, **fields: Any) -> "Step":
        """This step with some fields replaced. Reads of it, as of those below, count as reads of this one."""
        return self._fetching(self._row.__getitem__, **fields)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Step":
        """This step with `function` applied to each tensor."""
        return self._fetching(lambda name: None if self._row[name] is None else function(self._row[name]))

    def _fetching(self, fetch: Callable[[str], Any], **fields: Any) -> "Step":
        step = copy(self)
        step._row = Row(fetch, **fields)
        return step

    def _drawing(self, choose: Choose, batch: tuple[int, ...]) -> "Step":
        """This step with `choose` behind its draws."""
        step = copy(self)
        step._choose, step._batch = choose, batch
        return step
