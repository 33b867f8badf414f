"""Look for the discontinuities that bias a particle filter's gradient, by simulating a few rows of the model.

Fisher's identity and pathwise derivatives both move a derivative inside an integral over the states. That fails where
the integrand jumps at a state that depends on what is differentiated.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from torch_smc2.distributions import draw, support
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.engines.tensor.differentiable import Sampler, advance
from torch_smc2.errors import ModelError, warn
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.discovery import family_name
from torch_smc2.model.series import Series

BATCH = (1, 257)
_ROWS = 8
_STEP_FUNCTIONS = {
    *("lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal", "floor", "ceil", "round", "trunc"),
    *("sign", "heaviside", "long", "int", "floordiv", "floor_divide", "bucketize", "searchsorted", "argmax", "argmin"),
}


class _StepWatcher(TorchFunctionMode):
    """Notes a step function that tells particles apart, and whose argument moves."""

    def __init__(self, moves: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.moves, self.seen = moves, ""

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "").strip("_")
        if name in _STEP_FUNCTIONS and not self.seen and torch.is_grad_enabled() and result.shape[1:2] == BATCH[1:]:
            given = [arg for arg in args if isinstance(arg, Tensor)]
            is_sound = not any(arg.isnan().any() for arg in given)  # a test for NaN is no step
            if is_sound and (result != result[:, :1]).any() and any(map(self.moves, given)):
                self.seen = name
        return result


def check_continuity(
    bound: BoundModel, series: Series, samplers: Mapping[str, Sampler], moves: Callable[[Tensor], bool]
) -> None:
    """Simulate at one row of values, from torch's global generator, and warn of a step function that moves.

    Args:
        moves: Says whether a tensor changes with what is differentiated.

    Raises:
        ModelError: If a support moves.
    """

    def choose(distribution: Distribution, _: str | None) -> Tensor:
        _refuse_moving_support(distribution, moves)
        with torch.no_grad():
            return draw(distribution, BATCH)

    x = None
    with _StepWatcher(moves) as watcher:
        for t in range(min(len(series), _ROWS)):
            x = advance(bound, x, series, t, BATCH, choose, samplers, [])
            if bound.model.defines("observation"):
                for distribution in bound.observations(x, series.at(t)[1]).values():
                    _refuse_moving_support(distribution, moves)
    if watcher.seen:
        warn(
            f"The model applies `{watcher.seen}` to something that depends both on the state and on what is "
            "differentiated. If it jumps there, as at a threshold, the gradient of log_likelihood leaves that out. "
            "Use a smooth function such as `sigmoid`, `clamp` for a kink, or `step.sample` for a discrete draw."
        )


def _refuse_moving_support(distribution: Distribution, moves: Callable[[Tensor], bool]) -> None:
    region = innermost(support(distribution))
    if not region.is_discrete and any(isinstance(end, Tensor) and moves(end) for end in bounds(region)):
        raise ModelError(
            f"log_likelihood has no gradient here, since the support of a {family_name(distribution)} moves with the "
            "parameters or weights. Use a family with a fixed support, or call it under `torch.no_grad()`."
        )
