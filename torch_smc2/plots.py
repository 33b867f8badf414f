"""Figures of a fit. Each function returns a Matplotlib figure, to show, restyle or save.

They need the `plots` extra. Matplotlib is imported when the first figure is made.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_smc2.data import Times
from torch_smc2.errors import import_extra
from torch_smc2.model.environment import isolated
from torch_smc2.randomness import Key
from torch_smc2.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["diagnostics", "forecast", "parameters", "states"]

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
_POSTERIOR, _PRIOR, _DATA = _COLOURS[0], "#555555", "#222222"
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_WIDTH = 8.0
_MAX_HISTOGRAMS = 4
_MAX_LABELS = 25
_DEFAULT_COMPONENTS = 8
_PRIOR_NUMBERS = 2_000_000


def parameters(posterior: Posterior, names: Sequence[str] | None = None) -> "Figure":
    """The posterior of each parameter, with its prior.

    A parameter of up to four elements gets a histogram for each. A longer one gets one panel of intervals.

    Args:
        posterior: The fit.
        names: Which parameters to show; by default all, derived ones too.
    """
    particles = posterior.particles
    chosen = list(particles) if names is None else [names] if isinstance(names, str) else list(names)
    if not chosen or not set(chosen) <= particles.keys():
        raise ValueError(f"There is nothing to plot for names={names!r}: the model's parameters are {list(particles)}.")
    short = [name for name in chosen if particles[name][0].numel() <= _MAX_HISTOGRAMS]
    long = [name for name in chosen if name not in short]
    count = sum(particles[name][0].numel() for name in short)
    columns = 2 if count == 4 else min(max(count, 1), 3)
    rows = math.ceil(count / columns)

    figure = _figure(2.0 * (rows + len(long)) + 0.5, _WIDTH if long else min(_WIDTH, 3.4 * columns))
    grid = figure.add_gridspec(rows + len(long), columns, wspace=0.08, hspace=0.08)
    prior, weights, cells = _prior_draws(posterior), _numpy(posterior.weights), iter(range(count))
    for name in short:
        for label, ours, before in zip(
            _labels(name, particles[name].shape[1:]), *map(_columns, (particles[name], prior[name]))
        ):
            _histogram(_tidy(figure.add_subplot(grid[next(cells)])), label, ours, weights, before)
    quantiles = posterior.quantile(_LEVELS)
    for row, name in enumerate(long, rows):
        _intervals(_tidy(figure.add_subplot(grid[row, :])), name, quantiles[name], prior[name])
    _legend(figure)
    return figure


def states(posterior: Posterior, components: Sequence[int] | None = None, *, show_data: bool | None = None) -> "Figure":
    """The state given all the data: its median with 50% and 90% bands, or the probability of each discrete value.

    Args:
        posterior: The fit.
        components: Which elements of a vector state to show, counted in row order; by default the first eight.
        show_data: Whether to draw the observations too, which needs them to have the state's shape. By default they
            are drawn where they lie close to it.
    """
    paths, y = posterior.sample_states(), _numpy(posterior._data.y)
    comparable = y[0].size == paths[0, 0].numel()
    if show_data and not comparable:
        raise ValueError(f"show_data needs observations of the state's shape, {tuple(paths.shape[2:])}.")
    labels, (times, _) = _labels("x", paths.shape[2:]), _time_axis(posterior)
    figure, panels = _time_panels(posterior, components, len(labels))
    for index, axes in panels.items():
        draws = _numpy(paths.reshape(*paths.shape[:2], -1)[..., index])
        values = np.unique(draws)
        if len(values) <= len(_COLOURS) and (not paths.is_floating_point() or set(values) == {0, 1}):
            _probabilities(axes, times, draws, values)
            axes.set_ylabel(f"probability of {labels[index]}")
            continue
        median = _bands(axes, times, draws)
        axes.set_ylabel(labels[index])
        if comparable:
            observed = y.reshape(len(y), -1)[:, index]
            if _lies_close(observed, median) if show_data is None else show_data:
                axes.plot(times, observed, ".", color=_DATA, markersize=3, label="observed")
    _legend(figure)
    return figure


def forecast(
    posterior: Posterior,
    steps: int,
    covariates: Any = None,
    *,
    components: Sequence[int] | None = None,
    history: int | None = None,
) -> "Figure":
    """The latest observations, and the median with 50% and 90% bands of those to come.

    Args:
        posterior: The fit.
        steps: How far ahead.
        covariates: One row for each of those steps, if the fit had covariates.
        components: Which elements of a vector observation to show; by default the first eight.
        history: How many past observations to show; by default five times `steps`, and at least 50.
    """
    data = posterior._data
    ahead = posterior.forecast(steps, covariates=covariates, num_samples=max(len(posterior.weights), 4000))["y"]
    shown = slice(max(len(data) - (max(5 * steps, 50) if history is None else history), 0), None)
    labels = _labels("y", ahead.shape[2:])
    if data.y_columns is not None and len(data.y_columns) == len(labels):
        labels = [str(column) for column in data.y_columns]
    past, future = _time_axis(posterior, steps)
    figure, panels = _time_panels(posterior, components, len(labels))
    for index, axes in panels.items():
        observed = _numpy(data.y).reshape(len(data), -1)[shown, index]
        axes.plot(past[shown], observed, ".-", color=_DATA, linewidth=0.6, markersize=3, label="observed")
        _bands(axes, future, _numpy(ahead.reshape(len(ahead), steps, -1)[..., index]))
        axes.set_ylabel(labels[index])
    _legend(figure)
    return figure


def diagnostics(posterior: Posterior) -> "Figure":
    """How the fit went, stage by stage: its progress, the ESS, and each kernel's moves and acceptance rate.

    An ESS far below the threshold marks an observation that surprised the model. Ever more moves at an ever lower
    acceptance rate mark a kernel that is failing.
    """
    stages, figure = posterior.history, _figure(5.2)
    ticker = import_extra("matplotlib.ticker", "plots")
    progress, ess, moves, acceptance = map(_tidy, figure.subplots(2, 2, sharex=True, gridspec_kw={"wspace": 0.06}).flat)
    numbers = np.arange(1, len(stages) + 1)
    line = {"marker": "o", "markersize": 3, "linewidth": 1.2}

    if any(stage.temperature < 1 for stage in stages):
        progress.plot(numbers, [stage.temperature for stage in stages], color=_DATA, **line)
        progress.set(ylabel="temperature", yscale="log" if stages[0].temperature < 0.01 else "linear")
    else:
        progress.plot(numbers, [stage.num_observations for stage in stages], color=_DATA, **line)
        progress.set(ylabel="observations taken in", ylim=(0, 1.05 * max(posterior.num_observations, 1)))
    ess.plot(numbers, [stage.ess for stage in stages], color=_DATA, **line)
    ess.set(ylabel="ESS before resampling", ylim=(0, 1.05 * len(posterior.weights)))

    below = np.zeros(len(stages))
    for index, kernel in enumerate(posterior.kernels):
        colour, name = _COLOURS[index % len(_COLOURS)], type(kernel).__name__.replace("ParticleG", "particle G")
        alike = [other for other in posterior.kernels if type(other) is type(kernel)]
        label = name if len(alike) == 1 else f"{name} (kernel {index}, size {stages[-1].num_state_particles[index]})"
        made = np.array([stage.moves[index] for stage in stages])
        moves.bar(numbers, made, bottom=below, color=colour, label=label)
        acceptance.plot(numbers, [stage.acceptance[index] for stage in stages], color=colour, **line)
        below += made
    moves.set(xlabel="stage", ylabel="moves", ylim=(0, 1.05 * below.max(initial=1)))
    acceptance.set(xlabel="stage", ylabel="acceptance rate", ylim=(0, 1.02))
    for axis in (moves.xaxis, moves.yaxis):
        axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    figure.align_ylabels()
    if stages:
        _legend(figure)
    return figure


def _figure(height: float, width: float = _WIDTH) -> "Figure":
    return import_extra("matplotlib.pyplot", "plots").figure(figsize=(width, height), layout="constrained")


def _tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _legend(figure: "Figure") -> None:
    """One legend above all the panels, where it hides nothing."""
    entries = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 5), frameon=False)


def _histogram(axes: Any, label: str, values: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> None:
    kept = (weights > 0) & np.isfinite(values)
    values, weights = values[kept], weights[kept]
    order = values.argsort()
    low, high = np.interp([0.002, 0.998], weights[order].cumsum(), values[order]) if kept.any() else (0.0, 0.0)
    margin = 0.15 * (high - low) or 0.05 * abs(low) or 0.5
    # The margin stops where the prior does, so that no bar reaches past the edge of the support.
    floor, ceiling = (np.nanmin(prior), np.nanmax(prior)) if low < high else (-np.inf, np.inf)
    start, stop = max(low - margin, min(floor, low)), min(high + margin, max(ceiling, high))
    edges = np.linspace(start, stop, int(np.clip(math.sqrt(len(values)), 10, 50)) + 1)
    width = edges[1] - edges[0]
    density = np.histogram(values, edges, weights=weights)[0] / width
    axes.stairs(density, edges, fill=True, color=_POSTERIOR, alpha=0.55, linewidth=0, label="posterior")
    before = np.histogram(prior, edges)[0] / (len(prior) * width)
    axes.plot(edges[:-1] + width / 2, before, "--", color=_PRIOR, linewidth=1.5, clip_on=False, label="prior")
    axes.set(xlabel=label, yticks=[], xlim=(start, stop), ylim=(0, None))
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)


def _intervals(axes: Any, name: str, quantiles: Tensor, prior: Tensor) -> None:
    low, lower, median, upper, high = _columns(quantiles).T
    places = np.arange(len(median))
    bottom, top = np.nanquantile(_columns(prior), (_LEVELS[0], _LEVELS[-1]), axis=1)
    axes.vlines(places, low, high, color=_POSTERIOR, linewidth=1, label="posterior, 90%")
    axes.vlines(places, lower, upper, color=_POSTERIOR, linewidth=3, label="posterior, 50%")
    axes.plot(places, median, "o", color=_POSTERIOR, markerfacecolor="white", markersize=3.5)
    # A vague prior would otherwise squash the intervals flat.
    limits = axes.get_ylim()
    axes.bar(places, top - bottom, 0.7, bottom, color=_PRIOR, alpha=0.13, label="prior, 90%")
    axes.set(xlabel=f"element of {name}", ylabel=name, ylim=limits)
    every = math.ceil(len(places) / _MAX_LABELS)
    axes.set_xticks(places[::every], [label[1:-1] for label in _labels("", quantiles.shape[1:])[::every]])


def _bands(axes: Any, times: Any, draws: np.ndarray) -> np.ndarray:
    """Returns the median. Quantiles are values that were drawn, so those of counts are whole."""
    low, lower, median, upper, high = np.nanquantile(draws, _LEVELS, axis=0, method="inverted_cdf")
    for bottom, top, alpha, label in [(low, high, 0.2, "90%"), (lower, upper, 0.4, "50%")]:
        if len(times) == 1:
            axes.vlines(times, bottom, top, color=_POSTERIOR, alpha=alpha, linewidth=6, label=label)
        else:
            axes.fill_between(times, bottom, top, color=_POSTERIOR, alpha=alpha, linewidth=0, label=label)
    axes.plot(times, median, "o" if len(times) == 1 else "-", color=_POSTERIOR, linewidth=1.3, label="median")
    return median


def _probabilities(axes: Any, times: Any, draws: np.ndarray, values: np.ndarray) -> None:
    shares = [(draws == value).mean(0) for value in values]
    colours = [_COLOURS[int(value) % len(_COLOURS)] for value in values]
    colours = colours if len(set(colours)) == len(colours) else list(_COLOURS)
    axes.stackplot(times, shares, labels=[f"state {value:g}" for value in values], colors=colours, step="mid", lw=0)
    axes.set_ylim(0, 1)
    axes.margins(x=0)


def _lies_close(observed: np.ndarray, median: np.ndarray) -> bool:
    """Whether the state, read as it is, predicts the data better than their own mean does."""
    seen = ~np.isnan(observed)
    return bool(seen.any() and np.mean((observed - median)[seen] ** 2) < observed[seen].var())


def _time_panels(posterior: Posterior, components: Sequence[int] | None, size: int) -> tuple["Figure", dict[int, Any]]:
    chosen = list(range(min(size, _DEFAULT_COMPONENTS)) if components is None else dict.fromkeys(components))
    if not chosen or not all(index in range(size) for index in chosen):
        raise ValueError(f"components must be a list of integers from 0 to {size - 1}, not {components!r}.")
    figure = _figure(1.7 + 1.6 * len(chosen))
    panels = [_tidy(axes) for axes in figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]]
    times = posterior._data.times
    if times is not None and times.kind in ("datetime", "period"):
        dates = import_extra("matplotlib.dates", "plots")
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        panels[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif times is not None and times.kind == "timedelta":
        panels[-1].set_xlabel(f"{times.name or 'time'} ({_duration_unit(times)[0]})")
    else:
        panels[-1].set_xlabel((times.name if times is not None and _are_plottable(times) else None) or "time step")
    panels[0].margins(x=0.01)
    figure.align_ylabels()
    return figure, dict(zip(chosen, panels))


def _time_axis(posterior: Posterior, steps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Where the observed steps lie, and the next `steps`, in a form that Matplotlib takes."""
    times, length = posterior._data.times, posterior.num_observations
    if times is None or not _are_plottable(times):
        return np.arange(length), np.arange(length, length + steps)

    def plain(index: Any) -> np.ndarray:
        if times.kind == "period":
            index = index.to_timestamp()
        if getattr(index, "tz", None) is not None:
            index = index.tz_localize(None)  # the local clock
        return np.asarray(index) / _duration_unit(times)[1] if times.kind == "timedelta" else np.asarray(index)

    return plain(times.to_index()), plain(times.future(steps))


def _are_plottable(times: Times) -> bool:
    return times.are_dates or (times.kind == "number" and bool((np.diff(times.values) > 0).all()))


def _duration_unit(times: Times) -> tuple[str, np.timedelta64]:
    longest = np.abs(np.asarray(times.to_index())).max()
    units = [("days", np.timedelta64(1, "D")), ("hours", np.timedelta64(1, "h")), ("minutes", np.timedelta64(1, "m"))]
    return next((unit for unit in units if longest >= 3 * unit[1]), ("seconds", np.timedelta64(1, "s")))


def _prior_draws(posterior: Posterior) -> dict[str, Tensor]:
    """Draws serve where no formula does: for priors that depend on others, and for derived parameters."""
    found = posterior._model.parameters
    count = min(max(_PRIOR_NUMBERS // max(found.num_values, 1), 1000), 400_000)
    with isolated():
        return found.report(found.sample(count, Key(0)))


def _labels(name: str, shape: Sequence[int]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(*shape)]


def _columns(draws: Tensor) -> np.ndarray:
    """A row of draws for each element."""
    return _numpy(draws).reshape(len(draws), -1).T


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(np.float64)
