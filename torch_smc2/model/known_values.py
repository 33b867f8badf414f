"""A model's known values and priors by name, to tell when they have changed.

Within a process everything is compared, exactly. A checkpoint must outlive torch's versions and move between devices,
so it holds less, and compares it to rounding.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.nn import PyroSample
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from torch_smc2.model.copying import is_record, is_table

_CONTAINERS = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(nn.Module())) | {"_placement", "_pyro_context", "_pyro_name", "_pyro_samples"}
# Larger tensors are saved as sums over this many blocks.
_MAX_SAVED_SIZE, _BLOCKS = 2**16, 1024
_ULPS = 8


class _Leaf(NamedTuple):
    """`own` is false for what lies inside torch's objects or in a closure, where the names are not the user's."""

    name: str
    value: Tensor | str | CodeType | type
    own: bool


def digest_known_values(module: nn.Module) -> dict[str, str]:
    """A digest of each known value and prior, which moving the model or widening its dtype does not change."""
    return {leaf.name: _digest(leaf.value) for leaf in _leaves(module, "", True, frozenset())}


def first_change(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    """The name of a value whose digests differ."""
    return next((name for name in [*old, *new] if old.get(name) != new.get(name)), None)


def portable_values(module: nn.Module) -> dict[str, dict[str, Any]]:
    """The known values as a checkpoint holds them. Code is left out, since it changes with Python."""
    found: dict[str, dict[str, Any]] = {"own": {}, "inner": {}}
    for name, value, own in _leaves(module, "", True, frozenset()):
        if isinstance(value, Tensor):
            large = value.numel() > _MAX_SAVED_SIZE
            value = _summary(value) if large else value.to("cpu", copy=True).contiguous()
        if isinstance(value, Tensor | str):
            found["own" if own else "inner"][name] = value
    return found


def first_mismatch(saved: Mapping[str, Mapping[str, Any]], found: Mapping[str, Mapping[str, Any]]) -> str | None:
    """The name of a portable value that differs. An inner one that only one side has is left to the probes."""
    old, new = ({**side["inner"], **side["own"]} for side in (saved, found))
    names = [*saved["own"], *found["own"], *(name for name in saved["inner"] if name in found["inner"])]
    return next((name for name in names if not _same_to_rounding(old.get(name), new.get(name))), None)


def _summary(value: Tensor) -> Tensor:
    """Unlike a digest, this bears rounding. The signs are summed apart, lest they cancel, and weighted by place."""
    flat = value.to("cpu", torch.float64).flatten()
    blocks = nn.functional.pad(flat, (0, -len(flat) % _BLOCKS)).reshape(_BLOCKS, -1)
    weighted = blocks * torch.linspace(1, 2, blocks.shape[1], dtype=torch.float64, device="cpu")
    return torch.stack([weighted.clamp(min=0).sum(1), weighted.clamp(max=0).sum(1)]).float()


def _same_to_rounding(old: Any, new: Any) -> bool:
    if not (isinstance(old, Tensor) and isinstance(new, Tensor)):
        return type(old) is type(new) and old == new
    precision = max(torch.finfo(value.dtype).eps if value.is_floating_point() else 0.0 for value in (old, new))
    return old.shape == new.shape and torch.allclose(
        old.cpu().double(), new.double(), rtol=_ULPS * precision, atol=0.0, equal_nan=True
    )


def _digest(value: Any) -> str:
    if isinstance(value, Tensor):
        content = repr(tuple(value.shape)).encode() + value.to("cpu", torch.float64).numpy().tobytes()
    elif isinstance(value, CodeType):
        constants = [item for item in value.co_consts if isinstance(item, int | float | str)]
        content = value.co_code + repr((constants, value.co_names)).encode()
    else:
        content = (value.__name__ if isinstance(value, type) else value).encode(errors="replace")
    return hashlib.sha256(content).hexdigest()[:16]


def _leaves(value: Any, name: str, own: bool, enclosing: frozenset[int]) -> Iterator[_Leaf]:
    if (plain := _as_plain(value)) is not None:
        yield _Leaf(name, plain, own)
    elif id(value) not in enclosing:
        if isinstance(value, FunctionType):
            yield _Leaf(name, value.__code__, own)
        elif isinstance(value, Distribution | Transform | Constraint) or (name and isinstance(value, nn.Module)):
            yield _Leaf(name, type(value), own)
        for key, item, is_own in _members(value):
            yield from _leaves(item, f"{name}.{key}".lstrip("."), own and is_own, enclosing | {id(value)})


def _as_plain(value: Any) -> Tensor | str | None:
    """Numbers of any kind become a tensor, so that 0, 0.0 and `tensor(0.0)` are one value."""
    if isinstance(value, nn.UninitializedParameter | nn.UninitializedBuffer):
        return None
    if isinstance(value, Tensor):
        value = value.detach().to_dense()
        return torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
    if value is None or isinstance(value, str):
        return "None" if value is None else repr(str(value))
    if isinstance(value, int | float | np.ndarray | np.generic) or is_table(value):
        array = np.asarray(value.to_numpy() if is_table(value) else value)
        if array.dtype.kind not in "biuf":
            return repr(array.tolist()) if array.dtype.kind in "US" else None
        return torch.from_numpy(array.astype(np.float32 if array.dtype == np.float32 else np.float64, order="C"))
    return None


def _members(value: Any) -> Iterator[tuple[Any, Any, bool]]:
    if isinstance(value, dict):
        yield from ((key, item, isinstance(key, str | int | float)) for key, item in value.items())
    elif isinstance(value, list | tuple):
        yield from ((index, item, True) for index, item in enumerate(value))
    elif isinstance(value, nn.Module):
        yield from _module_members(value)
    elif isinstance(value, Distribution | Transform | Constraint):
        yield from ((name, item, False) for name, item in _arguments(value))
    elif isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or ())
        yield from ((name, cell.cell_contents, False) for name, cell in cells if cell != CellType())
        yield "defaults", value.__defaults__, False
    elif isinstance(value, partial):
        yield from ((name, getattr(value, name), False) for name in ("func", "args", "keywords"))
    elif is_record(value):
        # Whether another object counts as a record depends on where its class is installed.
        own = is_dataclass(value) or isinstance(value, SimpleNamespace)
        yield from ((name, item, own) for name, item in vars(value).items())


def _module_members(module: nn.Module) -> Iterator[tuple[str, Any, bool]]:
    state, classes = vars(module), type(module).__mro__
    is_layer = any(cls is not nn.Module and cls.__module__.startswith("torch.") for cls in classes)
    members = {
        name: (item, not is_layer)
        for name, item in state.items()
        if name not in _BOOKKEEPING and not name.startswith("_" if is_layer else "_pyro_")
    }
    for container in _CONTAINERS:
        members |= {name: (item, True) for name, item in getattr(module, container).items() if item is not None}
    members.pop("_placement", None)
    # Priors declared with the decorator are registered only when first read, so they are taken from the class.
    declared = {name: item.prior for cls in classes[::-1] for name, item in vars(cls).items() if _is_prior(item)}
    for name, prior in {**declared, **state.get("_pyro_samples", {})}.items():
        members.setdefault(name, (prior, False))
    yield from ((name, *member) for name, member in members.items())


def _is_prior(value: Any) -> bool:
    return isinstance(value, PyroSample)


def _arguments(holder: Any) -> Iterator[tuple[str, Any]]:
    """Its public attributes, without those that it works out and keeps when they are first read."""
    state = getattr(holder, "__dict__", {})
    lazy = [name for name in state if isinstance(getattr(type(holder), name, None), lazy_property)]
    # Of `probs` and `logits`, or the forms of a covariance, the one that was given comes first.
    given = [name for name in lazy if name in ("probs", "logits", "gate", "gate_logits")][:1]
    yield from ((name, state[name]) for name in state if name[0] != "_" and (name not in lazy or name in given))
    if isinstance(holder, torch.distributions.MultivariateNormal):
        yield from ((name, state[name]) for name in lazy[:1])
    elif isinstance(holder, torch.distributions.Beta):
        yield from (("concentration1", holder.concentration1), ("concentration0", holder.concentration0))
