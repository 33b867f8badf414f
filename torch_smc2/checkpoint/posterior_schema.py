"""Every key of a saved `Posterior`. It has a format of its own, since it holds nothing of the sampler.

A change here, or in a part that it shares with `schema.py`, needs a new `FORMAT`, a migration from the last, and a file
of the last among the tests.
"""

from typing import Any, TypedDict

from torch import Tensor

from torch_smc2.checkpoint.schema import SavedModel, SavedStage
from torch_smc2.data import PlainData

LIBRARY = "torch_smc2.Posterior"
FORMAT = 1


class SavedParticles(TypedDict):
    """P particles after T observations. Values are flat and on the natural scale, so no transform is part of them."""

    values: Tensor  # (P, V), in the order of the model's "shapes"
    weights: Tensor  # (P,) in float64, summing to 1
    paths: Tensor | None  # (P, T, *state), packed; None where an exact filter draws them
    past_values: dict[int, Tensor]  # (some, V) by a number of observations: draws from the posterior given those
    probed_values: Tensor  # (few, V): where the model's "probe" was taken
    probed_paths: Tensor  # (few, T, *state)


class SavedPosterior(TypedDict):
    """What `Posterior.save` writes. The file also has "digest", the SHA-256 of the rest."""

    library: str
    format: int
    model: SavedModel
    data: PlainData
    particles: SavedParticles
    filtered: Tensor | None  # (1, T, 1 + 2 * state size): log-predictive, means, standard deviations
    evidence: tuple[float, float]  # the estimate of log p(y), and its standard error
    key: int  # of the draws
    stream: int  # of a panel's unit; absent means 0
    history: list[SavedStage]
    kernels: list[dict[str, Any]]  # as in a checkpoint
    filter_cost: int
    engine: str
    filter: str
    reweighting_filter: str  # the one that takes in a row, and that draws the paths if there are none
