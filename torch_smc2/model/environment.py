"""The surroundings that a user's model runs in, whatever surrounds the call to the library."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_smc2._compat import tree_leaves, tree_map_only, validation_off
from torch_smc2.model.guards import IN_FLOAT64, INDEXING, WITHOUT_RAISING, CheckedIndices
from torch_smc2.randomness import GLOBAL_STATE_LOCK

_FACTORIES = {
    getattr(torch, name)
    for name in [
        *("tensor", "as_tensor", "asarray", "scalar_tensor", "zeros", "ones", "full", "empty", "eye"),
        *("arange", "linspace", "logspace", "rand", "randn", "randint", "randperm", "tril_indices", "triu_indices"),
    ]
}
_OUT_OF_RANGE = re.compile("out of (DATA )?bounds|out of range|Class values must")


@contextmanager
def isolated() -> Iterator[None]:
    """Shut out the caller's autograd mode, autocast and Pyro handlers."""
    # Pyro has one stack of handlers for all threads, so it is left alone where it can be. The check of a model in
    # another thread has a handler there only while it holds the lock.
    with GLOBAL_STATE_LOCK:
        has_handlers = am_i_wrapped()
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if has_handlers:
            stack.enter_context(poutine.block())
        stack.enter_context(without_autocast())
        yield


@contextmanager
def without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off argument validation: it waits for the device, and would let one bad particle stop all."""
    with GLOBAL_STATE_LOCK, validation_off():
        yield


class Placement(TorchFunctionMode):
    """Makes the tensors that a model creates land on the fit's device and in its dtype.

    Torch's own defaults cannot serve, since they are shared by all threads. It also applies `guards.py`.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__()
        self.dtype, self.device = dtype, device

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            return self._create(func, args, kwargs)
        if func is Tensor.float:
            return args[0].to(self.dtype)
        if func is Tensor.__getitem__ and isinstance(args[1], str):  # torch would take it for a list of letters
            raise TypeError(f"a tensor has no entry {args[1]!r}: only what the model returns as a dict comes as one")
        func = _REPLACED.get(func, func)
        try:
            result = self._index(func, args, kwargs) if func in INDEXING else func(*args, **kwargs)
        except torch.linalg.LinAlgError:
            if func not in WITHOUT_RAISING:
                raise
            result = WITHOUT_RAISING[func](*args, **kwargs)
        except RuntimeError:
            # A tensor that is no attribute of the model, such as a global one, was not placed with it.
            if not any(map(self._is_misplaced, tree_leaves((args, kwargs)))):
                raise
            args, kwargs = tree_map_only(Tensor, self._place, (args, kwargs))
            result = func(*args, **kwargs)
        if self.dtype is torch.float64 and isinstance(result, Tensor) and result.dtype is torch.float32:
            return self._widen(result, func, args, kwargs)
        return result

    def _index(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        """On a CPU torch checks the indices itself, so ours are checked only once it has refused them."""
        if self.device.type != "cuda" or not any(map(_is_index, tree_leaves((args, kwargs)))):
            try:
                return func(*args, **kwargs)
            except (IndexError, RuntimeError) as error:
                if not _OUT_OF_RANGE.search(str(error)):
                    raise
        with CheckedIndices():
            return func(*args, **kwargs)

    def _is_misplaced(self, value: Any) -> bool:
        if not isinstance(value, Tensor):
            return False
        return value.device != self.device or (value.is_floating_point() and value.dtype is not self.dtype)

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else tensor.dtype)

    def _create(self, factory: Callable, args: tuple, kwargs: dict) -> Tensor:
        if kwargs.get("device") is None:
            kwargs = {**kwargs, "device": self.device}
        asked = kwargs.get("dtype")
        # Distributions give a Python number the dtype of their first tensor, so Normal(step.t, 0.5) has scale 0.
        truncated = factory is torch.tensor and args and isinstance(args[0], float) and asked is torch.int64
        if truncated or asked in (torch.float32, torch.get_default_dtype()):
            return factory(*args, **{**kwargs, "dtype": self.dtype})
        result = factory(*args, **kwargs)
        if asked is None and result.is_floating_point() and result.dtype is not self.dtype:
            return factory(*args, **{**kwargs, "dtype": self.dtype})
        return result

    def _widen(self, result: Tensor, func: Callable, args: tuple, kwargs: dict) -> Tensor:
        """Arithmetic on integers, as in `step.t / 12`, comes out in float32: do it again in float64."""
        tensors = [value for value in args if isinstance(value, Tensor)]
        if tensors and result is tensors[0]:
            return result
        if tensors and not any(value.is_floating_point() for value in tensors):
            widened = [a.double() if isinstance(a, Tensor) and a.dtype is not torch.bool else a for a in args]
            result = func(*widened, **kwargs)
        return result.double()


def _is_index(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype in (torch.int64, torch.int32)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`, also for a weight or bias that is a parameter to infer and so has batch dimensions."""
    if weight.dim() <= 2 and (bias is None or bias.dim() <= 1):
        return torch.nn.functional.linear(input, weight, bias)
    product = (weight * input[..., None, :]).sum(-1)
    return product if bias is None else product + bias


_REPLACED: dict[Callable, Callable] = {torch.nn.functional.linear: _linear, **IN_FLOAT64}
