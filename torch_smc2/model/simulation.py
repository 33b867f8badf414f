"""The one loop that draws states and observations: for `simulate`, the Pyro model and forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_smc2.data import Data, read_covariates
from torch_smc2.errors import DataError, ModelError
from torch_smc2.model.binding import BoundModel, Shapes
from torch_smc2.model.checks.methods import Check
from torch_smc2.model.environment import isolated
from torch_smc2.model.examples import BATCH, attributing_errors_to, central_values, draw_examples
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series, Step
from torch_smc2.randomness import Key
from torch_smc2.settings import check_count

_MAX_GUESSED_WIDTH = 32


@dataclass(frozen=True)
class Origin:
    """Where a simulation sets out: the state `(S, *event)` and the observation before step `t`."""

    t: int = 0
    x: Tensor | None = None
    y: Tensor | None = None


def unroll(
    bound: BoundModel,
    shapes: Shapes,
    count: int,
    length: int,
    covariates: Tensor | None,
    origin: Origin | None = None,
    path: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Draw `count` series of states and observations from the global generator. A given `path` is kept."""
    model, origin = bound.model, origin or Origin()
    x = None if origin.x is None else origin.x[:, None]
    y = torch.zeros(1, 1, *shapes.observation, dtype=model.dtype, device=model.device)
    y = y if origin.y is None else y + model.place(origin.y)
    covariates = None if covariates is None else model.place(covariates)
    times = torch.arange(origin.t, origin.t + length, device=model.device)
    states, observations = [], []
    for index in range(length):
        step = Step(times[None, None, index], None if covariates is None else covariates[None, None, index], y)
        with attributing_errors_to("initial" if x is None else "transition"):
            x = bound.draw_state(x, step, (count, 1)) if path is None else path[:, index, None]
        with attributing_errors_to("observation"):
            y = bound.draw_observation(x, step)
        states.append(x)
        observations.append(y)
    return torch.cat(states, 1), torch.cat(observations, 1)


def prepare_without_data(model: nn.Module, covariates: Tensor | None) -> PreparedModel:
    """Check a model on data of its own making."""
    parameters = Parameters(FrozenModel(model, implied_dtype(model), implied_device(model)))
    frozen, values = parameters.model, central_values(parameters)
    rows = None if covariates is None else covariates[[0, min(1, len(covariates) - 1)]]
    # The shape of `previous_y` is that of the observation, which is not known until one has been drawn.
    guesses: list[tuple[int, ...]] = [(), *((width,) for width in range(1, _MAX_GUESSED_WIDTH))]
    reads: set[str] = set()
    errors = []
    while guesses:
        event = guesses.pop(0)
        series = Series.from_data(
            Data(torch.zeros(2, *event, device="cpu").double(), rows), frozen.dtype, frozen.device
        )
        (_, first), (_, later) = series.at(0), series.at(1)
        first._reads = later._reads = reads
        try:
            examples, shapes = draw_examples(parameters, values, first, later)
            bound = BoundModel(frozen, parameters.unflatten(values[:, None]), shapes.state_dtype)
            with Key(4).seeded(frozen.device), attributing_errors_to("observation"):
                y = bound.draw_observation(examples.x, first)
        except ModelError as error:
            if covariates is None and "covariates" in reads:
                raise DataError("The model reads `step.covariates`, but no covariates were given.") from error
            errors.append(error)
            guesses = guesses if "previous_y" in reads else []
            continue
        shapes = Shapes(shapes.state, shapes.state_dtype, y.shape[len(BATCH) :])
        series = Series.from_data(Data(y[0, :2].double().cpu().nan_to_num(), rows), frozen.dtype, frozen.device)
        return PreparedModel(parameters, shapes, examples, Check(parameters, shapes, examples, series).run())
    raise errors[0]


def simulate(
    model: nn.Module, length: int, given: Mapping[str, Any], covariates: Any, count: int | None, seed: int | None
) -> dict[str, Tensor]:
    length = check_count("length", length)
    count = None if count is None else check_count("num_samples", count)
    prior_key, path_key = Key.from_seed(seed).split(2)
    with isolated():
        rows = read_covariates(covariates, length)
        prepared = prepare_without_data(model, rows)
        fixed, count = prepared.parameters.read_values(given, count)
        values = prepared.parameters.sample(count, prior_key, fixed)
        with path_key.seeded(prepared.device):
            x, y = unroll(prepared.bind(values), prepared.shapes, count, length, rows)
        return {**prepared.parameters.report(values), "x": x, "y": y}
