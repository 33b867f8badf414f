"""Tell whether a model's Python code looks at the values in a step."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_smc2.model.step import Step

_READS = {
    *(Tensor.__bool__, Tensor.__int__, Tensor.__float__, Tensor.__index__, Tensor.__contains__, Tensor.__array__),
    *(Tensor.item, Tensor.tolist, Tensor.numpy),
}


class _Read(BaseException):
    """Not an `Exception`, so that the model's own handlers let it through."""


class _Watched(Tensor):
    """Whatever is computed from one is one too."""

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func in _READS:
            raise _Read
        return super().__torch_function__(func, types, args, kwargs)


def branches_on(step: Step, method: Callable[[Step], object]) -> bool:
    try:
        method(step._map(lambda tensor: tensor.as_subclass(_Watched)))
    except _Read:
        return True
    return False
