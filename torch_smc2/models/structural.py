"""A series as the sum of a level, seasons and the effects of regressors."""

from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, check_initial, replace_priors
from torch_smc2.settings import check_between, check_count


class Structural(StateSpaceModel):
    """Harvey's structural time series model. It is linear and Gaussian, so its likelihood is exact.

    ```
    level[t] ~ Normal(level[t - 1] + slope[t - 1], level_sd)
    slope[t] ~ Normal(slope[t - 1], slope_sd)
    season_12[t] ~ Normal(-(the sum of its last 11 values), season_12_sd)
    y[t] ~ Normal(level[t] + season_12[t] + regressors[t] @ beta, noise_sd)
    ```

    The entry `season_12` holds this row's effect first, and then the ten before it.

    Args:
        trend: Whether the level has a slope.
        seasons: The period of each season, in rows. For a long one, use sines and cosines as regressors instead.
        regressors: The names of the covariates.
        scale: The rough size of a change from one row to the next. Every prior is vague in this unit.
        initial: The distribution of the first level, by default `Normal(0, 1000 * scale)`.
        **priors: Another prior, or a fixed value, for any parameter. With a scale fixed at 0 that part does not drift.

    Example:
        >>> list(Structural(trend=True, seasons=[7]).simulate(5, seed=0)["x"])
        ['level', 'slope', 'season_7']
    """

    level_sd: Any
    slope_sd: Any
    noise_sd: Any
    beta: Any

    def __init__(
        self,
        *,
        trend: bool = False,
        seasons: Sequence[int] | int = (),
        regressors: Sequence[str] | str = (),
        scale: float = 1.0,
        initial: Distribution | None = None,
        **priors: Prior,
    ) -> None:
        super().__init__()
        periods = [check_count("seasons", n, 2) for n in (seasons if hasattr(seasons, "__iter__") else [seasons])]
        self.trend, self.seasons = bool(trend), {f"season_{period}": period for period in periods}
        self.regressors, self.scale = _check_names(regressors), check_between("scale", scale, 0)
        self.first_level = check_initial(initial, dist.Normal(0.0, 1000 * self.scale))
        for name, share in {
            "level": 1.0,
            **({"slope": 0.1} if trend else {}),
            **dict.fromkeys(self.seasons, 0.3),
        }.items():
            setattr(self, f"{name}_sd", PyroSample(dist.HalfCauchy(share * self.scale)))
        self.noise_sd = PyroSample(dist.HalfCauchy(self.scale))
        if self.regressors:
            self.beta = PyroSample(dist.Cauchy(0.0, 2.5 * self.scale).expand([len(self.regressors)]).to_event(1))
        replace_priors(self, priors)

    def initial(self, step: Step) -> dict[str, Any]:
        state = {"level": self.first_level, **({"slope": dist.Normal(0.0, 10 * self.scale)} if self.trend else {})}
        for name, period in self.seasons.items():
            state[name] = dist.Normal(0.0, 30 * self.scale).expand([period - 1]).to_event(1)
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
        effects = [self.beta[..., index] * step[name] for index, name in enumerate(self.regressors)]
        return dist.Normal(sum(seasons + effects, x["level"]), self.noise_sd)


def _check_names(regressors: Any) -> list[str]:
    names = list(regressors) if hasattr(regressors, "__iter__") and not isinstance(regressors, str) else [regressors]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(f'regressors must be distinct names of covariates, such as ["price"], not {regressors!r}.')
    return names
