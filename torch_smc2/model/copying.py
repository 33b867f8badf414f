"""Private copies of a user's model."""

import argparse
import sys
from collections.abc import Callable
from copy import deepcopy
from dataclasses import is_dataclass
from functools import partial
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

from torch_smc2._compat import convert_tensors, detach_copy, uncompiled
from torch_smc2.errors import ModelError

_HOLDERS = (nn.Module, Distribution, Transform, Constraint)


def copy_module(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> Any:
    """Copy a module tree, in eval mode, with `convert` applied to every tensor in it and in its priors.

    Unlike `deepcopy`, this points closures such as `lambda _: Normal(self.a, 1)` at the copy.
    """
    copies: dict[int, Any] = {}

    def copy(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, nn.UninitializedParameter | nn.UninitializedBuffer):
            raise ModelError("The model has a lazy module that has no weights yet. Call that module once first.")
        if isinstance(value, torch.jit.ScriptModule):
            return copies.setdefault(id(value), _copy_script(value, convert))
        if isinstance(value, nn.Module) and uncompiled(value) is not value:
            return copy(uncompiled(value))  # what `torch.compile` made would go on calling the original
        if isinstance(value, Tensor):
            return copies.setdefault(id(value), convert(value))
        if isinstance(value, _HOLDERS):
            return copy_holder(value)
        if isinstance(value, FunctionType):
            return copy_function(value)
        if isinstance(value, MethodType):
            return MethodType(value.__func__, copy(value.__self__))
        if isinstance(value, partial):
            return partial(copy(value.func), *copy(value.args), **copy(value.keywords))
        if isinstance(value, np.ndarray | set):
            return value.copy()
        if type(value) in (list, tuple):
            return type(value)(map(copy, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(copy, value))
        if isinstance(value, dict):
            result = copies[id(value)] = value.copy()
            result.update((key, copy(item)) for key, item in value.items())
            return result
        if is_table(value):
            return deepcopy(value)
        return copy_holder(value) if is_record(value) else value

    def copy_holder(holder: Any) -> Any:
        if not hasattr(holder, "__dict__") or (isinstance(holder, Constraint) and not vars(holder)):
            return holder  # constraints such as `real` are compared by identity
        base: Any = SimpleNamespace if isinstance(holder, SimpleNamespace) else object
        result = copies[id(holder)] = base.__new__(type(holder))
        state = vars(result)
        state.update((name, copy(item)) for name, item in vars(holder).items())
        if isinstance(holder, nn.Module):
            state["training"] = False
        detach_copy(result)
        return result

    def copy_function(function: FunctionType) -> FunctionType:
        if not (function.__closure__ or function.__defaults__):
            return function
        cells = tuple(CellType() for _ in function.__closure__ or ())
        result = copies[id(function)] = FunctionType(
            function.__code__, function.__globals__, function.__name__, None, cells
        )
        result.__defaults__, result.__kwdefaults__ = copy(function.__defaults__), copy(function.__kwdefaults__)
        for cell, original in zip(cells, function.__closure__ or ()):
            if original != CellType():
                cell.cell_contents = copy(original.cell_contents)
        return result

    return copy(module)


def _copy_script(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> nn.Module:
    """TorchScript keeps its weights out of reach, so gradients can reach them only through the module itself."""
    trained = [(weight, converted) for weight in module.parameters() if (converted := convert(weight)).requires_grad]
    if not trained:
        with torch.no_grad():
            return convert_tensors(deepcopy(module).eval(), convert)
    if any(weight is not converted for weight, converted in trained):
        raise ModelError("To train a TorchScript module, give it the device and the dtype of the fit.")
    return module


def is_record(value: Any) -> bool:
    """Whether `value` is a plain holder of settings: a dataclass, a namespace, or an object of the user's own class."""
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return False
    if isinstance(value, SimpleNamespace | argparse.Namespace) or is_dataclass(value):
        return True
    return all(map(_is_users_module, (cls.__module__ for cls in type(value).__mro__[:-1])))


def is_table(value: Any) -> bool:
    return type(value).__module__.startswith(("pandas", "polars")) and hasattr(value, "to_numpy")


def _is_users_module(name: str) -> bool:
    """Objects of installed packages may hold files, locks or memory that a copy would share."""
    if name == "__main__":
        return True
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] not in sys.stdlib_module_names and path.endswith(".py") and "-packages" not in path
