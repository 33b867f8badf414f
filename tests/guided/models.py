"""Models that suit a guide in unusual ways, and models that mislead one. Each has a `point` to simulate at.

Most have a Gaussian autoregression behind their state, which `law` and `likelihood` describe again for `grid.py`.
"""

import math

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from scipy import stats

from torch_smc2 import StateSpaceModel


class Scalar(StateSpaceModel):
    """The scales of the state's noise and of the observation's are the parameters."""

    point = {"shock": 0.5, "noise": 0.05}
    timing, spread = {}, 0.5

    def __init__(self):
        super().__init__(**self.timing)
        for name, value in self.point.items():
            setattr(self, name, PyroSample(dist.LogNormal(torch.tensor(value).log(), self.spread)))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)

    def law(self):
        """The offset, the factor and the standard deviation of a row's step."""
        return 0.0, 0.8, self.point["shock"]

    def likelihood(self, y, z):
        return stats.norm.pdf(y, z, self.point["noise"])

    def state_of(self, z):
        return z


class Multiplicative(Scalar):
    """The exponential of `Scalar`, with log-normal draws."""

    def initial(self, step):
        return dist.LogNormal(0.0, 1.0)

    def transition(self, x, step):
        return dist.LogNormal(0.8 * x.log(), self.shock)

    def observation(self, x, step):
        return dist.LogNormal(x.log(), self.noise)

    def likelihood(self, y, z):
        return super().likelihood(math.log(y), z) / y

    def state_of(self, z):
        return z.exp()


class Growth(Multiplicative):
    """The same with additive errors, for which no guide is exact."""

    point = {"shock": 0.5, "noise": 0.6}

    def observation(self, x, step):
        return dist.Normal(x, self.noise)

    def likelihood(self, y, z):
        return stats.norm.pdf(y, np.exp(z), self.point["noise"])


class Gompertz(Multiplicative):
    """`Multiplicative`, written as a product."""

    def transition(self, x, step):
        return x**0.8 * step.sample(dist.Normal(0.0, self.shock)).exp()


class Share(Scalar):
    """The sigmoid of `Scalar`."""

    def initial(self, step):
        return step.sample(dist.Normal(0.0, 1.0)).sigmoid()

    def transition(self, x, step):
        return step.sample(dist.Normal(0.8 * x.logit(), self.shock)).sigmoid()

    def observation(self, x, step):
        return dist.Normal(x.logit(), self.noise)

    def state_of(self, z):
        return z.sigmoid()


class Extinction(Scalar):
    """Multiplicative noise on a size that may be zero or negative from the start."""

    point = {"shock": 0.5, "noise": 0.7}

    def initial(self, step):
        z = step.sample(dist.Normal(0.2, 1.0))
        return z.clamp(min=0) + (z + 1).clamp(max=0)

    def transition(self, x, step):
        return x * step.sample(dist.Normal(-0.3, self.shock)).exp()


class Diffusion(Scalar):
    """Four sub-steps to a row."""

    timing = {"max_dt": 0.25}

    def transition(self, x, step):
        return dist.Normal(x - 0.3 * x * step.dt, self.shock * step.dt.sqrt())

    def law(self):
        return 0.0, 0.925**4, self.point["shock"] * math.sqrt(sum(0.925 ** (2 * k) for k in range(4)) / 4)


class Ricker(Scalar):
    """Chaotic log abundance, seen through counts."""

    point = {"shock": 0.3, "effort": 10.0}

    def transition(self, x, step):
        return dist.Normal(3.8 + x - x.exp(), self.shock)

    def observation(self, x, step):
        return dist.Poisson(self.effort * x.exp())


class HeavyTails(Scalar):
    point = {"shock": 0.5, "noise": 0.3}

    def observation(self, x, step):
        return dist.StudentT(3.0, x, self.noise)

    def likelihood(self, y, z):
        return stats.t.pdf(y, 3, z, self.point["noise"])


class Mirrored(Scalar):
    """Precise data that say nothing of the sign."""

    def transition(self, x, step):
        return dist.Normal(0.3 + 0.5 * x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x**2, self.noise)

    def law(self):
        return 0.3, 0.5, self.point["shock"]

    def likelihood(self, y, z):
        return super().likelihood(y, z**2)


class Funnel(Scalar):
    """One entry scales the noise of the observations, so the joint mode lies where that is nearly zero."""

    point = {"shock": 0.5, "drift": 0.4}

    def initial(self, step):
        return {"level": dist.Normal(0.0, 1.0), "log_variance": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        return {
            "level": dist.Normal(x["level"], self.shock),
            "log_variance": dist.Normal(x["log_variance"], self.drift),
        }

    def observation(self, x, step):
        return dist.Normal(x["level"], (x["log_variance"] / 2).exp())
