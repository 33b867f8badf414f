"""The figure of the parameters."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torch_smc2.model.environment import isolated
from torch_smc2.model.layout import element_labels
from torch_smc2.panels.posterior import PanelPosterior
from torch_smc2.plots.style import LEVELS, POSTERIOR, PRIOR, WIDTH, add_legend, literal, new_figure, tidy
from torch_smc2.randomness import Key
from torch_smc2.results.posterior import Posterior, check_posterior
from torch_smc2.results.quantities import as_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_HISTOGRAMS = 4
_MAX_LABELS = 25
_PRIOR_NUMBERS, _NEW_UNITS = 2_000_000, 4000


def parameters(posterior: Posterior, names: Sequence[str] | None = None) -> "Figure":
    """The posterior of each parameter, with its prior.

    A parameter of up to four elements gets a histogram for each. A longer one gets one row of intervals. So does
    each element of a `PerUnit` parameter, with the units in the order of their medians, over the range of a new unit.

    Args:
        posterior: The fit.
        names: Which parameters to show; by default all, derived ones too.
    """
    check_posterior(posterior)
    particles = posterior.particles
    chosen = list(particles) if names is None else [names] if isinstance(names, str) else list(names)
    if not chosen or not set(chosen) <= particles.keys():
        raise ValueError(f"There is nothing to plot for names={names!r}: the model's parameters are {list(particles)}.")
    own = [name for name in chosen if isinstance(posterior, PanelPosterior) and name in posterior.per_unit]
    short = [name for name in chosen if name not in own and particles[name][0].numel() <= _MAX_HISTOGRAMS]
    long = [name for name in chosen if name not in short and name not in own]
    spreads = _spreads(posterior, own) if own and isinstance(posterior, PanelPosterior) else []
    count = sum(particles[name][0].numel() for name in short)
    columns = 2 if count == 4 else min(max(count, 1), 3)
    rows = math.ceil(count / columns)

    figure = new_figure(
        2.0 * (rows + len(long)) + 2.5 * len(spreads) + 0.5, WIDTH if long or own else min(WIDTH, 3.4 * columns)
    )
    grid = figure.add_gridspec(rows + len(long) + len(spreads), columns, wspace=0.08, hspace=0.08)
    prior, weights, cells = _prior_draws(posterior), as_array(posterior.weights), iter(range(count))
    for name in short:
        for label, ours, before in zip(
            element_labels(name, particles[name].shape[1:]), *map(_columns, (particles[name], prior[name]))
        ):
            _histogram(tidy(figure.add_subplot(grid[next(cells)])), label, ours, weights, before)
    quantiles = posterior.quantile(LEVELS)
    for row, name in enumerate(long, rows):
        _intervals(tidy(figure.add_subplot(grid[row, :])), name, quantiles[name], prior[name])
    for row, spread in enumerate(spreads, rows + len(long)):
        _units(tidy(figure.add_subplot(grid[row, :])), *spread)
    add_legend(figure)
    return figure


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
    axes.stairs(density, edges, fill=True, color=POSTERIOR, alpha=0.55, linewidth=0, label="posterior")
    before = np.histogram(prior, edges)[0] / (len(prior) * width)
    axes.plot(edges[:-1] + width / 2, before, "--", color=PRIOR, linewidth=1.5, clip_on=False, label="prior")
    axes.set(xlabel=label, yticks=[], xlim=(start, stop), ylim=(0, None))
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=5)


def _intervals(axes: Any, name: str, quantiles: Tensor, prior: Tensor) -> None:
    places = _bars(axes, _columns(quantiles))
    bottom, top = np.nanquantile(_columns(prior), (LEVELS[0], LEVELS[-1]), axis=1)
    # A vague prior would otherwise squash the intervals flat.
    limits = axes.get_ylim()
    axes.bar(places, top - bottom, 0.7, bottom, color=PRIOR, alpha=0.13, label="prior, 90%")
    axes.set(xlabel=f"element of {name}", ylabel=name, ylim=limits)
    every = math.ceil(len(places) / _MAX_LABELS)
    axes.set_xticks(places[::every], [label[1:-1] for label in element_labels("", quantiles.shape[1:])[::every]])


def _units(axes: Any, label: str, units: np.ndarray, quantiles: np.ndarray, new: np.ndarray) -> None:
    """Draw each unit's `quantiles` of one element, over the range of the draws for a `new` unit."""
    order = quantiles[:, len(LEVELS) // 2].argsort()
    places = _bars(axes, quantiles[order])
    axes.axhspan(*np.nanquantile(new, (LEVELS[0], LEVELS[-1])), color=PRIOR, alpha=0.13, lw=0, label="a new unit, 90%")
    every = math.ceil(len(places) / _MAX_LABELS)
    names = list(map(literal, units[order][::every]))
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 60 else {}
    axes.set_xticks(places[::every], names, fontsize="small", **slanted)
    axes.set(xlabel="unit", ylabel=label)


def _bars(axes: Any, quantiles: np.ndarray) -> np.ndarray:
    """Draw an interval for each row of `quantiles`, and return their places."""
    low, lower, median, upper, high = quantiles.T
    places, size = np.arange(len(median)), min(1.0, 80 / len(median))
    axes.vlines(places, low, high, color=POSTERIOR, linewidth=size, label="posterior, 90%")
    axes.vlines(places, lower, upper, color=POSTERIOR, linewidth=3 * size, label="posterior, 50%")
    axes.plot(places, median, "o", color=POSTERIOR, markerfacecolor="white", markersize=3.5 * size)
    return places


def _spreads(posterior: PanelPosterior, names: Sequence[str]) -> list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Give the arguments of `_units` for each element of the `PerUnit` parameters `names`."""
    parameters, units = posterior._model.parameters, np.array(list(map(str, posterior.units)))
    shared, quantiles = posterior.get_shared_samples(_NEW_UNITS), posterior.quantile(LEVELS)
    with isolated():
        new = parameters.report(parameters.sample(_NEW_UNITS, Key(0), parameters.read_values(shared)[0]))
    return [
        (label, units, of_units, draws)
        for name in names
        for label, of_units, draws in zip(
            element_labels(name, new[name].shape[1:]),
            as_array(quantiles[name]).reshape(len(LEVELS), len(units), -1).T,
            _columns(new[name]),
        )
    ]


def _prior_draws(posterior: Posterior) -> dict[str, Tensor]:
    """Draws serve where no formula does: for priors that depend on others, and for derived parameters."""
    parameters = posterior._model.parameters
    count = min(max(_PRIOR_NUMBERS // max(parameters.num_values, 1), 1000), 400_000)
    with isolated():
        return parameters.report(parameters.sample(count, Key(0)))


def _columns(draws: Tensor) -> np.ndarray:
    """A row of draws for each element."""
    return as_array(draws).reshape(len(draws), -1).T
