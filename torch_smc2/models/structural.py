"""A series as the sum of a level, seasons and the effects of regressors."""

import re
from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, Scaled, centred_normal, check_initial, replace_priors, scale_or_prior
from torch_smc2.settings import check_count


class Structural(StateSpaceModel):
    """Harvey's structural time series model. It is linear and Gaussian, so its likelihood is exact.

    ```
    level[t] ~ Normal(level[t - 1] + slope[t - 1], level_sd)
    slope[t] ~ Normal(slope[t - 1], slope_sd)
    season_12[t] ~ Normal(-(the sum of its last 11 values), season_12_sd)
    y[t] ~ Normal(level[t] + season_12[t] + beta_price * price[t], noise_sd)
    ```

    The entry `season_12` holds this row's effect first, and then the ten before it.

    Args:
        trend: Whether the level has a slope.
        seasons: The period of each season, in rows. For a long one, use sines and cosines as regressors instead.
        regressors: The names of the covariates. The coefficient of `price` is the parameter `beta_price`.
        scale: The rough size of a change from one row to the next, which is the unit of every prior. By default it is
            a parameter too, so the data may be of any size.
        initial: The distribution of the first level, by default `Normal(0, 1000 * scale)`.
        **priors: Another prior, or a fixed value, for any parameter. A part whose `_sd` is fixed at 0 does not drift.

    Examples:
        >>> list(Structural(trend=True, seasons=[7]).simulate(5, seed=0)["x"])
        ['level', 'slope', 'season_7']
    """

    level_sd: Any
    slope_sd: Any
    noise_sd: Any

    def __init__(
        self,
        *,
        trend: bool = False,
        seasons: Sequence[int] | int = (),
        regressors: Sequence[str] | str = (),
        scale: float | None = None,
        initial: Distribution | None = None,
        **priors: Prior,
    ) -> None:
        super().__init__()
        periods = [check_count("seasons", n, 2) for n in (seasons if hasattr(seasons, "__iter__") else [seasons])]
        self.trend, self.seasons = bool(trend), {f"season_{period}": period for period in periods}
        self.regressors, self.scale = _coefficient_names(regressors), scale_or_prior(scale)
        self.first_level = check_initial(initial, None)
        shares = {"level": 1.0, **({"slope": 0.1} if trend else {}), **dict.fromkeys(self.seasons, 0.3), "noise": 1.0}
        for name, share in shares.items():
            setattr(self, f"{name}_sd", PyroSample(Scaled(dist.HalfCauchy, share)))
        for name in self.regressors:
            setattr(self, name, PyroSample(Scaled(_centred_cauchy, 10.0)))
        replace_priors(self, priors)

    def initial(self, step: Step) -> dict[str, Any]:
        state = {"level": Scaled(centred_normal, 1000.0)(self) if self.first_level is None else self.first_level}
        if self.trend:
            state["slope"] = Scaled(centred_normal, 10.0)(self)
        for name, period in self.seasons.items():
            state[name] = Scaled(centred_normal, 10.0, (period - 1,))(self)
        return state

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Any]:
        state: dict[str, Any] = {"level": dist.Normal(x["level"] + x.get("slope", 0.0), self.level_sd)}
        if self.trend:
            state["slope"] = dist.Normal(x["slope"], self.slope_sd)
        for name in self.seasons:
            newest = step.sample(dist.Normal(-x[name].sum(-1), getattr(self, f"{name}_sd")))
            state[name] = torch.cat([newest[..., None], x[name][..., :-1]], -1)
        return state

    def observation(self, x: dict[str, Tensor], step: Step) -> Distribution:
        seasons = [x[name][..., 0] for name in self.seasons]
        effects = [getattr(self, beta) * step[name] for beta, name in self.regressors.items()]
        return dist.Normal(sum(seasons + effects, x["level"]), self.noise_sd)


def _centred_cauchy(scale: Tensor) -> Distribution:
    return dist.Cauchy(0.0, scale)


def _coefficient_names(regressors: Any) -> dict[str, str]:
    """Each regressor, by the name of its coefficient."""
    names = list(regressors) if hasattr(regressors, "__iter__") and not isinstance(regressors, str) else [regressors]
    columns = {"beta_" + re.sub(r"\W", "_", name): name for name in names if isinstance(name, str)}
    if len(columns) < len(names):
        raise ValueError(f'regressors must be distinct names of covariates, such as ["price"], not {regressors!r}.')
    return columns
