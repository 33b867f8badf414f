"""Makes samplers that we did not write as safe as our own."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_smc2._compat import sample_dirichlet, standard_gamma
from torch_smc2.distributions import variates
from torch_smc2.distributions.tensors import broadcast_shape, compact, is_size, or_nan

_is_unguarded = ContextVar("unguarded", default=False)


def guarded_sampling() -> AbstractContextManager:
    """A context in which torch's samplers give NaN for bad arguments, and neither raise nor hang.

    It sees only what reaches a primitive: `Gamma.sample` still turns a negative rate into a tiny positive draw.
    """
    return nullcontext() if _is_unguarded.get() else _GuardedSampling()


@contextmanager
def unguarded_sampling() -> Iterator[None]:
    """Switch `guarded_sampling` off, for a caller that stands in for torch's samplers itself."""
    token = _is_unguarded.set(True)
    try:
        yield
    finally:
        _is_unguarded.reset(token)


class _GuardedSampling(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None) -> Any:
        kwargs = kwargs or {}
        guard = _GUARDS.get(func)
        if guard is not None:
            options = {name: value for name, value in kwargs.items() if value is not None}
            # Our primitives have neither option, and dropping one would change the result.
            if "generator" not in options and "out" not in options:
                return guard(*args, **options)
        return func(*args, **kwargs)


def _normal(mean: Any = 0.0, std: Any = 1.0, *args: Any, **options: Any) -> Tensor:
    if isinstance(std, Tensor):
        shape = broadcast_shape(std.shape, mean.shape if isinstance(mean, Tensor) else ())
        std = compact(std)
        return mean + or_nan(is_size(std), std) * variates.normal(shape, std)
    noise = torch.randn_like(mean) if isinstance(mean, Tensor) else torch.randn(*args, **options)
    return mean + (std if std >= 0 else torch.nan) * noise


def _binomial(count: Tensor, prob: Tensor) -> Tensor:
    return variates.binomial(broadcast_shape(count.shape, prob.shape), compact(count), compact(prob))


def _poisson(input: Tensor) -> Tensor:
    return variates.poisson(input.shape, compact(input))


def _bernoulli(input: Tensor, p: float | None = None) -> Tensor:
    return variates.bernoulli(input.shape, compact(input)) if p is None else torch.bernoulli(input, p)


def _multinomial(input: Tensor, num_samples: int, replacement: bool = False) -> Tensor:
    if replacement or num_samples == 1:
        shape = (*input.shape[:-1], num_samples)
        if num_samples <= 64:  # the inverse CDF compares every draw with every category
            return variates.categorical(shape, input.unsqueeze(-2))
    valid = is_size(input).all(-1, keepdim=True) & (input.sum(-1, keepdim=True) > 0)
    return torch.multinomial(torch.where(valid, input, 1.0), num_samples, replacement)


def _standard_gamma(input: Tensor) -> Tensor:
    return variates.positive(variates.gamma(input.shape, compact(input)))


def _dirichlet(input: Tensor) -> Tensor:
    return variates.dirichlet(input.shape, compact(input, 1))


_GUARDS: dict[Any, Callable[..., Tensor]] = {
    torch.normal: _normal,
    torch.binomial: _binomial,
    torch.poisson: _poisson,
    torch.bernoulli: _bernoulli,
    Tensor.bernoulli: _bernoulli,
    torch.multinomial: _multinomial,
    Tensor.multinomial: _multinomial,
    standard_gamma: _standard_gamma,
    sample_dirichlet: _dirichlet,
}
