"""The errors and the warning that the library raises."""

import importlib
import inspect
import warnings
from pathlib import Path
from types import FrameType, ModuleType

_PACKAGE = str(Path(__file__).parent)


class SMC2Error(Exception):
    """The base of every error of this library."""


class ModelError(SMC2Error, ValueError):
    """The model cannot be fitted as it is written."""


class ModelIndexError(ModelError, IndexError):
    """The model reads or writes past the end of a tensor, at some state or parameter."""

    @classmethod
    def of(cls, index: int, size: int, place: str = "the model") -> "ModelIndexError":
        return cls(
            f"In {place}, index {index} is out of bounds for an axis of size {size}. Clamp the index, or extend the "
            "table: one over time must cover every step, or be passed as covariates."
        )


class DataError(SMC2Error, ValueError):
    """The observations or covariates cannot be used."""


class CollapseError(SMC2Error):
    """No parameter particle can explain an observation. The sampler stays as it was before it."""


class CheckpointError(SMC2Error):
    """A checkpoint is damaged, belongs to another fit, or cannot be written. The file is left untouched."""


class SMC2Warning(UserWarning):
    """A result should not be trusted as it stands."""


def warn(message: str) -> None:
    """Issue an `SMC2Warning` that points at the user's call."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "contextlib" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SMC2Warning, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, or install torch-smc2 with its "
            f"`{extra}` extra."
        ) from error
