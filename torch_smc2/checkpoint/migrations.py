"""Recognise a saved state, and bring it to the present format."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch_smc2.checkpoint.schema import FORMAT, LIBRARY, Checkpoint, SavedState, SavedTuning
from torch_smc2.errors import CheckpointError


def upgrade(saved: Any) -> Checkpoint:
    """Return `saved` in the present format, leaving it as it is.

    Raises:
        CheckpointError: If it is foreign, of a newer format, or has other keys than its format has.
    """
    if not isinstance(saved, dict) or saved.get("library") != LIBRARY or not isinstance(saved.get("format"), int):
        raise CheckpointError("This is not a state saved by torch_smc2.")
    if saved["format"] > FORMAT:
        raise CheckpointError(
            f"The state was saved in format {saved['format']} by a newer torch_smc2, and this one reads up to format "
            f"{FORMAT}. Upgrade the package."
        )
    upgraded: Any = {name: value for name, value in saved.items() if name != "digest"}
    with reporting_damage():
        check_keys(upgraded, Checkpoint)
        check_keys(upgraded["state"], SavedState)
        for tuning in upgraded["state"]["tunings"]:
            check_keys(tuning, SavedTuning)
    return upgraded


def check_keys(saved: Mapping[str, Any], schema: type) -> None:
    """Raise a `ValueError` unless `saved` has exactly the keys of `schema`."""
    if unknown := saved.keys() - schema.__annotations__.keys():
        raise ValueError(f"it has an unknown entry, {unknown.pop()!r}")
    if missing := schema.__annotations__.keys() - saved.keys():
        raise ValueError(f"it lacks the entry {missing.pop()!r}")


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn a failure to read a saved state into a `CheckpointError`."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise CheckpointError(f"The saved state is damaged or incomplete ({type(error).__name__}: {error}).") from error
