"""Sees the calls that do not reach the dispatcher, or reach it in disguise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_smc2._compat import get_data_attribute

READS_VALUES = "it reads the value of a tensor that depends on parameters, state or data in Python"
_ESCAPES = {
    *(Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.data_ptr, Tensor.__dlpack__),
    *(Tensor.apply_, Tensor.map_, Tensor.__deepcopy__, Tensor.__reduce_ex__),
}
_DETACHES = {Tensor.detach, Tensor.detach_, torch.detach, get_data_attribute}
_FROM_LISTS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
_WATCHED = {*_ESCAPES, *_DETACHES, *_FROM_LISTS, torch.nn.functional.one_hot}


class Watcher(TorchFunctionMode):
    """Refuses reads of tensors that vary, and notes in `detached`, by id, those that gradients must not pass."""

    def __init__(
        self, varies: Callable[[Tensor], bool], refuse: Callable[[str], Exception], detached: dict[int, Tensor]
    ) -> None:
        super().__init__()
        self.varies, self.refuse, self.detached = varies, refuse, detached

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs = kwargs or {}
        if func not in _WATCHED:
            return func(*args, **kwargs)
        if func is torch.nn.functional.one_hot:
            return _one_hot(*args, **kwargs)
        if func in _ESCAPES and self.varies(args[0]):
            raise self.refuse(f"{READS_VALUES}, with `{func.__name__}`")
        if func in _FROM_LISTS:
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            if any(map(self.varies, tensors_in(lists))):
                raise self.refuse(f"{READS_VALUES}, by making a tensor from a list; use torch.stack")
        result = func(*args, **kwargs)
        if func in _DETACHES:
            self.detached[id(result)] = result
        return result


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """Torch's own reads the values, to check them."""
    count = int(tensor.max()) + 1 if num_classes < 0 else num_classes
    return (tensor[..., None] == torch.arange(count, device=tensor.device)).long()


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor):
        return [values]
    found = []
    for value in values if isinstance(values, list | tuple) else ():
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found
