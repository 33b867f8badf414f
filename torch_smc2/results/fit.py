"""What a `Posterior` is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor, nn

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.chunks import Chunks
from torch_smc2.data import Data
from torch_smc2.engines.protocol import Engine, Filter
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key


class Steps(Protocol):
    """Each step's log-predictive, mean and standard deviation, which may be worked out on demand."""

    def whole(self) -> Tensor: ...


@dataclass(frozen=True)
class Fit:
    """The particles of all ranks, and how they came about. What takes time to make is a function.

    Attributes:
        identity: The model as it was when the fit began.
        paths: One for each particle, or the exact filter that draws them on demand.
        past_values: By a number of observations, equally weighted values given only those. Tempering leaves none.
        reweighting_filter: The name of the filter that took in the observations.
        stream: Gives the units of a panel noise of their own, while one key picks the same particles for all.
    """

    live_model: nn.Module
    identity: ModelIdentity
    model: PreparedModel
    data: Data
    values: Tensor
    paths: Chunks | Filter
    weights: Tensor
    filtered: Steps | None
    past_values: Callable[[], Mapping[int, Tensor]]
    evidence: Callable[[], tuple[float, float]]
    engine: Callable[[], Engine]
    reweighting_filter: str
    key: Key
    stream: int = 0
