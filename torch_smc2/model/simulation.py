"""The one loop that draws states and observations: for `simulate`, the Pyro model and forecasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_smc2._compat import tree_map_only
from torch_smc2.data import panel_without_observations, without_observations
from torch_smc2.errors import warn
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.environment import isolated
from torch_smc2.model.series import Series
from torch_smc2.model.signature import Signature
from torch_smc2.model.stack import Stack, alike
from torch_smc2.randomness import Key
from torch_smc2.settings import check_count


def unroll(
    bound: BoundModel, series: Series, count: int, start: int = 0, x: Tensor | None = None, path: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Draw `count` packed series over the rows of `series` from `start` on, from torch's global generator.

    Args:
        x: The states before row `start`, `(count, *event)`.
        path: States to keep, so that only the observations are drawn.
    """
    x, states, observations = None if x is None else x[:, None], [], list[Tensor]()
    for t in range(start, len(series)):
        _, step = series.at(t)
        if observations:
            drawn = observations[-1]
            step = step._with(previous_y=drawn, previous_observed=torch.ones_like(drawn, dtype=torch.bool))
        step = step._with(observed=torch.ones_like(series.joined["observed"][None, :1]))
        with attributing_errors_to("initial" if x is None else "transition"):
            x = bound.advance(x, step, (count, 1), series.num_substeps[t]) if path is None else path[:, t, None]
        with attributing_errors_to("observation"):
            observations.append(bound.draw_observation(x, step))
        if t == 0 and path is not None and series.timing.condition_on_first:
            observations[0] = series["y"][:1].expand_as(observations[0])
        states.append(x)
    return torch.cat(states, 1), torch.cat(observations, 1)


def as_results(signature: Signature, x: Tensor, y: Tensor) -> dict[str, Any]:
    """Unpack drawn states and observations, and warn of those that are not finite."""
    for label, layout, draws in (("x", signature.state, x), ("y", signature.observation, y)):
        broken = ~draws.reshape(*draws.shape[:2], -1).isfinite()
        if broken.any():
            step, column = broken.any(0).nonzero()[0].tolist()
            warn(
                f"{int(broken.any(2).any(1).sum())} of the {len(draws)} series drawn hold NaN or infinity, first in "
                f"`{layout.labels(label)[column]}` at step {step}. A value overflowed or left its range: narrow the "
                "priors, draw fewer steps, or use float64."
            )
            break
    return {"x": signature.state.unpack(x), "y": signature.observation.unpack(y)}


def simulate(
    model: nn.Module,
    length: int,
    given: Mapping[str, Any],
    covariates: Any,
    times: Any,
    count: int | None,
    seed: int | None,
) -> dict[str, Any]:
    """Do the work of `StateSpaceModel.simulate`."""
    length = check_count("length", length)
    count = None if count is None else check_count("num_samples", count)
    prior_key, path_key = Key.from_seed(seed).split(2)
    with isolated():
        prepared, series = prepare_again(
            model, without_observations(length, covariates, times), observed=False, as_new=True
        )
        fixed, count = prepared.parameters.read_values(given, count)
        values = prepared.parameters.sample(count, prior_key, fixed)
        with path_key.seeded(prepared.device):
            x, y = unroll(prepared.bind(values), series, count)
        return {**prepared.parameters.report(values), **as_results(prepared.spec, x, y)}


def simulate_panel(
    model: nn.Module,
    length: int,
    given: Mapping[str, Any],
    covariates: Any,
    times: Any,
    units: int | Sequence[Any],
    count: int | None,
    seed: int | None,
) -> dict[str, Any]:
    """Do the work of `StateSpaceModel.simulate` with `units`."""
    length = check_count("length", length)
    count = None if count is None else check_count("num_samples", count)
    is_labels = hasattr(units, "__len__") and not isinstance(units, str)
    labels = list(units) if is_labels else range(check_count("units", units))  # type: ignore[arg-type]
    prior_key, path_key = Key.from_seed(seed).split(2)
    with isolated():
        panel = panel_without_observations(labels, length, covariates, times)
        prepared, series = prepare_again(model, panel, observed=False, as_new=True)
        fixed, count, _ = prepared.hierarchy.read(given, len(panel), count)
        values = prepared.hierarchy.sample(count, len(panel), prior_key, fixed)
        groups = alike(series, range(len(panel)), len(series))
        with path_key.seeded(prepared.device):
            rows = [(values[members].flatten(0, 1), Stack(series, members)) for members in groups]
            drawn = [unroll(prepared.bind(flat), stack.for_filters(len(flat)), len(flat)) for flat, stack in rows]
        order = torch.tensor([index for members in groups for index in members], device=prepared.device).argsort()
        x, y = (
            torch.cat(parts).unflatten(0, (-1, count))[order].transpose(0, 1).flatten(0, 1) for parts in zip(*drawn)
        )
        results = tree_map_only(Tensor, lambda draws: draws.unflatten(0, (count, -1)), as_results(prepared.spec, x, y))
        return {**prepared.hierarchy.report(values), **results}
