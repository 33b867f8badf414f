"""A few sound particles of a model, from which its shapes are learnt and on which it is checked."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import pyro.distributions
import torch
from torch import Tensor

from torch_smc2.errors import ModelError, SMC2Error
from torch_smc2.model.binding import BoundModel, Shapes
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.step import Step
from torch_smc2.randomness import Key

# Distinct primes, so that an axis used in the wrong place cannot broadcast.
BATCH = (5, 7)
_CANDIDATES = 40


class ExampleInputs(NamedTuple):
    values: Tensor
    """Flat parameter values, `(5, num_values)`."""
    x: Tensor
    """Initial states drawn at them, `(5, 7, *event)`."""


@contextmanager
def attributing_errors_to(method: str) -> Iterator[None]:
    """Turn a failure of the user's code into a `ModelError` that names the method."""
    try:
        yield
    except SMC2Error:
        raise
    except Exception as error:
        message = f"`{method}` failed with {type(error).__name__}: {str(error).rstrip('.')}."
        raise ModelError(message + _advice(error)) from error


def _advice(error: Exception) -> str:
    if "is out of bounds" in str(error):
        return " Check the index. A table over time must cover every step, or be passed as covariates."
    named = (getattr(pyro.distributions, word, None) for word in re.findall(r"\b[A-Z]\w+", str(error)))
    if isinstance(error, TypeError | AttributeError) and any(isinstance(item, type) for item in named):
        return " To make a distribution the prior of a parameter, wrap it: `self.name = PyroSample(distribution)`."
    if not isinstance(error, RuntimeError | IndexError | ValueError):
        return ""
    return (
        " Parameters, states and steps carry leading batch dimensions: index from the right (`x[..., 0]`), give a "
        "scalar an axis before it meets a vector (`self.phi[..., None] * x`), and call `.to_event(1)` on the "
        "distribution of a vector."
    )


def central_values(parameters: Parameters) -> Tensor:
    """Draws from near the middle of the prior, since the tails of a vague one overflow in many sound models."""
    with attributing_errors_to("the prior"):
        values = parameters.sample(_CANDIDATES, Key(1))
        position = parameters.unconstrain(values).double()
    if (invalid := position.isnan().all(0)).any():
        name = parameters.name_at(int(invalid.byte().argmax()))
        raise ModelError(f"The prior of `{name}` draws only NaN. Check its arguments, such as the sign of a scale.")
    ranks = position.argsort(0).argsort(0)
    remoteness = (ranks - _CANDIDATES / 2).square().sum(-1).masked_fill(position.isnan().any(-1), torch.inf)
    return values[remoteness.argsort(stable=True)[: BATCH[0]]]


def draw_examples(parameters: Parameters, values: Tensor, first: Step, later: Step) -> tuple[ExampleInputs, Shapes]:
    """Draw initial states and move them once. The state is of integers only if both steps give integers."""
    model = parameters.model
    bound = BoundModel(model, parameters.unflatten(values[:, None]), None)
    with Key(2).seeded(model.device):
        with attributing_errors_to("initial"):
            x = bound.draw_state(None, first, BATCH)
        with attributing_errors_to("transition"):
            try:
                moved = bound.draw_state(x, later, BATCH)
            except RuntimeError:
                if x.is_floating_point():
                    raise
                moved = bound.draw_state(x.to(model.dtype), later, BATCH)
    if moved.shape != x.shape:
        raise ModelError(
            f"`initial` gives states of shape {tuple(x.shape[2:])}, but `transition` of shape "
            f"{tuple(moved.shape[2:])}. They must agree; a vector needs `.to_event(1)` in both."
        )
    if x.shape[2:].numel() == 0:
        raise ModelError(f"`initial` gives empty states, of shape {tuple(x.shape[2:])}.")
    dtype = torch.promote_types(x.dtype, moved.dtype)
    return ExampleInputs(values, x.to(dtype)), Shapes(x.shape[2:], dtype, first._previous_y.shape[2:])
