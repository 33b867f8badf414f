"""A model's known values and priors by name, to tell when they have changed.

Within a process everything is compared, exactly. A checkpoint must outlive torch's versions and move between devices,
so it holds less, and compares it to rounding.
"""

import hashlib
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.nn.parameter import is_lazy

from torch_smc2.model.copying import is_table
from torch_smc2.model.members import is_library, walk

# Larger tensors are saved as sums over this many blocks.
_MAX_SAVED_SIZE, _BLOCKS = 2**16, 1024
_ULPS = 8
_IMMUTABLE = (int, float, str, bytes, type(None), slice, range, frozenset, torch.dtype, torch.device, np.generic)


class _Leaf(NamedTuple):
    """`own` is false for what lies inside torch's objects or in a closure, where the names are not the user's."""

    name: str
    value: Tensor | str | CodeType | type
    own: bool


class Snapshot(NamedTuple):
    """All that a model's behaviour depends on, in a form that is quick to make and to compare.

    `is_complete` is false if the model can reach an object whose content is unknown, and so may have changed unseen.
    """

    items: list[tuple[str, Any]]
    is_complete: bool


def take_snapshot(module: nn.Module, *, with_weights: bool) -> Snapshot:
    """Note a model's values and code, and the globals that its code names. Live weights may count by shape alone."""
    items: list[tuple[str, Any]] = []
    is_complete = True
    for name, value, _, is_open in walk(module, through_code=True):
        if is_open and not isinstance(value, _IMMUTABLE):
            items.append((name, value.__code__ if isinstance(value, FunctionType) else type(value)))
        elif not with_weights and _is_live(value):
            items.append((name, (value.shape, value.dtype)))
        elif isinstance(value, _IMMUTABLE):
            items.append((name, (type(value), repr(value))))
        elif (plain := _as_plain(value)) is not None:
            items.append((name, _content(plain) if isinstance(plain, Tensor) else plain))
        elif isinstance(value, BuiltinFunctionType | np.ufunc) or (isinstance(value, ModuleType) and is_library(value)):
            items.append((name, value))
        else:
            is_complete = False
    return Snapshot(items, is_complete)


def _is_live(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and isinstance(value, nn.Parameter) and not is_lazy(value)


def _content(tensor: Tensor) -> tuple:
    return tensor.shape, tensor.dtype, tensor.to("cpu", torch.float64).numpy().tobytes()


def digest_known_values(module: nn.Module) -> dict[str, str]:
    """A digest of each known value and prior, which moving the model or widening its dtype does not change."""
    return {leaf.name: _digest(leaf.value) for leaf in _leaves(module)}


def first_change(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    """The name of a value whose digests differ."""
    return next((name for name in [*old, *new] if old.get(name) != new.get(name)), None)


def portable_values(module: nn.Module) -> dict[str, dict[str, Any]]:
    """The known values as a checkpoint holds them. Code is left out, since it changes with Python."""
    portable: dict[str, dict[str, Any]] = {"own": {}, "inner": {}}
    for name, value, own in _leaves(module):
        if isinstance(value, Tensor):
            large = value.numel() > _MAX_SAVED_SIZE
            value = _summary(value) if large else value.to("cpu", copy=True).contiguous()
        if isinstance(value, Tensor | str):
            portable["own" if own else "inner"][name] = value
    return portable


def first_mismatch(saved: Mapping[str, Mapping[str, Any]], current: Mapping[str, Mapping[str, Any]]) -> str | None:
    """The name of a portable value that differs. An inner one that only one side has is left to the probes."""
    old, new = ({**side["inner"], **side["own"]} for side in (saved, current))
    names = [*saved["own"], *current["own"], *(name for name in saved["inner"] if name in current["inner"])]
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


def _leaves(module: nn.Module) -> Iterator[_Leaf]:
    for name, value, reach, _ in walk(module):
        if (plain := _as_plain(value)) is not None:
            yield _Leaf(name, plain, reach == "own")
        elif isinstance(value, FunctionType):
            yield _Leaf(name, value.__code__, reach == "own")
        elif isinstance(value, Distribution | Transform | Constraint) or (name and isinstance(value, nn.Module)):
            yield _Leaf(name, type(value), reach == "own")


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
