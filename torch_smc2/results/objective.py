"""The expected log joint density, as a function of a model's live `nn.Parameter`s."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_smc2._compat import tree_leaves
from torch_smc2.data import Data
from torch_smc2.errors import ModelError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.path_density import (
    initial_log_density,
    observation_log_density,
    replay_path,
    transition_log_density,
)
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.spec import STATE_DENSITY, Capability
from torch_smc2.randomness import Key


def expected_log_joint(
    live: nn.Module, fitted: PreparedModel, data: Data, values: Tensor, path: Tensor, weights: Tensor
) -> Tensor:
    """Compute the weighted mean of log p(values, path, y) under the live weights.

    Deterministic entries follow the weights, with the draws held fixed. A part of the state that has no density is left
    out, which is right only if it has nothing to train.
    """
    model = fitted.on(FrozenModel(live, fitted.dtype, fitted.device, live=True))
    if changed := set(model.frozen.names) ^ set(fitted.frozen.names):
        raise ModelError(f"The parameter `{min(changed)}` was added or fixed after this fit. Call `run` again.")
    if not len(data):
        return (weights * model.parameters.log_prior(values)).sum().to(fitted.dtype)
    if reason := fitted.spec.why_not(Capability.OBSERVATION_DENSITY):
        raise ModelError(f"There is no joint density, since {reason}. Train on `log_likelihood` instead.")
    bound, series, spec = model.bind(values), model.series(data), fitted.spec
    at_once, total = spec.can(Capability.BATCHED_TIME), model.parameters.log_prior(values)
    if spec.can(Capability.DRAW_DENSITY) and not spec.can(*STATE_DENSITY):
        path, of_draws = replay_path(bound, path, series)
        total = total + of_draws
    else:
        if reason := spec.why_not(Capability.INITIAL_DENSITY):
            _refuse_trainable(bound, len(path), None, series, reason)
        else:
            total = total + initial_log_density(bound, path, series)
        if reason := spec.why_not(Capability.TRANSITION_DENSITY):
            _refuse_trainable(bound, len(path), path[:, :1], series, reason)
        else:
            total = total + transition_log_density(bound, path, series, at_once)
    if not total.isfinite().all() and (reason := spec.why_not(Capability.NOISE_EVERYWHERE)):
        raise ModelError(f"Some of the paths have no density, and {reason}. Train on `log_likelihood` instead.")
    return (weights * (total + observation_log_density(bound, path, series, at_once))).sum().to(fitted.dtype)


class _TrainableSpy(TorchFunctionMode):
    seen = False

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        self.seen |= any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in tree_leaves((args, kwargs)))
        return func(*args, **(kwargs or {}))


def _refuse_trainable(bound: BoundModel, count: int, previous: Tensor | None, series: Series, reason: str) -> None:
    _, step = series.at(0 if previous is None else min(1, len(series) - 1))
    with Key(0).seeded(bound.model.device), torch.enable_grad(), _TrainableSpy() as spy:
        bound.draw_state(previous, step, (count, 1))
    if spy.seen:
        raise ModelError(
            f"expected_log_joint cannot give the gradient of the weights that move the state, since {reason}. Give "
            "the state a density, or freeze those weights with `requires_grad_(False)`."
        )
