"""The figures of states, forecasts and one-step predictions."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_smc2.plots.sheets import Sheet, draw_each
from torch_smc2.plots.style import COLOURS, DATA, LEVELS, OUTLIER, POSTERIOR, PRIOR
from torch_smc2.plots.time_axis import TimeAxis
from torch_smc2.results import quantities
from torch_smc2.results.posterior import Posterior, check_posterior
from torch_smc2.results.quantities import StateFunction, as_array
from torch_smc2.settings import central_levels, check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Components = Sequence[int | str] | str | None

_DEFAULT_COMPONENTS = 8
_FORECAST_DRAWS = 4000
_LAG_DRAWS = 8
_PIT_BINS = 10


def states(
    posterior: Posterior,
    components: Components = None,
    *,
    show_data: bool | None = None,
    of: StateFunction | None = None,
    filtered: bool = False,
    units: Sequence[Any] | None = None,
) -> "Figure":
    """Draw the state over time: its median with 50% and 90% bands, or the probability of each discrete value.

    Args:
        posterior: The fit.
        components: What to show: names such as "level" or "season[0]", or places counted in row order. By default
            lags of other elements are left out. If more than eight remain, it is the first of each entry, or the first
            eight of a tensor.
        show_data: Whether to draw the observations too. That needs them to be one column, or to have the state's shape
            or names. By default they are drawn where they lie close to it.
        of: A function from the state to a dict of what to show in its place, as in `tables.states`.
        filtered: Whether the state at t is given only y[:t + 1], rather than all the data.
        units: The labels of the units of a panel to draw side by side; by default the first twelve.
    """

    def draw(sheet: Sheet, posterior: Posterior) -> None:
        shown = quantities.of_past(posterior, of, filtered)
        lags = _lags(posterior) if components is None and of is None else set()
        chosen = _choose([name for name in shown if name not in lags], components)
        observed = _pair_with_data(posterior, list(shown))
        if show_data and observed.keys().isdisjoint(chosen):
            raise ValueError(f"show_data needs one column of observations, or one for each of {list(shown)}.")
        # Among many quantities, some lie near the data by chance.
        limit = 1.0 if len(shown) == posterior._model.spec.observation.size else 0.1
        axis = TimeAxis(posterior._data.index())
        panels = sheet.next_cell(axis, len(chosen))
        for name, (axes,) in zip(chosen, panels):
            rows = slice(len(axis.past) - shown[name].shape[1], None)
            median = _quantity(axes, name, axis.past[rows], shown[name])
            if median is None or name not in observed:
                continue
            if _lies_close(observed[name][rows], median, limit) if show_data is None else show_data:
                axes.plot(axis.past, observed[name], ".", color=DATA, markersize=3, label="observed")

    return draw_each(posterior, units, draw)


def forecast(
    posterior: Posterior,
    steps: int,
    covariates: Any = None,
    *,
    components: Components = None,
    history: int | None = None,
    of: StateFunction | None = None,
    units: Sequence[Any] | None = None,
    **arguments: Any,
) -> "Figure":
    """Draw the latest observations, and the median with 50% and 90% bands of those to come.

    Args:
        posterior: The fit.
        steps: How far ahead.
        covariates: One row for each of those steps, if the model reads covariates.
        components: Which columns of the observations to show, by name or place; by default the first eight.
        history: How many past rows to show; by default five times `steps`, and at least 50.
        of: A function of the state, as in `tables.states`. Each entry gets a panel of its past and future.
        units: Which units of a panel to draw, as in `states`.
        **arguments: Those of `Posterior.forecast`: `times`, `parameters`, `num_samples` and `seed`.
    """

    def draw(sheet: Sheet, posterior: Posterior, **arguments: Any) -> None:
        ahead = posterior.forecast(steps, **arguments)
        shown = max(5 * steps, 50) if history is None else check_count("history", history, 0)
        rows = slice(max(posterior.num_observations - shown, 0), None)
        future, observed = quantities.of_observations(posterior, ahead["y"]), _observed(posterior)
        chosen = _choose(list(future), components)
        before = {} if of is None else quantities.of_past(posterior, of)
        after = {} if of is None else quantities.of_future(posterior, of, ahead["x"], arguments)

        to_come = posterior._future(steps, arguments["covariates"], arguments.get("times"))
        axis = TimeAxis(posterior._data.index(), to_come.index())
        panels = sheet.next_cell(axis, len(chosen) + len(after))
        for name, (axes,) in zip(chosen, panels):
            axes.plot(axis.past[rows], observed[name][rows], ".-", color=DATA, lw=0.6, markersize=3, label="observed")
            _bands(axes, axis.future, as_array(future[name]))
            axes.set_ylabel(name)
        for name, (axes,) in zip(after, panels[len(chosen) :]):
            paths = before[name][torch.arange(len(after[name])) % len(before[name]), rows]
            _quantity(axes, name, np.concatenate([axis.past[rows], axis.future]), torch.cat([paths, after[name]], 1))
            axes.axvline(axis.past[-1], color=PRIOR, linewidth=0.8, linestyle=":")

    check_posterior(posterior)
    if not arguments.get("parameters"):  # a scenario may come with its own number of draws
        arguments.setdefault("num_samples", max(len(posterior.weights), _FORECAST_DRAWS))
    return draw_each(posterior, units, draw, {**arguments, "covariates": covariates})


def predictions(
    posterior: Posterior,
    prob: float = 0.9,
    *,
    components: Components = None,
    units: Sequence[Any] | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
) -> "Figure":
    """Draw each observation against its prediction from the earlier ones, and a histogram of where they lay in them.

    The histogram is flat if the model fits. A U says that the predictions are too narrow, a hump that they are too
    wide, and a slope that they are biased. `components` and `units` are as in `forecast`, and the rest as in
    `tables.predictions`.
    """

    def draw(sheet: Sheet, posterior: Posterior) -> None:
        levels, labels = central_levels(prob), quantities.observation_labels(posterior)
        chosen, ahead = _choose(labels, components), posterior._predictions(levels, num_samples, seed)
        axis = TimeAxis(posterior._data.index())
        times = axis.past[ahead.start :]
        panels = sheet.next_cell(axis, len(chosen), widths=(4, 1))
        for name, (axes, side) in zip(chosen, panels):
            observed, pit, bounds = (
                as_array(part[:, labels.index(name)]) for part in (ahead.observed, ahead.pit, ahead.quantiles)
            )
            lower, median, upper = bounds.T
            outside = (observed < lower) | (observed > upper)
            axes.fill_between(times, lower, upper, color=POSTERIOR, alpha=0.25, linewidth=0, label=f"{100 * prob:g}%")
            axes.plot(times, median, color=POSTERIOR, linewidth=1, label="median")
            axes.plot(times[~outside], observed[~outside], ".", color=DATA, markersize=3, label="observed")
            axes.plot(times[outside], observed[outside], ".", color=OUTLIER, markersize=5, label="outside")
            axes.set_ylabel(name)
            _limit_to(axes, np.concatenate([observed, np.median(bounds, 0)]))
            _pit_histogram(side, pit[~np.isnan(pit)])
        panels[-1][1].set_xlabel("quantile")

    return draw_each(posterior, units, draw, most_columns=2)


def _choose(labels: list[str], components: Components) -> list[str]:
    """Resolve names of entries or elements, and places, to labels."""
    entries: dict[str, list[str]] = {}
    for label in labels:
        entries.setdefault(label.partition("[")[0], []).append(label)
    if components is None:
        many = len(labels) > _DEFAULT_COMPONENTS and len(entries) > 1
        return ([elements[0] for elements in entries.values()] if many else labels)[:_DEFAULT_COMPONENTS]
    known: dict[Any, list[str]] = dict(entries)
    for place, label in enumerate(labels):
        known[place] = known[label] = [label]
    wanted = [components] if isinstance(components, str | Integral) else list(components)
    if not wanted or not all(item in known for item in wanted):
        raise ValueError(
            f"components must be a list of names among {list(entries)}, or of integers from 0 to {len(labels) - 1}, "
            f"not {components!r}."
        )
    return list(dict.fromkeys(label for item in wanted for label in known[item]))


def _lags(posterior: Posterior) -> set[str]:
    """Find the elements of the state that repeat an earlier element one row later."""
    paths = quantities.of_past(posterior, None, num_samples=_LAG_DRAWS)
    values, lags = as_array(torch.stack([path.double() for path in paths.values()])), set()
    for place, name in enumerate(paths if posterior.num_observations > 2 else ()):
        # A smoother's draws repeat only to rounding.
        errors = np.abs(values[:place, :, :-1] - values[place, :, 1:]).max((1, 2))
        if (errors < 1e-3 * np.abs(np.diff(values[place])).mean()).any():
            lags.add(name)
    return lags


def _observed(posterior: Posterior) -> dict[str, np.ndarray]:
    y = as_array(posterior._data.y)
    return dict(zip(quantities.observation_labels(posterior), y.reshape(len(y), -1).T))


def _pair_with_data(posterior: Posterior, labels: list[str]) -> dict[str, np.ndarray]:
    """Find the column of the data that each quantity may be read against."""
    observed, spec = _observed(posterior), posterior._model.spec
    if len(observed) == 1:
        return dict.fromkeys(labels, *observed.values())
    if len(observed) == len(labels) and not spec.state.named and not spec.observation.named:
        return dict(zip(labels, observed.values()))
    return {label: observed[label] for label in labels if label in observed}


def _quantity(axes: Any, name: str, times: np.ndarray, draws: Tensor) -> np.ndarray | None:
    """Draw bands and return their median, or draw probabilities if the quantity is a flag or a label."""
    array, values = as_array(draws), quantities.categories(draws)
    if draws.dtype is torch.bool:
        axes.fill_between(times, array.mean(0), color=POSTERIOR, alpha=0.55, linewidth=0, step="mid")
    elif values is not None or np.array_equal(np.unique(array), [0, 1]):
        _probabilities(axes, times, array, values or [0, 1])
    else:
        axes.set_ylabel(name)
        return _bands(axes, times, array)
    axes.set(ylabel=f"probability of {name}", ylim=(0, 1))
    return None


def _bands(axes: Any, times: Any, draws: np.ndarray) -> np.ndarray:
    """Returns the median. Quantiles are values that were drawn, so those of counts are whole."""
    low, lower, median, upper, high = np.nanquantile(draws, LEVELS, axis=0, method="inverted_cdf")
    for bottom, top, alpha, label in [(low, high, 0.2, "90%"), (lower, upper, 0.4, "50%")]:
        if len(times) == 1:
            axes.vlines(times, bottom, top, color=POSTERIOR, alpha=alpha, linewidth=6, label=label)
        else:
            axes.fill_between(times, bottom, top, color=POSTERIOR, alpha=alpha, linewidth=0, label=label)
    axes.plot(times, median, "o" if len(times) == 1 else "-", color=POSTERIOR, linewidth=1.3, label="median")
    return median


def _probabilities(axes: Any, times: Any, draws: np.ndarray, values: Sequence[int]) -> None:
    shares = [(draws == value).mean(0) for value in values]
    colours = [COLOURS[value % len(COLOURS)] for value in values]
    colours = colours if len(set(colours)) == len(colours) else list(COLOURS)
    axes.stackplot(times, shares, labels=[f"state {value}" for value in values], colors=colours, step="mid", lw=0)


def _pit_histogram(axes: Any, pit: np.ndarray) -> None:
    """The grey band holds about 95% of the bars of a model that fits."""
    counts, edges = np.histogram(pit, _PIT_BINS, (0, 1))
    expected = len(pit) / _PIT_BINS
    margin = 2 * np.sqrt(expected * (1 - 1 / _PIT_BINS))
    axes.axhspan(max(expected - margin, 0), expected + margin, color=PRIOR, alpha=0.13, linewidth=0)
    axes.stairs(counts, edges, fill=True, color=POSTERIOR, alpha=0.55, linewidth=0)
    axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], yticks=[])
    axes.spines["left"].set_visible(False)


def _limit_to(axes: Any, values: np.ndarray) -> None:
    """Keep the first predictions, which are the prior's, from squashing the rest flat."""
    low, high = np.nanmin(values), np.nanmax(values)
    if 0 < (margin := (high - low) / 3) < np.inf:
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low - margin), min(top, high + margin))


def _lies_close(observed: np.ndarray, median: np.ndarray, limit: float) -> bool:
    """Whether the state, read as it is, leaves less than the share `limit` of the data's variance."""
    seen = ~np.isnan(observed)
    return bool(seen.any() and np.mean((observed - median)[seen] ** 2) < limit * observed[seen].var())
