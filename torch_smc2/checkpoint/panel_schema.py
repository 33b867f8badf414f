"""Every key of a panel's checkpoint and of its saved `Posterior`, for U units and P particles.

A change here, or in a part that they share with `schema.py`, needs a new `FORMAT` and a migration from the last.
"""

from typing import Any, TypedDict

from torch import Tensor

from torch_smc2.checkpoint.schema import SavedModel, SavedSettings, SavedStage
from torch_smc2.data import PlainPanel

LIBRARY, POSTERIOR_LIBRARY = "torch_smc2.Panel", "torch_smc2.PanelPosterior"
FORMAT = 1


class SavedPanelTuning(TypedDict):
    filter: str
    rates: tuple[float, ...]
    tried_at: tuple[int, ...]
    noise_per_row: float
    candidate_variance: float
    misleading_unit: int | None
    steps: dict[str, list[Tensor]]  # by update: log-sizes (B, 2), shapes (B, n, n) and shares of walks (B,)


class SavedPanelState(TypedDict):
    shared: Tensor  # (P, d), on the unconstrained scale
    own: Tensor  # (U, P, k), likewise
    paths: Tensor  # (P, rows taken in, *state), the units end to end; without rows where the filter is exact
    log_weights: Tensor  # (P,)
    lengths: tuple[int, ...]  # the rows taken in of each unit
    seed: int
    covariance: Tensor  # (d, d)
    tuning: SavedPanelTuning
    diversity: float
    counter: int
    unsettled: tuple[int, ...]
    needs_move: bool
    log_evidence: float
    evidence_variance: float
    history: list[SavedStage]
    filter_cost: int
    warned: tuple[str, ...]
    call_start: int | None
    call_lengths: tuple[int, ...]
    evidence: tuple[float, float] | None


class PanelCheckpoint(TypedDict):
    """What `state_dict` returns. A file also has "digest", the SHA-256 of the rest."""

    library: str
    format: int
    settings: SavedSettings
    model: SavedModel
    per_unit: list[str]
    data: PlainPanel
    state: SavedPanelState


class SavedPanelPosterior(TypedDict):
    """What `Posterior.save` writes for a panel."""

    library: str
    format: int
    model: SavedModel
    per_unit: list[str]
    data: PlainPanel
    shared: Tensor  # (P, shared values), on the natural scale
    values: Tensor  # (U, P, all values), likewise
    paths: Tensor | None  # (P, rows, *state), the units end to end; None where an exact filter draws them
    weights: Tensor  # (P,) in float64
    evidence: tuple[float, float]
    noise_per_row: float
    key: int
    history: list[SavedStage]
    kernels: list[dict[str, Any]]
    filter_cost: int
    engine: str
    filter: str
