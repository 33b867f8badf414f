"""Every private name of torch and Pyro that the library uses. A new release of either can break only this file.

The names of ATen operations, such as "_softmax", are part of torch's operator set, and stand in the tables of rules.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.distributions import Distribution, Transform
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

__all__ = ["OpOverload", "tree_leaves", "tree_map_only"]

# ---- Tensors and operations

EXTENSION_FILE = torch._C.__file__
"""Torch's compiled module, through which the libraries that it links to can be reached."""

standard_gamma = torch._standard_gamma
sample_dirichlet = torch._sample_dirichlet
get_data_attribute = vars(torch._C.TensorBase)["data"].__get__
"""What a function mode sees when `tensor.data` is read."""

disable_torch_function = torch._C.DisableTorchFunction
disable_dispatch_modes = _disable_current_modes


class DispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import torch's compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def storage_address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def write_count(tensor: Tensor) -> int:
    """How often the tensor has been changed in place."""
    return tensor._version


def use_count(tensor: Tensor) -> int:
    """How many references to the tensor C++ holds."""
    return tensor._use_count()  # type: ignore[attr-defined]


def cuda_lost_in_fork() -> bool:
    """Whether this process was forked from one that had started CUDA, and so cannot use it."""
    return torch.cuda._is_in_bad_fork()


def schema_arguments(op: OpOverload) -> list[Any]:
    return op._schema.arguments


def overload_name(op: OpOverload) -> str:
    return op._overloadname


def find_decomposition(op: Any) -> Callable | None:
    """Torch's definition of `op` in simpler operations."""
    from torch._decomp import decomposition_table

    return op.impl_aten if op.namespace == "prims" else decomposition_table.get(op)


# ---- Distributions

InverseTransform = torch.distributions.transforms._InverseTransform


@contextmanager
def validation_off() -> Iterator[None]:
    """Turn off the validation of arguments for all threads, and then restore it. Torch has no public getter."""
    previous, Distribution._validate_args = Distribution._validate_args, False
    try:
        yield
    finally:
        Distribution._validate_args = previous


def unbroadcast_scale_tril(d: Any) -> Tensor:
    """The Cholesky factor of a multivariate normal or a Wishart, without the batch dimensions that it lacks."""
    return d._unbroadcasted_scale_tril


def beta_concentrations(d: torch.distributions.Beta) -> Tensor:
    return d._dirichlet.concentration


def inner_categorical(d: Distribution) -> Distribution | None:
    """The `Categorical` in which a multinomial or one-hot distribution keeps its arguments."""
    return getattr(d, "_categorical", None)


def mask_of(d: MaskedDistribution) -> Tensor | bool:
    return d._mask


def checked_instance(d: Distribution, cls: type, instance: Distribution | None) -> Any:
    """Make the blank distribution that `cls.expand` fills in. Raises if a subclass has a constructor of its own."""
    return d._get_checked_instance(cls, instance)


def copy_validation(source: Distribution, target: Distribution) -> None:
    """Make `target` validate its arguments if `source` does."""
    target._validate_args = source._validate_args


# ---- Modules

_CONTAINERS = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(nn.Module())) | {"_pyro_context", "_pyro_name", "_pyro_samples", "_pyro_params"}


def is_initialised(module: nn.Module) -> bool:
    """Whether `nn.Module.__init__` has run."""
    return "_modules" in vars(module)


def plain_attributes(module: nn.Module) -> dict[str, Any]:
    """A module's instance attributes, without torch's and Pyro's bookkeeping."""
    return {name: value for name, value in vars(module).items() if name not in _BOOKKEEPING}


def registered_members(module: nn.Module) -> dict[str, Any]:
    """A module's own weights, buffers and submodules, without triggering Pyro's `__getattr__`."""
    containers = (getattr(module, container) for container in _CONTAINERS)  # a traced module has them in C++
    return {name: item for container in containers for name, item in container.items() if item is not None}


def force_parameter(module: nn.Module, name: str, value: nn.Parameter) -> None:
    """Register a weight under a name that the module's class has too, which torch refuses."""
    module._parameters[name] = vars(module)[name] = value


def priors_of(module: nn.Module) -> dict[str, Any]:
    """The registry of a PyroModule's `PyroSample`s, which may be changed in place. Empty for other modules."""
    return vars(module).get("_pyro_samples", {})


def pyro_param_names(module: nn.Module) -> list[str]:
    return list(vars(module).get("_pyro_params", ()))


def pyro_prefix(module: nn.Module) -> str:
    """What Pyro puts before the names of a submodule's sites."""
    name = vars(module).get("_pyro_name")
    return f"{name}." if name else ""


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` wrapped, or the module itself."""
    original = module._modules.get("_orig_mod")
    return module if original is None else original


def convert_tensors(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> nn.Module:
    return module._apply(convert)


class _InertContext:
    """Stands in for a PyroModule's context, so that calling the module makes no sites and stores no parameters."""

    active = 0
    used = False
    param_state: dict[str, dict] = {"params": {}, "constraints": {}}

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        pass


def detach_copy(copy: Any) -> None:
    """Cut the ties that an attribute-by-attribute copy of a module, distribution or transform has to the outside."""
    state = vars(copy)
    if isinstance(copy, nn.Module) and "_pyro_context" in state:
        state["_pyro_context"] = _InertContext()
    elif isinstance(copy, Distribution):
        state["_validate_args"] = False
    elif isinstance(copy, Transform) and not isinstance(state.get("_inv"), Transform):
        state["_inv"] = None  # a weak reference to the original's inverse
