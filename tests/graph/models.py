"""Small models, and the means to trace them."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import nn

from torch_smc2.data import read_data
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.prepared import prepare


def prepared(model, y=None, covariates=None, dtype=torch.float32):
    model, data = prepare(model, read_data(torch.linspace(-1, 1, 9) if y is None else y, covariates), dtype)
    return model, model.series(data)


class Volatility(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.mu = PyroSample(dist.Normal(0.0, 2.0))
        self.phi = PyroSample(dist.Uniform(0.0, 1.0))
        self.sigma = PyroSample(dist.HalfNormal(1.0))

    def initial(self, step):
        return dist.Normal(self.mu, self.sigma / (1 - self.phi**2).sqrt())

    def transition(self, x, step):
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def observation(self, x, step):
        return dist.Normal(0.0, (x / 2).exp())


class Drifting(Volatility):
    """The mean of the next state is `drift(model, x, step)`."""

    def __init__(self, drift=lambda model, x, step: x):
        super().__init__()
        self.drift = drift

    def transition(self, x, step):
        return dist.Normal(self.drift(self, x, step), self.sigma)


class Guided(StateSpaceModel):
    """Has every struct, and reads every part of a step."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2))
        self.register_buffer("season", torch.randn(7))
        self.register_buffer("sensor", torch.tensor([[1.0, 0.0], [0.4, 0.7]]))
        self.shares = PyroSample(dist.Dirichlet(torch.full((2,), 3.0)))
        self.noise = PyroSample(dist.Gamma(4.0, 4.0))
        self.slope = PyroSample(lambda self: dist.Normal(0.0, self.noise))

    def initial(self, step):
        return dist.Normal(self.shares, 1.0).to_event(1)

    def transition(self, x, step):
        shift = self.season[step.t % 7] + self.slope * step.covariates[..., 1]
        return dist.Normal(self.network(x) + shift[..., None], self.shares).to_event(1)

    def observation(self, x, step):
        return dist.MultivariateNormal(x, scale_tril=self.noise[..., None, None] * self.sensor)

    def initial_proposal(self, y, step):
        return dist.Normal(y, 1.3).to_event(1)

    def proposal(self, x, y, step):
        return dist.Normal(torch.where(step.observed, y, x), self.noise[..., None]).to_event(1)


def guided(dtype=torch.float64):
    y = torch.randn(9, 2)
    y[2], y[4, 0] = torch.nan, torch.nan
    return prepared(Guided(), y, torch.randn(9, 2), dtype)
