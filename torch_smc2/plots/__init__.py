"""Figures of a fit. Each function returns a Matplotlib figure, to show, restyle or save.

They need the `plots` extra. Matplotlib is imported when the first figure is made.
"""

from torch_smc2.plots.marginals import parameters
from torch_smc2.plots.over_time import forecast, predictions, states
from torch_smc2.plots.stages import diagnostics

__all__ = ["diagnostics", "forecast", "parameters", "predictions", "states"]
