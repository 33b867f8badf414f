"""Every key of a checkpoint. The library's classes may be renamed at will, but these keys belong to the format.

A change here needs a new `FORMAT`, a migration from the last, and a file of the last among the tests.
"""

from typing import Any, TypedDict

from torch import Tensor

from torch_smc2.data import PlainData

LIBRARY = "torch_smc2"
FORMAT = 2

KERNEL_ARGUMENTS = {
    "PMMH": ("num_state_particles", "parameter_proposal", "resampling", "filter"),
    "ParticleGibbs": ("num_state_particles", "mala_steps", "blocks", "noncentred_steps"),
    "Hamiltonian": ("max_steps",),
}
"""A saved kernel has its public class name under "kind", and these arguments of that class."""


class SavedAdaptation(TypedDict):
    """The arguments of `Adaptation`."""

    test_alternates: str
    test_moves: int
    jump_target: float
    score: str
    switch: str
    ess_threshold: float
    max_moves: int
    rule: str


class SavedSettings(TypedDict):
    """`defaults` names the settings that were left at their defaults, such as "adaptation.max_moves"."""

    kernels: list[dict[str, Any]]
    default_kernels: bool
    num_parameter_particles: int
    schedule: str
    adaptation: SavedAdaptation
    defaults: list[str]


class SavedModel(TypedDict):
    """What identifies a model, whose code cannot be saved. See `fingerprint.py`."""

    dtype: str
    shapes: dict[str, Any]
    known_values: dict[str, dict[str, Any]]
    probe: dict[str, Tensor]


class SavedTuning(TypedDict):
    """One kernel's adapted settings, and its record from the last stage that tested it."""

    num_state_particles: int
    squared_steps: tuple[float, ...]
    independent_share: float
    variance_coefficient: float  # the variance of the log-likelihood estimate, times the state particles
    sjd_per_move: float
    score_ratio: float  # the best kernel's score over its own
    idle_stages: int
    idle_cost: float
    is_retired: bool


class SavedStage(TypedDict):
    """The attributes of `Stage`."""

    num_observations: int
    temperature: float
    ess: float
    log_evidence: float
    best: int
    moves: tuple[int, ...]
    acceptance: tuple[float, ...]
    scores: tuple[float, ...]
    num_state_particles: tuple[int, ...]
    travel: float


class SavedState(TypedDict):
    """The sampler's state, with the P particles of all ranks after T observations."""

    position: Tensor  # (P, D), on the unconstrained scale
    paths: Tensor  # (P, T, *state), packed; (P, 0, *state) with a carry
    log_weights: Tensor  # (P,)
    log_likelihood: Tensor | None  # (P,), if it is exact or a power of it is the target
    carry: Tensor | None  # (P, size), the filtering distributions of an exact filter
    seed: int
    filtered: Tensor | None  # (1, T, 1 + 2 * state size): log-predictive, means, standard deviations
    covariance: Tensor  # (D, D)
    tunings: list[SavedTuning]
    reweighting_kernel: int
    reweighting_size: int
    counter: int
    num_observations: int
    temperature: float
    weighted: bool
    needs_move: bool
    log_evidence: float
    best_kernel: int
    history: list[SavedStage]
    filter_cost: int
    cost: float  # the nominal time spent
    warned: tuple[str, ...]
    call_start: int | None
    evidence: tuple[float, float] | None
    past_positions: dict[int, Tensor]  # (some, D) by a number of observations: draws from the posterior given those


class Checkpoint(TypedDict):
    """What `state_dict` returns. A file also has "digest", the SHA-256 of the rest."""

    library: str
    format: int
    settings: SavedSettings
    model: SavedModel
    data: PlainData
    state: SavedState
