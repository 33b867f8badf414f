"""Returns whose volatility wanders."""

from typing import Any

import pyro.distributions as dist
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, replace_priors


class StochasticVolatility(StateSpaceModel):
    """Returns whose log-variance is a stationary AR(1) process. The priors suit fractions and percent alike.

    ```
    log_variance[t] ~ Normal(mu + phi * (log_variance[t - 1] - mu), sigma)
    y[t] ~ Normal(drift, exp(log_variance[t] / 2))
    ```

    Args:
        **priors: Another prior, or a fixed value, for `mu`, `phi`, `sigma` or `drift`, which is 0 unless given. One
            for `df`, such as `Gamma(2.0, 0.1)`, makes the returns Student's t with that scale.

    Examples:
        >>> list(StochasticVolatility(df=dist.Gamma(2.0, 0.1)).simulate(5, seed=0))
        ['mu', 'phi', 'sigma', 'df', 'x', 'y']
    """

    mu: Any
    phi: Any
    sigma: Any
    drift: Any
    df: Any

    def __init__(self, **priors: Prior) -> None:
        super().__init__()
        self.heavy_tails = "df" in priors
        self.mu = PyroSample(dist.Normal(0.0, 10.0))
        self.phi = PyroSample(dist.Beta(20.0, 1.5))
        self.sigma = PyroSample(dist.HalfNormal(0.5))
        self.drift = PyroSample(dist.Normal(0.0, 1.0))
        if self.heavy_tails:
            self.df = PyroSample(dist.Gamma(2.0, 0.1))
        replace_priors(self, {"drift": 0.0, **priors})

    def initial(self, step: Step) -> dict[str, Distribution]:
        return {"log_variance": dist.Normal(self.mu, self.sigma / (1 - self.phi**2).sqrt())}

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Distribution]:
        return {"log_variance": dist.Normal(self.mu + self.phi * (x["log_variance"] - self.mu), self.sigma)}

    def observation(self, x: dict[str, Tensor], step: Step) -> Distribution:
        scale = (x["log_variance"] / 2).exp()
        return dist.StudentT(self.df, self.drift, scale) if self.heavy_tails else dist.Normal(self.drift, scale)
