"""The density of whole paths, with time in the place of the state particles."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_smc2.model.binding import BoundModel
from torch_smc2.model.step import Series


def state_log_density(bound: BoundModel, path: Tensor, series: Series, batches_time: bool = True) -> Tensor:
    """Log p(path | parameters) in float64, `(P,)`, for paths `(P, T, *event)`."""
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
    (present,) = series.present_on_host[: path.shape[1]].nonzero()

    def observations(start: int, stop: int) -> Tensor:
        times = slice(start, stop) if len(present) == path.shape[1] else series.present_times[start:stop]
        y, step = series.over(times)
        return bound.observation_density(y, path[:, times], step)

    return _sum_over_time(observations, range(len(present)), path, batches_time)


def _sum_over_time(term: Callable[[int, int], Tensor], steps: range, path: Tensor, at_once: bool) -> Tensor:
    size = max(len(steps), 1) if at_once else 1
    zeros = torch.zeros(len(path), dtype=torch.float64, device=path.device)
    return sum((term(t, t + size).sum(-1, dtype=torch.float64) for t in steps[::size]), zeros)
