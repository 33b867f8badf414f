"""Turn the user's observations, covariates and times into checked tensors."""

from torch_smc2.data.panel import Panel, panel_without_observations, read_observed
from torch_smc2.data.plain import PlainData, upgrade_plain
from torch_smc2.data.plain_panel import PlainPanel
from torch_smc2.data.precision import float32_problem
from torch_smc2.data.reading import read_data, without_observations
from torch_smc2.data.series import Data
from torch_smc2.data.times import Times

__all__ = [
    "Data",
    "Panel",
    "PlainData",
    "PlainPanel",
    "Times",
    "float32_problem",
    "panel_without_observations",
    "read_data",
    "read_observed",
    "upgrade_plain",
    "without_observations",
]
