"""Models that suit a guide in unusual ways, and models that mislead one. Each has a `point` to simulate at."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from torch_smc2 import StateSpaceModel


class Scalar(StateSpaceModel):
    """The scales of the state's noise and of the observation's are the parameters."""

    point = {"shock": 0.5, "noise": 0.05}
    timing = {}

    def __init__(self):
        super().__init__(**self.timing)
        for name, value in self.point.items():
            setattr(self, name, PyroSample(dist.LogNormal(torch.tensor(value).log(), 0.5)))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)


class Multiplicative(Scalar):
    """The exponential of `Scalar`, with log-normal draws."""

    def initial(self, step):
        return dist.LogNormal(0.0, 1.0)

    def transition(self, x, step):
        return dist.LogNormal(0.8 * x.log(), self.shock)

    def observation(self, x, step):
        return dist.LogNormal(x.log(), self.noise)


class Diffusion(Scalar):
    """Four sub-steps to a row."""

    timing = {"max_dt": 0.25}

    def transition(self, x, step):
        return dist.Normal(x - 0.3 * x * step.dt, self.shock * step.dt.sqrt())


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


class Squared(Scalar):
    """The data hardly tell the sign of the state (Kitagawa 1996)."""

    point = {"shock": 3.0, "noise": 1.0}

    def transition(self, x, step):
        return dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * torch.cos(1.2 * step.t), self.shock)

    def observation(self, x, step):
        return dist.Normal(x**2 / 20, self.noise)


class Mirrored(Scalar):
    """Precise data that say nothing of the sign."""

    def transition(self, x, step):
        return dist.Normal(0.3 + 0.5 * x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x**2, self.noise)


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
