"""Everyday models of one series, written as a user would write them."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from torch_smc2 import StateSpaceModel


def push(new, older):
    return torch.cat([new[..., None], older[..., :-1]], -1)


class Seasonal(StateSpaceModel):
    """A local linear trend and a monthly season: 13 states."""

    def __init__(self):
        super().__init__()
        self.sd = PyroSample(dist.HalfNormal(torch.tensor([0.5, 0.05, 0.2])).to_event(1))
        self.noise_sd = PyroSample(dist.HalfNormal(0.5))

    def initial(self, step):
        season = dist.Normal(0.0, 5.0).expand([11]).to_event(1)
        return {"level": dist.Normal(340.0, 10.0), "slope": dist.Normal(0.0, 1.0), "season": season}

    def transition(self, x, step):
        new = step.sample(dist.Normal(-x["season"].sum(-1), self.sd[..., 2]))
        return {
            "level": dist.Normal(x["level"] + x["slope"], self.sd[..., 0]),
            "slope": dist.Normal(x["slope"], self.sd[..., 1]),
            "season": push(new, x["season"]),
        }

    def observation(self, x, step):
        return dist.Normal(x["level"] + x["season"][..., 0], self.noise_sd)


class Drifting(StateSpaceModel):
    """A regression whose four coefficients drift."""

    def __init__(self):
        super().__init__()
        self.sd = PyroSample(dist.HalfNormal(0.3).expand([4]).to_event(1))
        self.noise_sd = PyroSample(dist.HalfNormal(3.0))

    def initial(self, step):
        return dist.Normal(0.0, 5.0).expand([4]).to_event(1)

    def transition(self, x, step):
        return dist.Normal(x, self.sd).to_event(1)

    def observation(self, x, step):
        return dist.Normal((x * step.covariates).sum(-1), self.noise_sd)


class Reverting(StateSpaceModel):
    """An Ornstein-Uhlenbeck process seen at uneven times."""

    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-1.0, 1.0))
        self.mean = PyroSample(dist.Normal(0.0, 5.0))
        self.sd = PyroSample(dist.HalfNormal(2.0))
        self.noise_sd = PyroSample(dist.HalfNormal(1.0))

    def initial(self, step):
        return dist.Normal(self.mean, self.sd / (2 * self.rate).sqrt())

    def transition(self, x, step):
        keep = (-self.rate * step.dt).exp()
        return dist.Normal(self.mean + keep * (x - self.mean), self.sd * ((1 - keep**2) / (2 * self.rate)).sqrt())

    def observation(self, x, step):
        return dist.Normal(x, self.noise_sd)


class Regimes(StateSpaceModel):
    """Calm and turbulent quarters of US growth."""

    def __init__(self):
        super().__init__()
        self.stay = PyroSample(dist.Beta(8.0, 2.0).expand([2]).to_event(1))
        self.mean = PyroSample(dist.Normal(0.8, 1.0).expand([2]).to_event(1))
        self.sd = PyroSample(dist.LogNormal(torch.tensor([-0.7, 0.2]), 0.2).to_event(1))

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(torch.where(x == 1, self.stay[..., 1], 1 - self.stay[..., 0]))

    def observation(self, x, step):
        mean, sd = (torch.where(x == 1, values[..., 1], values[..., 0]) for values in (self.mean, self.sd))
        return dist.Normal(mean, sd)


class Inflation(StateSpaceModel):
    """A trend whose steps and noise both have stochastic volatility (Stock and Watson 2007)."""

    def __init__(self):
        super().__init__()
        self.vol_sd = PyroSample(dist.HalfNormal(0.3).expand([2]).to_event(1))

    def initial(self, step):
        return {"trend": dist.Normal(2.0, 3.0), "log_variance": dist.Normal(0.0, 1.0).expand([2]).to_event(1)}

    def transition(self, x, step):
        log_variance = step.sample(dist.Normal(x["log_variance"], self.vol_sd).to_event(1))
        return {"trend": dist.Normal(x["trend"], (log_variance[..., 0] / 2).exp()), "log_variance": log_variance}

    def observation(self, x, step):
        return dist.Normal(x["trend"], (x["log_variance"][..., 1] / 2).exp())


class Visits(StateSpaceModel):
    """Daily counts with a drifting level and weekly pattern."""

    def __init__(self):
        super().__init__()
        self.level_sd = PyroSample(dist.HalfNormal(0.1))
        self.season_sd = PyroSample(dist.HalfNormal(0.05))

    def initial(self, step):
        return {"level": dist.Normal(4.0, 1.0), "season": dist.Normal(0.0, 0.5).expand([6]).to_event(1)}

    def transition(self, x, step):
        today = step.sample(dist.Normal(-x["season"].sum(-1), self.season_sd))
        return {"level": dist.Normal(x["level"], self.level_sd), "season": push(today, x["season"])}

    def observation(self, x, step):
        return dist.Poisson((x["level"] + x["season"][..., 0]).exp())


class Lorenz(StateSpaceModel):
    """A chaotic system, two of whose three coordinates are measured precisely."""

    def __init__(self):
        super().__init__()
        self.sigma = PyroSample(dist.Normal(10.0, 3.0))
        self.rho = PyroSample(dist.Normal(28.0, 5.0))
        self.beta = PyroSample(dist.Normal(3.0, 1.0))
        self.drift_sd = PyroSample(dist.HalfNormal(0.5))
        self.noise_sd = PyroSample(dist.LogNormal(-2.3, 0.3))

    def initial(self, step):
        return dist.Normal(torch.tensor([1.0, 1.0, 25.0]), 1.0).to_event(1)

    def transition(self, x, step):
        a, b, c = x.unbind(-1)
        flow = torch.stack([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c], -1)
        return dist.Normal(x + 0.02 * flow, self.drift_sd[..., None]).to_event(1)

    def observation(self, x, step):
        return dist.Normal(x[..., ::2], self.noise_sd[..., None]).to_event(1)


class Renewal(StateSpaceModel):
    """The reproduction number behind daily cases, which are reported with a delay."""

    def __init__(self):
        super().__init__()
        self.keep = PyroSample(dist.Uniform(0.5, 1.0))
        self.sd = PyroSample(dist.HalfNormal(0.1))
        self.size = PyroSample(dist.LogNormal(3.5, 0.5))
        self.register_buffer("interval", torch.tensor([0.1, 0.25, 0.25, 0.18, 0.11, 0.07, 0.04]))
        self.register_buffer("delay", torch.tensor([0.0, 0.3, 0.5, 0.2, 0.0, 0.0, 0.0]))

    def initial(self, step):
        seed = step.sample(dist.LogNormal(3.4, 0.3))
        return {"log_r": dist.Normal(0.3, 0.2), "infections": seed[..., None] * torch.ones(7)}

    def transition(self, x, step):
        log_r = step.sample(dist.Normal(self.keep * x["log_r"], self.sd))
        return {"log_r": log_r, "infections": push(log_r.exp() * (x["infections"] @ self.interval), x["infections"])}

    def observation(self, x, step):
        return dist.GammaPoisson(self.size, self.size / (x["infections"] @ self.delay))
