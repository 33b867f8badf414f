"""Kernels and stages as the plain values that checkpoints and saved posteriors hold."""

import math
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from torch_smc2.checkpoint import schema
from torch_smc2.kernels import KERNELS, Kernel
from torch_smc2.results.stage import Stage


def pick(public: Any, names: Iterable[str]) -> Any:
    """Read attributes of one of the public classes, whose names are as fixed as the format's."""
    return {name: deepcopy(getattr(public, name)) for name in names}


def save_kernel(kernel: Kernel) -> dict[str, Any]:
    kind = type(kernel).__name__
    return {"kind": kind, **pick(kernel, schema.KERNEL_ARGUMENTS[kind])}


def load_kernel(saved: Mapping[str, Any]) -> Kernel:
    return KERNELS[saved["kind"]](**{name: saved[name] for name in schema.KERNEL_ARGUMENTS[saved["kind"]]})


def save_stage(stage: Stage) -> schema.SavedStage:
    return pick(stage, schema.SavedStage.__annotations__)


def load_stage(saved: Mapping[str, Any]) -> Stage:
    return Stage(**{name: _one_nan(value) for name, value in saved.items()})


def _one_nan(value: Any) -> Any:
    """Tuples that hold NaN are equal only if it is the same object."""
    return tuple(math.nan if math.isnan(item) else item for item in value) if isinstance(value, tuple) else value
