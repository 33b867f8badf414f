"""A random walk seen through noise."""

from typing import Any

import pyro.distributions as dist
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, check_initial, replace_priors


class LocalLevel(StateSpaceModel):
    """A level that wanders at random, observed with Gaussian noise.

    ```
    x[t] ~ Normal(x[t - 1], level_sd)
    y[t] ~ Normal(x[t], noise_sd)
    ```

    Both scales are `HalfCauchy(10)` a priori: flat for small data, with a tail that reaches large ones. Set priors
    from what you know of the data before comparing models by their evidence, which vague priors lower.

    Args:
        initial: The distribution of the first level, by default `Normal(0, 1000)`.
        **priors: Another prior, or a fixed value, for `level_sd` or `noise_sd`.
    """

    level_sd: Any
    noise_sd: Any

    def __init__(self, *, initial: Distribution | None = None, **priors: Prior) -> None:
        super().__init__()
        self.first_level = check_initial(initial, dist.Normal(0.0, 1000.0))
        self.level_sd = PyroSample(dist.HalfCauchy(10.0))
        self.noise_sd = PyroSample(dist.HalfCauchy(10.0))
        replace_priors(self, priors)

    def initial(self, step: Step) -> Distribution:
        return self.first_level

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return dist.Normal(x, self.level_sd)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        return dist.Normal(x, self.noise_sd)
