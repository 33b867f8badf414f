"""Recognise a saved state, and bring it to the present format."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch_smc2.checkpoint import posterior_schema
from torch_smc2.checkpoint.schema import FORMAT, LIBRARY, Checkpoint, SavedState, SavedTuning
from torch_smc2.data import upgrade_plain
from torch_smc2.errors import CheckpointError


def upgrade(saved: Any) -> Checkpoint:
    """Return `saved` in the present format, leaving it as it is.

    Raises:
        CheckpointError: If it is foreign, of a newer format, or has other keys than its format has.
    """
    if isinstance(saved, dict) and saved.get("library") == posterior_schema.LIBRARY:
        raise CheckpointError("This is a saved Posterior, from which no fit can go on. Open it with `Posterior.load`.")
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
        upgraded = _from_format_1(upgraded) if saved["format"] == 1 else upgraded
        check_keys(upgraded["state"], SavedState)
        for tuning in upgraded["state"]["tunings"]:
            check_keys(tuning, SavedTuning)
    return upgraded


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Rename keys and fill in the new ones. Angles changed their positions too, which `fingerprint.py` sees to."""
    state = _renamed(old["state"], cloud_size="reweighting_size", due="needs_move", leader="best_kernel", work="cost")
    kernels = [
        {**kernel, "filter": "bootstrap"} if kernel["kind"] == "PMMH" else kernel
        for kernel in old["settings"]["kernels"]
    ]
    defaults = [f"kernels.{index}.filter" for index, kernel in enumerate(kernels) if "filter" in kernel]
    noise = state.pop("noise")
    state["tunings"] = [
        _renamed(tuning, pace="sjd_per_move", handicap="score_ratio", idle_work="idle_cost")
        | {"variance_coefficient": noise if kernel["num_state_particles"] == "auto" else 0.0, "is_retired": False}
        for kernel, tuning in zip(kernels, state["tunings"], strict=True)
    ]
    settings = {**old["settings"], "kernels": kernels, "defaults": [*old["settings"]["defaults"], *defaults]}
    return {
        **old,
        "format": 2,
        "settings": settings,
        "data": upgrade_plain(old["data"]),
        "state": {**state, "carry": None, "reweighting_kernel": 0, "past_positions": {}},
    }


def _renamed(saved: Mapping[str, Any], **names: str) -> dict[str, Any]:
    return {names.get(key, key): value for key, value in saved.items()}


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
