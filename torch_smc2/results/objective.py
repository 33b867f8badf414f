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
from torch_smc2.model.path_density import initial_log_density, observation_log_density, transition_log_density
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series
from torch_smc2.randomness import Key


def expected_log_joint(
    live: nn.Module, fitted: PreparedModel, data: Data, values: Tensor, path: Tensor, weights: Tensor
) -> Tensor:
    """A part of the state that has no density is left out, which is right only if it has nothing to train."""
    model = fitted.on(FrozenModel(live, fitted.dtype, fitted.device, live=True))
    if changed := set(model.frozen.names) ^ set(fitted.frozen.names):
        raise ModelError(f"The parameter `{min(changed)}` was added or fixed after this fit. Call `run` again.")
    if not len(data):
        return (weights * model.parameters.log_prior(values)).sum().to(fitted.dtype)
    bound, series, findings = model.bind(values), model.series(data), model.findings
    total = model.parameters.log_prior(values) + observation_log_density(bound, path, series, findings.batches_time)
    if findings.why_no_initial_density:
        _refuse_trainable(bound, len(path), None, series, findings.why_no_initial_density)
    else:
        total = total + initial_log_density(bound, path, series)
    if findings.why_no_transition_density:
        _refuse_trainable(bound, len(path), path[:, :1], series, findings.why_no_transition_density)
    else:
        total = total + transition_log_density(bound, path, series, findings.batches_time)
    return (weights * total).sum().to(fitted.dtype)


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
