"""A few sound particles of a model, on which it is checked and traced."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.errors import ModelError
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.parameters import Parameters
from torch_smc2.randomness import Key

# Distinct primes, so that an axis used in the wrong place cannot broadcast.
BATCH = (5, 7)
_CANDIDATES = 40


class ExampleInputs(NamedTuple):
    values: Tensor
    """Flat parameter values, `(5, num_values)`."""
    x: Tensor
    """Packed initial states drawn at them, `(5, 7, *event)`."""


def central_values(parameters: Parameters) -> Tensor:
    """Draw values from near the middle of the prior, since the tails of a vague one overflow in many sound models."""
    with attributing_errors_to("the prior"):
        values = parameters.sample(_CANDIDATES, Key(1))
        position = parameters.unconstrain(values).double()
    if (invalid := position.isnan().all(0)).any():
        name = parameters.name_at(int(invalid.byte().argmax()))
        raise ModelError(f"The prior of `{name}` draws only NaN. Check its arguments, such as the sign of a scale.")
    ranks = position.argsort(0).argsort(0)
    remoteness = (ranks - _CANDIDATES / 2).square().sum(-1).masked_fill(position.isnan().any(-1), torch.inf)
    return values[remoteness.argsort(stable=True)[: BATCH[0]]]
