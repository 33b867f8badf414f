"""What the posterior of a panel is made from."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.data import Panel
from torch_smc2.engines.protocol import Engine
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import parts_of
from torch_smc2.randomness import Key


@dataclass(frozen=True)
class PanelFit:
    """The particles of all ranks, as `Fit` has them for one series.

    Attributes:
        shared: `(P, shared values)`.
        values: `(units, P, num_values)`, each unit's with the shared ones.
        paths: Each unit's, or `None` where the filter is exact and draws them on demand.
        engine: Gives one for the model, on any data.
        noise_per_row: As in `PanelTuning`.
    """

    live_model: nn.Module
    identity: ModelIdentity
    model: PreparedModel
    data: Panel
    shared: Tensor
    values: Tensor
    paths: tuple[Tensor, ...] | None
    weights: Tensor
    evidence: Callable[[], tuple[float, float]]
    engine: Callable[[], Engine]
    filter: str
    noise_per_row: float
    key: Key

    def unit_engine(self, unit: int) -> Engine:
        """Make an engine for one unit. It runs the programs of the whole panel."""
        whole, series = self.engine(), self.model.series(parts_of(self.data)[unit])
        series.has_partial_gaps = whole.series.has_partial_gaps
        return whole.with_series(series)
