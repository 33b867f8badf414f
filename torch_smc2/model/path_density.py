"""The density of whole paths, with time in the place of the state particles."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import degenerate, draw
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.series import Series
from torch_smc2.randomness import Key


def state_log_density(bound: BoundModel, path: Tensor, series: Series, batches_time: bool = True) -> Tensor:
    """Log p(path | parameters) in float64, `(P,)`, for packed paths `(P, T, *event)`."""
    return initial_log_density(bound, path, series) + transition_log_density(bound, path, series, batches_time)


def initial_log_density(bound: BoundModel, path: Tensor, series: Series) -> Tensor:
    return bound.state_density(path[:, :1], None, series.at(0)[1])[:, 0].double()


def transition_log_density(bound: BoundModel, path: Tensor, series: Series, batches_time: bool = True) -> Tensor:
    def transitions(start: int, stop: int) -> Tensor:
        _, step = series.over(slice(start, stop))
        return bound.state_density(path[:, start:stop], path[:, start - 1 : stop - 1], step)

    return _sum_over_time(transitions, range(1, path.shape[1]), path, batches_time)


def observation_log_density(bound: BoundModel, path: Tensor, series: Series, batches_time: bool = True) -> Tensor:
    """Log p(y | path, parameters) in float64, `(P,)`."""
    # Missing steps are left out rather than masked, since a masked NaN still gives a NaN gradient.
    count = int(series.present[: path.shape[1]].sum())

    def observations(start: int, stop: int) -> Tensor:
        rows = slice(start, stop) if count == path.shape[1] else series.present_rows[start:stop]
        y, step = series.over(rows)
        return bound.observation_density(y, path[:, rows], step)

    return _sum_over_time(observations, range(count), path, batches_time)


def proposal_log_density(bound: BoundModel, path: Tensor, series: Series, batches_time: bool = True) -> Tensor:
    """Compute the log-density of a path's states under the model's proposals, where filters use them, `(P,)`."""
    later = torch.from_numpy(np.flatnonzero(series.present[1:] & (series.num_substeps[1:] == 1)) + 1).to(path.device)

    def proposals(start: int, stop: int) -> Tensor:
        rows = later[start:stop]
        return bound.proposal_densities(path[:, rows], path[:, rows - 1], *series.over(rows))[1]

    total = _sum_over_time(proposals, range(len(later) * bound.has_proposal(initial=False)), path, batches_time)
    if bound.has_proposal(initial=True) and series.present[0] and not series.num_substeps[0]:
        total = total + bound.proposal_densities(path[:, :1], None, *series.at(0))[1][:, 0]
    return total


def replay_path(bound: BoundModel, held: Tensor, series: Series, **form: bool) -> tuple[Tensor, Tensor]:
    """Apply `BoundModel.replay` step after step. Returns the results as a path, and their log-density in float64."""
    results, previous = [], None
    log_density = torch.zeros(len(held), dtype=torch.float64, device=held.device)
    for t, entry in enumerate(held.split(1, 1)):
        result, term = bound.replay(entry, previous, series.at(t)[1], **form)
        results.append(result)
        previous, log_density = entry if form.get("to_noise") else result, log_density + term[:, 0]
    return torch.cat(results, 1), log_density


def has_degenerate_step(bound: BoundModel, path: Tensor, series: Series) -> bool:
    """Say whether some draw along a path has no noise, as where a scale is zero."""
    masks, batch = [], (len(path), 1)

    def choose(distribution: Distribution, _: str | None) -> Tensor:
        masks.append(bool(degenerate(distribution).any()))
        return draw(distribution, batch)

    with Key(0).seeded(path.device):
        for t in range(path.shape[1]):
            bound.run(path[:, t - 1 : t] if t else None, series.at(t)[1], batch, choose)
    return any(masks)


def _sum_over_time(term: Callable[[int, int], Tensor], steps: range, path: Tensor, at_once: bool) -> Tensor:
    size = max(len(steps), 1) if at_once else 1
    zeros = torch.zeros(len(path), dtype=torch.float64, device=path.device)
    return sum((term(t, t + size).sum(-1, dtype=torch.float64) for t in steps[::size]), zeros)
