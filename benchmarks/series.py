"""Eleven ordinary series and their models. Five are real, from statsmodels and arch, and six are simulated.

A table has the observations in `y` or `y1`, `y2`, ..., and may have a `unit`, a `time` and covariates `z1`, `z2`, ...
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from arch.data import sp500

from benchmarks import series_models
from benchmarks.cases import Volatility
from torch_smc2 import Panel, StateSpaceModel, models


def co2_table() -> pd.DataFrame:
    return pd.DataFrame({"y": sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()["1980":"1999"]})


def inflation_table() -> pd.DataFrame:
    """US inflation, with a constant and last quarter's inflation, unemployment and interest rate."""
    table = _macro()
    lagged = table[["infl", "unemp", "tbilrate"]].to_numpy()[1:-1]
    return _table(table["infl"].to_numpy()[2:], sm.add_constant((lagged - lagged.mean(0)) / lagged.std(0)))


def arguments(table: pd.DataFrame) -> dict:
    """The arguments of `run`."""
    if "unit" in table:
        return {"y": Panel.from_frame(table, unit="unit", y="y")}
    covariates = table.filter(regex=r"^z\d").to_numpy()
    return {
        "y": table.filter(regex=r"^y\d*$").to_numpy().squeeze(),
        "covariates": covariates if covariates.size else None,
        "times": table["time"].to_numpy() if "time" in table else None,
    }


def _macro() -> pd.DataFrame:
    return sm.datasets.macrodata.load_pandas().data


def _percent_changes(levels: pd.Series) -> np.ndarray:
    return 100 * np.diff(np.log(levels.to_numpy()))


def _table(y: np.ndarray, covariates: np.ndarray | None = None, times: np.ndarray | None = None) -> pd.DataFrame:
    columns = {"y": y} if y.ndim == 1 else {f"y{i}": column for i, column in enumerate(y.T, 1)}
    columns |= {} if covariates is None else {f"z{i}": column for i, column in enumerate(covariates.T, 1)}
    return pd.DataFrame(columns | ({} if times is None else {"time": times}))


def _simulated(model: StateSpaceModel, length: int, point: dict, **known: np.ndarray) -> tuple:
    return model, _table(model.simulate(length, point, seed=0, **known)["y"][0].double().numpy(), **known)


SERIES: dict[str, Callable[[], tuple[StateSpaceModel, pd.DataFrame]]] = {
    "brownian": lambda: _simulated(models.BrownianMotion(), 100, {"x0": 1.0, "beta": 1.2, "gamma": 1.5, "sigma": 1.0}),
    "ou": lambda: _simulated(
        series_models.Reverting(),
        150,
        {"rate": 0.3, "mean": 2.0, "sd": 0.8, "noise_sd": 0.3},
        times=np.random.default_rng(0).exponential(size=150).cumsum(),
    ),
    "gdp": lambda: (series_models.Regimes(), _table(_percent_changes(_macro()["realgdp"]))),
    "tvp": lambda: (series_models.Drifting(), inflation_table()),
    "co2": lambda: (series_models.Seasonal(), co2_table()),
    "sp1000": lambda: (Volatility(), _table(_percent_changes(sp500.load()["Adj Close"])[-1000:])),
    "ar1": lambda: _simulated(
        models.AR1Regression(20),
        400,
        {"phi": 0.5, "mu": 0.38, "sigma": 1.0, "beta": [0.1] * 20},
        covariates=np.random.default_rng(0).normal(size=(400, 20)),
    ),
    "ucsv": lambda: (series_models.Inflation(), _table(_macro()["infl"].to_numpy()[1:])),
    "visits": lambda: _simulated(series_models.Visits(), 200, {"level_sd": 0.05, "season_sd": 0.02}),
    "renewal": lambda: _simulated(series_models.Renewal(), 100, {"keep": 0.95, "sd": 0.06, "size": 40.0}),
    "lorenz": lambda: _simulated(
        series_models.Lorenz(), 150, {"sigma": 10.0, "rho": 28.0, "beta": 2.67, "drift_sd": 0.3, "noise_sd": 0.1}
    ),
}
