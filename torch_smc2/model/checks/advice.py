"""Turn a failure of the user's code into a `ModelError` that names the method and the right cure."""

import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyro.distributions
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_smc2.errors import ModelError, ModelIndexError, SMC2Error

_FLAT_BATCHES = (nn.RNNCellBase, nn.RNNBase, nn.BatchNorm1d, nn.InstanceNorm1d, nn.GroupNorm, nn.Conv1d, nn.Conv2d)
_BROADCASTING = (
    "Parameters, states and steps carry leading batch dimensions: index from the right (`x[..., 0]`), give a scalar an "
    "axis before it meets a vector (`self.phi[..., None] * x`), and call `.to_event(1)` on a vector's distribution."
)


@contextmanager
def attributing_errors_to(method: str) -> Iterator[None]:
    """Raise whatever fails inside as a `ModelError` of `method`."""
    try:
        yield
    except ModelIndexError as error:
        raise ModelIndexError(str(error).replace("In the model", f"In `{method}`")) from error
    except SMC2Error:
        raise
    except Exception as error:
        message = f"`{method}` failed with {type(error).__name__}: {str(error).rstrip('.')}. {_cure(error)}"
        raise ModelError(message.rstrip()) from error


def _cure(error: Exception) -> str:
    owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if layer := next((type(owner).__name__ for owner in owners if isinstance(owner, _FLAT_BATCHES)), None):
        return (
            f"{layer} takes one batch dimension, and states have several. Flatten them and restore them, as in "
            "`layer(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)`, with all arguments at one batch shape."
        )
    if any(isinstance(owner, torch.distributions.Multinomial) for owner in owners):
        return (
            "Multinomial needs one total_count for all particles. For a count that differs between them, as in "
            "competing exits from a compartment, use `torch_smc2.EulerMultinomial(count, rates, dt)`."
        )
    if isinstance(error, KeyError):
        return "Check the spelling of that key: `x` has those that `initial` gives."
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        return f'A named state is a dict: read an entry as `x["{error.name}"]`.'
    if "is out of bounds" in str(error):
        return "Check the index. A table over time must cover every step, or be passed as covariates."
    named = (getattr(pyro.distributions, word, None) for word in re.findall(r"\b[A-Z]\w+", str(error)))
    if isinstance(error, TypeError | AttributeError) and any(isinstance(item, type) for item in named):
        return "To make a distribution the prior of a parameter, wrap it: `self.name = PyroSample(distribution)`."
    return _BROADCASTING if isinstance(error, RuntimeError | IndexError | ValueError) else ""


class _IndexWatcher(TorchFunctionMode):
    """Notes whether a tensor with batch dimensions is indexed by another, as in `self.mu[x]`."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows, self.seen = rows, False

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func is Tensor.__getitem__ and args[0].dim() > 2 and len(args[0]) == self.rows:
            indices = [
                item for item in (args[1] if isinstance(args[1], tuple) else args[1:]) if isinstance(item, Tensor)
            ]
            # Vindex gives the batch dimensions indices of their own.
            batched = [index for index in indices if index.dim() > 1 and not index.is_floating_point()]
            self.seen |= bool(batched) and len(indices) < args[0].dim()
        return func(*args, **(kwargs or {}))


def refuse_batched_indexing(error: ModelError, rows: int, failing: Callable[[], object]) -> None:
    """Repeat a check of `rows` parameter values that gave `error`, and name the cure if its cause is an index."""
    with _IndexWatcher(rows) as watcher, suppress(ModelError):
        failing()
    if watcher.seen:
        method = re.search(r"`\w+`", str(error))
        raise ModelError(
            f"{method[0] if method else 'The model'} indexes a parameter with the state or the step, as in "
            "`self.mu[x]`, but parameters have batch dimensions too. Write `Vindex(self.mu)[..., x]`, with "
            "`from pyro.ops.indexing import Vindex`."
        ) from error
