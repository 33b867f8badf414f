"""The one walk over everything that a model holds: values, priors, closures and, on request, what its code names."""

import sys
from collections.abc import Iterator
from dataclasses import is_dataclass
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Literal, NamedTuple

import torch
from pyro.nn import PyroSample
from torch import nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from torch_smc2._compat import plain_attributes, priors_of, registered_members
from torch_smc2.model.copying import is_record

Reach = Literal["own", "inner", "code"]

_LIBRARIES = frozenset({*sys.stdlib_module_names, "torch", "pyro", "numpy", "scipy", "pandas", "torch_smc2"})
_LEAVES = (type(None), int, float, str, torch.Tensor)


class Member(NamedTuple):
    """One value, under its dotted name.

    Attributes:
        reach: "own" where the names are the user's; "inner" within torch's objects or a closure; "code" for what a
            class or a function's globals hold.
        is_open: Whether the walk goes on into it.
    """

    name: str
    value: Any
    reach: Reach
    is_open: bool


_Children = list[tuple[Any, Any, Reach]]


def walk(module: nn.Module, *, through_code: bool = False) -> list[Member]:
    """List a module and all that it holds, each value before its own members."""
    members, seen_code, enclosing = list[Member](), set[int](), set[int]()

    def visit(value: Any, name: str, reach: Reach) -> None:
        children = None if isinstance(value, _LEAVES) else _children(value, through_code)
        if children is not None and (id(value) in enclosing or (reach == "code" and id(value) in seen_code)):
            return
        members.append(Member(name, value, reach, children is not None))
        if children:
            enclosing.add(id(value))
            seen_code.add(id(value))
            for key, item, own in children:
                visit(item, f"{name}.{key}" if name else str(key), reach if own == "own" or reach == "code" else own)
            enclosing.remove(id(value))

    visit(module, "", "own")
    return members


def declared_priors(module: nn.Module) -> dict[str, Any]:
    """A module's priors by name. Those declared with the decorator sit on the class until they are first read."""
    on_class = {name: vars(owner)[name] for name, owner in _class_attributes(type(module)).items()}
    return {name: item.prior for name, item in on_class.items() if isinstance(item, PyroSample)} | priors_of(module)


def is_library(value: Any) -> bool:
    """Whether a module, class or function belongs to a library whose state no model depends on."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] in _LIBRARIES and not name.startswith("torch_smc2.models")


def _children(value: Any, through_code: bool) -> _Children | None:
    if isinstance(value, FunctionType):
        return _function_members(value, through_code)
    if isinstance(value, dict):
        return [(key, item, "own" if isinstance(key, str | int | float) else "inner") for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [(index, item, "own") for index, item in enumerate(value)]
    if isinstance(value, nn.Module):
        return _module_members(value) + (_class_members(type(value)) if through_code else [])
    if isinstance(value, Distribution | Transform | Constraint):
        arguments: _Children = [(name, item, "inner") for name, item in _arguments(value)]
        return arguments + (_class_members(type(value)) if through_code else [])
    if isinstance(value, partial):
        return [(name, getattr(value, name), "inner") for name in ("func", "args", "keywords")]
    if through_code and isinstance(value, MethodType | property | staticmethod | classmethod):
        return [(name, getattr(value, name, None), "code") for name in ("__func__", "__self__", "fget")]
    if through_code and isinstance(value, type):
        return _class_members(value)
    if not isinstance(value, ModuleType) and is_record(value):
        # Whether another object counts as a record depends on where its class is installed.
        reach: Reach = "own" if is_dataclass(value) or isinstance(value, SimpleNamespace) else "inner"
        fields: _Children = [(name, item, reach) for name, item in vars(value).items()]
        return fields + (_class_members(type(value)) if through_code else [])
    return None


def _module_members(module: nn.Module) -> _Children:
    is_layer = _is_layer(type(module))  # type: ignore[arg-type]
    members: dict[str, tuple[Any, Reach]] = {
        name: (item, "inner" if is_layer else "own")
        for name, item in plain_attributes(module).items()
        if not name.startswith("_" if is_layer else "_pyro_")
    }
    members |= {name: (item, "own") for name, item in registered_members(module).items()}
    members.pop("_placement", None)
    for name, prior in declared_priors(module).items():
        members.setdefault(name, (prior, "inner"))
    return [(name, *member) for name, member in members.items()]


def _function_members(function: FunctionType, through_code: bool) -> _Children:
    cells = zip(function.__code__.co_freevars, function.__closure__ or ())
    members: _Children = [(name, cell.cell_contents, "inner") for name, cell in cells if cell != CellType()]
    members.append(("defaults", function.__defaults__, "inner"))
    if not through_code or is_library(function):
        return members
    members.append(("keywords", function.__kwdefaults__, "code"))
    names, spaces = _names_in(function.__code__), [function.__globals__]
    for space in spaces:
        for name in filter(space.__contains__, names):
            if not isinstance(item := space[name], ModuleType):
                members.append((name, item, "code"))
            elif not is_library(item) and not any(vars(item) is other for other in spaces):
                spaces.append(vars(item))  # as in `settings.SCALE`
    return members


def _class_members(cls: type) -> _Children:
    members = ((name, vars(owner)[name]) for name, owner in _class_attributes(cls).items())
    return [(name, item, "code") for name, item in members if not isinstance(item, PyroSample)]


def _class_attributes(cls: type) -> dict[str, type]:
    """The class that defines each attribute which the user's classes add."""
    return {
        name: owner for owner in _users_bases(cls) for name in vars(owner) if name[:2] != "__" and name != "_abc_impl"
    }


@lru_cache(maxsize=1024)
def _users_bases(cls: type) -> tuple[type, ...]:
    return tuple(base for base in reversed(cls.__mro__) if not is_library(base))


@lru_cache(maxsize=1024)
def _is_layer(cls: type) -> bool:
    return any(base is not nn.Module and base.__module__.startswith("torch.") for base in cls.__mro__)


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[str, ...]:
    nested = (name for item in code.co_consts if isinstance(item, CodeType) for name in _names_in(item))
    return tuple(dict.fromkeys([*code.co_names, *nested]))


@lru_cache(maxsize=1024)
def _lazy_names(cls: type) -> frozenset[str]:
    return frozenset(name for name in dir(cls) if isinstance(getattr(cls, name, None), lazy_property))


def _arguments(holder: Any) -> Iterator[tuple[str, Any]]:
    """Its public attributes, without those that it works out and keeps when they are first read."""
    state = getattr(holder, "__dict__", {})
    lazy = [*filter(_lazy_names(type(holder)).__contains__, state)]  # type: ignore[arg-type]
    # Of `probs` and `logits`, or the forms of a covariance, the one that was given comes first.
    given = [name for name in lazy if name in ("probs", "logits", "gate", "gate_logits")][:1]
    yield from ((name, state[name]) for name in state if name[0] != "_" and (name not in lazy or name in given))
    if isinstance(holder, torch.distributions.MultivariateNormal):
        yield from ((name, state[name]) for name in lazy[:1])
    elif isinstance(holder, torch.distributions.Beta):
        yield from (("concentration1", holder.concentration1), ("concentration0", holder.concentration0))
