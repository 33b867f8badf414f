"""A bootstrap filter that autograd can follow, for models whose paths have no density.

Each draw enters its particle's weight by its score function, and resampling keeps the gradient of the weights that it
resets (Poyiadjis, Doucet and Singh 2011; Ścibior and Wood 2021). The gradient's bias vanishes as the particles grow.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import degenerate, draw, log_density
from torch_smc2.engines.tensor.resampling import systematic, take
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.series import Series
from torch_smc2.model.step import Choose
from torch_smc2.weights import without_nan

Sampler = Callable[[Tensor | None, int, int, list[Tensor]], Tensor]
"""Draws states differentiably, from the previous ones or `None`, the row and the sub-step.

It appends the log-density of each draw whose own gradient it drops.
"""


def differentiable_log_likelihood(
    bound: BoundModel, series: Series, batch: tuple[int, int], samplers: Mapping[str, Sampler]
) -> Tensor:
    """Estimate the log-likelihood with `batch[0]` filters of `batch[1]` particles, from torch's global generator.

    Args:
        samplers: What stands in for `sample_initial` or `sample_transition`, by "initial" and "transition".
    """
    scores: list[Tensor] = []

    def choose(distribution: Distribution, _: str | None) -> Tensor:
        if distribution.has_rsample and degenerate(distribution).any():
            return distribution.expand(torch.Size(batch)).rsample()
        value = draw(distribution, batch)
        scores.append(log_density(distribution, value))
        return value

    x, log_weights = None, torch.zeros(batch, dtype=torch.float64, device=series.device)
    total = log_weights[:, 0]
    for t in range(len(series)):
        y, step = series.at(t)
        if x is not None:
            ancestors = systematic(log_weights.detach().exp(), conditional=False)
            x, log_weights = take(x, ancestors), gradient_only(log_weights.gather(1, ancestors))
        x = advance(bound, x, series, t, batch, choose, samplers, scores)
        log_weights = sum(map(gradient_only, scores), log_weights)
        scores.clear()
        if series.present[t]:
            log_weights = without_nan(log_weights + bound.observation_density(y, x, step))
        increment = log_weights.logsumexp(1)
        total, log_weights = total + increment - math.log(batch[1]), without_nan(log_weights - increment[:, None])
    return total


def advance(
    bound: BoundModel,
    x: Tensor | None,
    series: Series,
    t: int,
    batch: tuple[int, int],
    choose: Choose,
    samplers: Mapping[str, Sampler],
    scores: list[Tensor],
) -> Tensor:
    """Draw the states at row `t`, by `samplers` or else with `choose` behind the model's draws."""
    y, step = series.at(t)
    for substep in range(-(t == 0), series.num_substeps[t]):
        if (sampler := samplers.get("initial" if x is None else "transition")) is not None:
            x = sampler(x, t, max(substep, 0), scores)
        else:
            x = bound.run(x, step._with(substep=y.new_full((1, 1), max(substep, 0))), batch, choose)
    assert x is not None
    return x


def gradient_only(term: Tensor) -> Tensor:
    """Make zeros with the gradient of `term`."""
    return torch.where(term.isfinite(), term - term.detach(), 0.0)
