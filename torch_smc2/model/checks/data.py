"""Check data against a model that has passed its own check."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import torch
from pyro.distributions import Delta
from torch import Tensor

from torch_smc2.distributions import can_marginalise, draw, is_gaussian, never_possible
from torch_smc2.errors import DataError, ModelError
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.checks.independence import Inputs, on_fixed_noise
from torch_smc2.model.discovery import family_name
from torch_smc2.model.series import Series
from torch_smc2.model.spec import Capability
from torch_smc2.model.structure.linear import linear_system
from torch_smc2.randomness import Key

if TYPE_CHECKING:
    from torch_smc2.model.prepared import PreparedModel

_MAX_GAP_PATTERNS = 64
# The step from 0 to the first observation is out of line if it is this many times the data's typical step.
_FAR_FROM_DATA, _OPENING_ROWS = 3.0, 200
# A start this many times as wide as the data's steps leaves an error near 1e-3 in a Kalman filter's log-likelihood.
_WIDEST_START, _SPREAD_BATCH = 3e6, (41, 37)


def check_data(model: "PreparedModel", series: Series, start: int = 0) -> None:
    """Refuse values, gaps and times that the model cannot have, from row `start` on.

    Raises:
        DataError: With the place and the cure.
        ModelError: If a method fails at some row.
    """
    spec = model.spec
    if spec.reads_time:
        series["substep_dt"]  # raises if the times cannot be trusted, or need too many sub-steps
    reads = _try_every_row(model, series, start)
    missing = np.isnan(series.raw_y)
    missing[:start] = False
    if missing.any():
        told = "step.previous_observed" in reads or spec.reads_any("step.previous_observed")
        if ("step.previous_y" in reads or spec.reads_any("step.previous_y")) and not told:
            raise DataError(
                f"{series.place(missing)} is missing, but the model reads `step.previous_y`, so it cannot have gaps. "
                "Read `step.previous_observed` too, to treat the row after a gap apart; or fill the gap."
            )
        if (partial := missing & series.present[:, None]).any():
            _check_partial_gaps(model, series, partial)
    if spec.can(Capability.BATCHED_TIME):
        _check_support(model, series, start)


def data_concerns(model: "PreparedModel", series: Series, start: int = 0) -> dict[str, str]:
    """A warning for each kind of doubt about the rows from `start` on."""
    concerns: dict[str, str] = {}
    for part, first in zip(series.parts, series.offsets):
        concerns = part.concerns(max(start - first, 0), model.spec.reads_time) | concerns
    if start < _OPENING_ROWS and (message := _first_lag_concern(model, series)):
        concerns["previous_y"] = message
    if start < _OPENING_ROWS and (message := _wide_start_concern(model, series)):
        concerns["wide start"] = message
    return concerns


def _check_support(model: "PreparedModel", series: Series, start: int) -> None:
    for name, distribution in model.spec.distributions["observation"].items():
        entry = model.spec.observation.entries[name]
        columns = slice(entry.columns.start, entry.columns.stop)
        y = torch.from_numpy(series.raw_y[start:, columns]).reshape(-1, *entry.shape).to(model.device)
        impossible = np.zeros(series.raw_y.shape, bool)
        impossible[start:, columns] = never_possible(distribution, y).reshape(len(y), len(entry.columns)).cpu().numpy()
        if (impossible := impossible & series.present[:, None]).any():
            raise DataError(
                f"{series.place(impossible)} is {series.raw_y[impossible][0]}, which the {family_name(distribution)} "
                "in `observation` can never give. Correct it, mark it as missing with NaN, or use another distribution."
            )


def _check_partial_gaps(model: "PreparedModel", series: Series, missing: np.ndarray) -> None:
    for reason, marked in _unscorable_gaps(model, series, missing):
        raise DataError(f"{series.place(marked)} is missing while other components are there, but {reason}.")


def _unscorable_gaps(model: "PreparedModel", series: Series, missing: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for name, distribution in model.spec.distributions["observation"].items():
        within = missing & np.isin(np.arange(missing.shape[1]), model.spec.observation.entries[name].columns)
        partly = within & (within.sum(1, keepdims=True) < distribution.event_shape.numel())
        if partly.any() and not can_marginalise(distribution):
            yield f"single components cannot be left out of the {family_name(distribution)} in `observation`", partly
    if not model.frozen.defines("observation_log_prob"):
        return
    bound, x = model.bind(model.examples.values), model.examples.x
    for row in np.unique(missing, axis=0, return_index=True)[1][:_MAX_GAP_PATTERNS]:
        (y, step), marked = series.at(row), missing & (np.arange(len(missing)) == row)[:, None]
        try:
            scores = [bound.observation_density(value, x, step) for value in (y, y + ~series["observed"][row])]
        except Exception as error:
            yield f"observation_log_prob fails when one is missing ({error})", marked
        if marked.any() and not torch.allclose(scores[0], scores[1], equal_nan=True):
            yield (
                "observation_log_prob scores them all. Use `step.observed` there to leave out the missing ones",
                marked,
            )


def _try_every_row(model: "PreparedModel", series: Series, start: int) -> set[str]:
    """Run one particle at each row, where a table may run out or another branch be taken. Returns the reads."""
    spec, reads = model.spec, set[str]()
    batched = spec.can(Capability.BATCHED_TIME)
    if batched and not (spec.reads_any("step.t", "step.time") or spec.reads_covariates):
        return reads
    bound = model.bind(model.examples.values[:1])

    def attempt(first: int, stop: int) -> None:
        y, step = series.over(slice(first, stop))
        step._reads = reads
        x = model.examples.x[:1, :1].expand(1, stop - first, *spec.state.shape)
        with attributing_errors_to("transition"):
            x = bound.draw_state(x, step, x.shape[:2])
        if series.present[first:stop].any():
            with attributing_errors_to("observation"):
                bound.observation_density(y, x, step)

    rows = range(max(start, 1), len(series))
    with Key(6).seeded(model.device):
        if rows and batched:
            with suppress(ModelError):
                attempt(rows.start, rows.stop)
                return reads
        for row in rows:
            try:
                if series.num_substeps[row]:
                    attempt(row, row + 1)
            except ModelError as error:
                raise ModelError(f"At {series.place(row)}, {error}") from error.__cause__
    return reads


def _first_lag_concern(model: "PreparedModel", series: Series) -> str | None:
    """Whether the zeros in the first `previous_y` are far from the data, and reach the first row's likelihood."""
    if not model.spec.reads_any("step.previous_y") or len(series) < 3:
        return None
    opening = series.raw_y[: min(_OPENING_ROWS, series.offsets[1])]
    steps = np.ma.masked_invalid(np.diff(opening, axis=0))
    far = np.abs(opening[0]) > _FAR_FROM_DATA * np.sqrt((steps**2).mean(0).filled(np.inf))
    if not far.any():
        return None

    def first_row(inputs: Inputs) -> Tensor:
        bound, batch = model.bind(inputs.values), tuple(model.examples.x.shape[:2])
        x = bound.advance(None, inputs.step, batch, min(int(series.num_substeps[0]), 1))
        scored = [bound.observation_density(inputs.y, x, inputs.step)[..., None]] if series.present[0] else []
        return torch.cat([x.reshape(*batch, -1).double(), *scored], -1)

    (y, step), (values, x) = series.at(0), model.examples
    shifted = step._with(previous_y=y * torch.from_numpy(far).to(y.device).reshape(y.shape[2:]))
    with Key(6).seeded(model.device):
        at_zero, at_data = (on_fixed_noise(first_row, Inputs(values, x, x, y, given)) for given in (step, shifted))
    if at_zero is None or at_data is None or torch.allclose(at_zero, at_data, equal_nan=True):
        return None
    return (
        f"`step.previous_y` is 0 at the first row, far from the data, which begin at {opening[0][far][0]:.4g}. That "
        "one row can distort the whole fit. Pass `condition_on_first=True` to `super().__init__`, or treat "
        "`step.t == 0` apart."
    )


def _wide_start_concern(model: "PreparedModel", series: Series) -> str | None:
    """Whether a Kalman filter would lose the noise's variance in rounding that of the first state."""
    spec, rows = model.spec, min(_OPENING_ROWS, series.offsets[1])
    opening = np.ma.masked_invalid(series.raw_y[:rows][series.present[:rows]])
    names = [name for name, d in spec.distributions["observation"].items() if is_gaussian(d) or isinstance(d, Delta)]
    if len(opening) < 4 or not names or spec.state.size == 1:
        return None
    steps = np.ma.stack([np.abs(np.diff(opening, order, axis=0)).mean(0) for order in (1, 2)]).min(0)
    ratio = (_first_spread(model, series, names) / steps).filled(0).max()
    if not ratio > _WIDEST_START or not any(map(spec.can, (Capability.KALMAN, Capability.RAO_BLACKWELL))):
        return None
    if linear_system(model.tracer, spec.can(Capability.KALMAN)).size == 1:  # a lone variance cancels nothing
        return None
    return (
        f"`initial` spreads the first observation {ratio:.0e} times as wide as the data's steps. Rounding then spoils "
        "the Kalman filter, even in float64, and the likelihood may be wrong. Centre `initial` near the data, and give "
        "it a scale of at most 1e5 such steps."
    )


def _first_spread(model: "PreparedModel", series: Series, names: list[str]) -> np.ndarray:
    """How widely initial states spread each column of these entries of the observation; 0 for the others.

    That may depend on parameters which the data will settle, so the least over draws of the prior counts.
    """
    layout, values = model.spec.observation, model.parameters.sample(_SPREAD_BATCH[0], Key(1))
    spread, step = np.zeros(layout.size), series.at(int(series.present.argmax()))[1]
    with Key(6).seeded(model.device), attributing_errors_to("observation"):
        bound = model.bind(values)
        distributions = bound.observations(bound.draw_state(None, series.at(0)[1], _SPREAD_BATCH), step)
        for name in names:
            draws = draw(distributions[name], _SPREAD_BATCH).double().reshape(*_SPREAD_BATCH, -1).cpu()
            spread[layout.entries[name].columns] = np.fmin.reduce(draws.std(1).numpy())
    return spread
