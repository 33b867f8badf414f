"""Ready-made models. Each is one short file, to use as it is or to copy as a template.

A keyword of a parameter's name replaces its prior, if it is a distribution, or fixes it, if it is a number:
`BrownianMotion(sigma=0.5, beta=dist.Normal(0.0, 1.0))`.
"""

from torch_smc2.models.allee import FlexibleAllee
from torch_smc2.models.brownian_motion import BrownianMotion
from torch_smc2.models.local_level import LocalLevel
from torch_smc2.models.markov_switching import MarkovSwitching
from torch_smc2.models.regression import AR1Regression
from torch_smc2.models.seir import SEIR
from torch_smc2.models.sir import SIR
from torch_smc2.models.stochastic_volatility import StochasticVolatility
from torch_smc2.models.structural import Structural
from torch_smc2.models.volatility import StochasticVolatilityInMean

__all__ = [
    "SEIR",
    "SIR",
    "AR1Regression",
    "BrownianMotion",
    "FlexibleAllee",
    "LocalLevel",
    "MarkovSwitching",
    "StochasticVolatility",
    "StochasticVolatilityInMean",
    "Structural",
]
