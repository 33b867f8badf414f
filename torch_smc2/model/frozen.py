"""The library's copy of a model, whose parameters take the values that the library gives them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.nn import PyroModule, PyroSample
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_smc2._compat import plain_attributes, priors_of, registered_members
from torch_smc2.errors import ModelError
from torch_smc2.model.copying import copy_module
from torch_smc2.model.environment import Placement, unvalidated
from torch_smc2.model.members import declared_priors, walk
from torch_smc2.model.per_unit import is_per_unit


@dataclass
class Scope:
    """The values that parameters have while the model is called.

    One that has no value yet gets `infer(name, prior)` when it is first read, so priors may depend on each other in
    any order. Derived parameters are added as they are read.
    """

    values: dict[str, Tensor]
    infer: Callable[[str, Distribution], Tensor] | None = None
    reads: set[str] = field(default_factory=set)
    pending: list[str] = field(default_factory=list)


class FrozenModel:
    """A copy of a model on one device and in one dtype.

    With `live`, the copy shares the model's tensors instead, so that gradients reach its `nn.Parameter`s.
    """

    def __init__(self, model: nn.Module, dtype: torch.dtype, device: torch.device, *, live: bool = False) -> None:
        self.dtype, self.device = dtype, device
        self.weights: dict[str, Tensor] = {}
        """The copy's tensor for each of the model's weights that requires a gradient."""
        names = {id(weight): name for name, weight in model.named_parameters() if weight.requires_grad}

        def convert(tensor: Tensor) -> Tensor:
            placed = self.place(tensor) if live else self.place(tensor.detach(), copy=True)
            return self.weights.setdefault(names[id(tensor)], placed) if id(tensor) in names else placed

        self.module = copy_module(model, convert)
        self._priors: dict[str, tuple[nn.Module, Any]] = {}
        self._scope = Scope({})
        self._definers: dict[str, int | None] = {}
        modules = {f"{name}.".lstrip("."): module for name, module in self.module.named_modules()}
        _refuse_hidden_priors(self.module, modules)
        for prefix, module in modules.items():
            if isinstance(module, PyroModule):
                self._take_priors(module, prefix)

    @property
    def names(self) -> list[str]:
        """The parameters, inferred and derived, in the order of their declaration."""
        return list(self._priors)

    def is_per_unit(self, name: str) -> bool:
        return is_per_unit(self._priors[name][1])

    def place(self, tensor: Tensor, copy: bool = False) -> Tensor:
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else tensor.dtype, copy=copy)

    def definer(self, method: str) -> int | None:
        """How far up the class hierarchy the user defines `method`, or `None` if it is the library's default."""
        if method not in self._definers:
            classes = enumerate(type(self.module).__mro__)
            depth, owner = next(((depth, cls) for depth, cls in classes if method in vars(cls)), (None, object))
            self._definers[method] = None if owner.__module__ == "torch_smc2.model.base" else depth
        return self._definers[method]

    def defines(self, method: str) -> bool:
        return self.definer(method) is not None

    @contextmanager
    def within(self, scope: Scope) -> Iterator[None]:
        """Call the copy's methods, `read` and `prior` inside this."""
        with unvalidated(), Placement(self.dtype, self.device):
            outer, self._scope = self._scope, scope
            try:
                yield
            finally:
                self._scope = outer

    def read(self, name: str, _module: nn.Module | None = None) -> Tensor:
        scope = self._scope
        scope.reads.add(name)
        if name not in scope.values:
            if name in scope.pending:
                raise ModelError(
                    f"These priors depend on each other in a circle: {' -> '.join([*scope.pending, name])}."
                )
            scope.pending.append(name)
            prior = self.prior(name)
            if isinstance(prior, Tensor):
                scope.values[name] = prior
            else:
                assert scope.infer is not None
                scope.values[name] = scope.infer(name, prior)
            scope.pending.pop()
        return scope.values[name]

    def prior(self, name: str) -> Distribution | Tensor:
        """A parameter's prior given the others, or its value if it is derived."""
        owner, prior = self._priors[name]
        if not isinstance(prior, Distribution) and callable(prior):
            prior = prior(owner)
        if isinstance(prior, Delta) and prior.v.is_floating_point():
            return prior.v
        if not isinstance(prior, Distribution | Tensor):
            raise ModelError(f"The prior of `{name}` must be a distribution or a tensor, not {type(prior).__name__}.")
        return prior

    def _take_priors(self, module: nn.Module, prefix: str) -> None:
        """Route each read of one of this module's parameters to `read`."""
        priors, readers = declared_priors(module), priors_of(module)
        assigned = registered_members(module) | plain_attributes(module)
        readers.clear()
        for name, prior in priors.items():
            if name in assigned:
                vars(module)[name] = self._known_value(prefix + name, assigned[name])
            else:
                self._priors[prefix + name] = (module, prior)
                readers[name] = partial(self.read, prefix + name)

    def _known_value(self, name: str, value: Any) -> Tensor:
        """The model's code expects a tensor where it declared a parameter."""
        try:
            return torch.as_tensor(value, dtype=self.dtype, device=self.device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ModelError(
                f"The parameter `{name}` was assigned a {type(value).__name__}. Assign a number or a tensor to fix "
                "it, or a PyroSample to give it another prior."
            ) from error


def _refuse_hidden_priors(model: nn.Module, modules: dict[str, nn.Module]) -> None:
    """Refuse priors that Pyro would never see. `modules` are the registered ones, by their prefix."""
    for name, value, reach, _ in walk(model):
        is_stray = isinstance(value, nn.Module) and priors_of(value) and value not in modules.values()
        if reach != "own" or not (is_stray or isinstance(value, PyroSample)):
            continue
        prefix = max(filter(name.startswith, modules), key=len)
        attribute, owner = name.removeprefix(prefix).partition(".")[0], modules[prefix]
        if prefix + attribute == name and not is_stray:
            raise ModelError(
                f"`{name}` is a PyroSample on a plain {type(owner).__name__}, where Pyro ignores it. Derive that "
                "module from PyroModule."
            )
        raise ModelError(
            f"`{prefix}{attribute}` is a plain {type(vars(owner)[attribute]).__name__} that holds priors, where they "
            "would never be inferred. Put modules in an `nn.ModuleList`, and make each PyroSample an attribute."
        )
