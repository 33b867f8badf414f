"""The calls of a model that engines need, and where the generated code finds their arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_smc2.graph.recording import record
from torch_smc2.graph.tape import Input, Tape
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series, Step

NUM_POINTS = 4
_BATCH = (1, 1)


def pack_rows(series: Series) -> Tensor:
    """One row for each step: 0 if it is missing, 1 if wholly and 2 if partly observed, and then its data."""
    length, observed = len(series), series.observed
    if observed is None:
        observed = series.present[:, None].expand(length, series.y[0].numel())
    partly = series.present & ~observed.reshape(length, -1).all(-1)
    columns = [series.present.long() + partly, series.t, series.y, series.previous_y, series.covariates, observed]
    return torch.cat([part.reshape(length, -1).to(series.y.dtype) for part in columns if part is not None], -1)


def row_size(series: Series) -> int:
    return 2 + 3 * series.y.shape[1:].numel() + (0 if series.covariates is None else series.covariates[0].numel())


class Examples:
    """Arguments to record a model at. Each call is recorded at point 0, and checked at all."""

    def __init__(self, model: PreparedModel, series: Series) -> None:
        self.model, self.series = model, series
        self._made: dict[tuple[int, int], dict[str, Input]] = {}

    def inputs(self, point: int, initial: bool) -> dict[str, Input]:
        # The last step comes first: a table that is too short, or an integer that grows too large, shows there.
        length = len(self.series)
        t = 0 if initial else min(max((length - 1, 1, length // 2, length // 3)[point], 1), length - 1)
        if (point, t) not in self._made:
            self._made[point, t] = self._particle(point) | self._row(t)
        return self._made[point, t]

    def position(self, point: int) -> Tensor:
        if point == 0:  # Unconstraining a probe would cost as much as the recording.
            return self.model.examples.values.new_full((1, self.model.parameters.dimension), 0.25)
        return self._positions[point : point + 1]

    @cached_property
    def _positions(self) -> Tensor:
        return self.model.parameters.unconstrain(self.model.examples.values)

    def _particle(self, point: int) -> dict[str, Input]:
        parameters, (values, x) = self.model.parameters, self.model.examples
        found = {
            "x": Input("x", 0, x[point : point + 1, :1]),
            "previous": Input("previous", 0, x[point : point + 1, 1:2]),
        }
        for name, value in parameters.unflatten(values[point : point + 1, None]).items():
            found[f".{name}"] = Input("values", parameters.sites[name].value_columns.start, value)
        return found

    def _row(self, t: int) -> dict[str, Input]:
        found, start = {}, 1
        for name in ("t", "y", "previous_y", "covariates", "observed"):
            if (column := getattr(self.series, name)) is not None:
                found[name] = Input("row", start, column[None, t : t + 1])
                start += column.shape[1:].numel()
        return found


@dataclass(frozen=True)
class ModelCall:
    method: str
    """The user's method that a refusal names."""
    function: Callable[[BoundModel, Tensor, Tensor, Tensor, Step], Tensor]
    """Takes the model, a state, the state before it, the observation and the step."""
    masked: bool = True
    """Whether the step says which components are there, in a series where some are not."""

    @property
    def label(self) -> str:
        return f"`{self.method}`"

    def inputs(self, examples: Examples, point: int) -> dict[str, Input]:
        return examples.inputs(point, initial=self.method.startswith("initial"))

    def record(self, examples: Examples, point: int = 0, draws: Sequence[Tensor] = ()) -> Tape:
        model = examples.model

        def run(**given: Tensor) -> list[Tensor]:
            values = {name: given[f".{name}"] for name in model.parameters.sites}
            bound = BoundModel(model.frozen, values, model.shapes.state_dtype)
            observed = given.get("observed") if self.masked else None
            step = Step(given["t"], given.get("covariates"), given["previous_y"], observed)
            return [self.function(bound, given["x"], given["previous"], given["y"], step)]

        return record(run, self.inputs(examples, point), model.dtype, draws)


class PriorCall:
    """From a position to the log-density of the prior, and then the values."""

    label = "the prior"

    def inputs(self, examples: Examples, point: int) -> dict[str, Input]:
        return {"position": Input("x", 0, examples.position(point))}

    def record(self, examples: Examples, point: int = 0, draws: Sequence[Tensor] = ()) -> Tape:
        def run(position: Tensor) -> tuple[Tensor, ...]:
            return examples.model.parameters.constrain(position)[::-1]

        return record(run, self.inputs(examples, point), examples.model.dtype, draws)


Call = ModelCall | PriorCall


def _loc_scale(model: BoundModel, previous: Tensor | None, step: Step, x: Tensor) -> Tensor:
    """The locations, the scales, and the log of the scales' product."""
    location, scale = (part.reshape(*_BATCH, -1) for part in model.loc_scale(previous, step, x))
    return torch.cat([location, scale, scale.log().sum(-1, keepdim=True)], -1)


DRAW_INITIAL = ModelCall("initial", lambda m, x, previous, y, step: m.draw_state(None, step, _BATCH))
DRAW_TRANSITION = ModelCall("transition", lambda m, x, previous, y, step: m.draw_state(previous, step, _BATCH))
PROPOSE_INITIAL = ModelCall("initial_proposal", lambda m, x, previous, y, step: m.draw_proposal(None, y, step, _BATCH))
PROPOSE = ModelCall("proposal", lambda m, x, previous, y, step: m.draw_proposal(previous, y, step, _BATCH))
CORRECT_INITIAL = ModelCall("initial_proposal", lambda m, x, previous, y, step: m.proposal_correction(x, None, y, step))
CORRECT = ModelCall("proposal", lambda m, x, previous, y, step: m.proposal_correction(x, previous, y, step))
INITIAL_DENSITY = ModelCall("initial", lambda m, x, previous, y, step: m.state_density(x, None, step))
TRANSITION_DENSITY = ModelCall("transition", lambda m, x, previous, y, step: m.state_density(x, previous, step))
OBSERVE = ModelCall("observation", lambda m, x, previous, y, step: m.observation_density(y, x, step), masked=False)
OBSERVE_PARTIAL = ModelCall("observation", OBSERVE.function)
INITIAL_LOC_SCALE = ModelCall("initial", lambda m, x, previous, y, step: _loc_scale(m, None, step, x))
LOC_SCALE = ModelCall("transition", lambda m, x, previous, y, step: _loc_scale(m, previous, step, x))
PRIOR = PriorCall()
