"""The figure of how a fit went."""

from typing import TYPE_CHECKING

import numpy as np

from torch_smc2.errors import import_extra
from torch_smc2.plots.style import COLOURS, DATA, add_legend, new_figure, tidy
from torch_smc2.results.posterior import Posterior, check_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnostics(posterior: Posterior) -> "Figure":
    """How the fit went, stage by stage: its progress, the ESS, and each kernel's moves and acceptance rate.

    An ESS far below the threshold marks an observation that surprised the model. Ever more moves at an ever lower
    acceptance rate mark a kernel that is failing.
    """
    check_posterior(posterior)
    stages, figure = posterior.history, new_figure(5.2)
    ticker = import_extra("matplotlib.ticker", "plots")
    progress, ess, moves, acceptance = map(tidy, figure.subplots(2, 2, sharex=True, gridspec_kw={"wspace": 0.06}).flat)
    numbers = np.arange(1, len(stages) + 1)
    line = {"marker": "o", "markersize": 3, "linewidth": 1.2}

    if any(stage.temperature < 1 for stage in stages):
        progress.plot(numbers, [stage.temperature for stage in stages], color=DATA, **line)
        progress.set(ylabel="temperature", yscale="log" if stages[0].temperature < 0.01 else "linear")
    else:
        progress.plot(numbers, [stage.num_observations for stage in stages], color=DATA, **line)
        progress.set(ylabel="observations taken in", ylim=(0, 1.05 * max(posterior.num_observations, 1)))
    ess.plot(numbers, [stage.ess for stage in stages], color=DATA, **line)
    ess.set(ylabel="ESS before resampling", ylim=(0, 1.05 * len(posterior.weights)))

    below = np.zeros(len(stages))
    for index, kernel in enumerate(posterior.kernels):
        colour, name = COLOURS[index % len(COLOURS)], type(kernel).__name__.replace("ParticleG", "particle G")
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
        add_legend(figure)
    return figure
