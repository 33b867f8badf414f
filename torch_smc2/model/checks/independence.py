"""Check that a model treats each particle by itself, whatever the batch around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_smc2._compat import DispatchMode
from torch_smc2.errors import ModelError
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.examples import BATCH
from torch_smc2.model.step import Step

_PLACES = ((1, 5), (4, 2))
_MAX_DRAWS = 2000


class Inputs(NamedTuple):
    """The arguments of one of a model's methods, each with two batch dimensions of the examples' size or 1."""

    values: Tensor
    x: Tensor
    previous: Tensor
    y: Tensor
    step: Step

    def map(self, function: Callable[[Tensor], Tensor]) -> "Inputs":
        values, x, previous, y = map(function, self[:4])
        return Inputs(values, x, previous, y, self.step._map(function))

    def single(self, row: int, column: int) -> "Inputs":
        return self.map(lambda tensor: _entry(tensor, row, column))

    def filled(self, row: int, column: int) -> "Inputs":
        """The same shapes, with every particle a copy of one."""
        return self.map(lambda tensor: _entry(tensor, row, column).expand_as(tensor).clone())


Method = Callable[[Inputs], Tensor]


class _Unsettled(BaseException):
    """A rejection sampler never ends on fixed noise. Not an `Exception`, so that handlers let it through."""


class _FixedNoise(DispatchMode):
    """Replaces each random draw by a typical value, which makes a sampler a plain function of its arguments."""

    _STAND_INS: dict[str, Callable[..., Tensor]] = {
        "poisson": lambda drawn, rate, *_: rate.round(),
        "binomial": lambda drawn, count, probability, *_: (count * probability).round(),
        "_standard_gamma": lambda drawn, shape, *_: shape,
        "_sample_dirichlet": lambda drawn, weights, *_: weights / weights.sum(-1, keepdim=True),
        "multinomial": lambda drawn, weights, *_: weights.argmax(-1, keepdim=True),
        "bernoulli": lambda drawn, probability, *_: probability > 0.4,
        "normal": lambda drawn, mean, scale=1.0, *_: torch.zeros_like(drawn) + mean + 0.6 * scale,
    }

    def __init__(self) -> None:
        super().__init__()
        self.draws = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if torch.Tag.nondeterministic_seeded not in func.tags or not isinstance(result, Tensor):
            return result
        self.draws += 1
        if self.draws > _MAX_DRAWS:
            raise _Unsettled
        stand_in = self._STAND_INS.get(func.overloadpacket.__name__)
        return result.copy_(stand_in(result, *args)) if stand_in else result.fill_(0.6)


def check_independent(name: str, method: Method, inputs: Inputs) -> None:
    """A particle's result must not change with the other particles, nor with their number."""
    with attributing_errors_to(name):
        whole = on_fixed_noise(method, inputs)
        if whole is None:
            return
        # Equal shapes round alike, so that comparison can be tight. A lone particle may round otherwise.
        mixes = any(
            not _close(_entry(whole, *place), _entry(_settled(method, inputs.filled(*place)), *place), 1e-6)
            for place in _PLACES
        )
        counts = all(
            not _close(_entry(whole, *place), _settled(method, inputs.single(*place)), 1e-2) for place in _PLACES
        )
    if mixes or counts:
        raise ModelError(
            f"`{name}` gives a particle another result in a batch than alone, so it mixes particles. Index from the "
            "right (`x[..., 0]`), reduce only over event dimensions (`x.sum(-1)`), and give a scalar an axis before "
            "it meets a vector (`self.phi[..., None] * x`)."
        )


def check_own_noise(name: str, sampler: Method, inputs: Inputs) -> None:
    """Copies of one particle must not all get the same noise."""
    with attributing_errors_to(name):
        copies = inputs.filled(*_PLACES[0])
        first, second = (sampler(copies).reshape(*BATCH, -1).double().nan_to_num(0.0) for _ in range(2))
    random = (first != second).flatten(0, 1).any(0)
    for axis in range(2):
        shared = [(draw == draw.narrow(axis, 0, 1)).flatten(0, 1).all(0) for draw in (first, second)]
        if (random & shared[0] & shared[1]).any():
            raise ModelError(
                f"`{name}` gives several particles the same random draw. Draw noise with "
                "`step.sample(distribution)`, or in the shape of the whole batch, as `torch.randn_like(x)` does. "
                "A value for the whole series is a parameter: make it a PyroSample."
            )


def on_fixed_noise(method: Method, inputs: Inputs) -> Tensor | None:
    """What a sampler gives when its noise is held fixed; `None` where that cannot be done."""
    try:
        result = _settled(method, inputs)
        return result if _close(result, _settled(method, inputs), 0.0) else None
    except _Unsettled:
        return None


def is_random(method: Method, inputs: Inputs) -> bool:
    return not _close(method(inputs), method(inputs), 1e-6)


def _settled(method: Method, inputs: Inputs) -> Tensor:
    with _FixedNoise():
        return method(inputs)


def _entry(tensor: Tensor, row: int, column: int) -> Tensor:
    return tensor[row % tensor.shape[0], column % tensor.shape[1]][None, None]


def _close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    return first.shape == second.shape and torch.allclose(
        first.double(), second.double(), rtol=tolerance, atol=tolerance * (tolerance > 1e-4), equal_nan=True
    )
