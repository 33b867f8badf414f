"""Small models, and the means to trace them."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from pyro.ops.indexing import Vindex
from torch import nn

from torch_smc2.data import read_data
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.prepared import prepare


def prepared(model, y=None, covariates=None, dtype=torch.float32):
    model, data = prepare(model, read_data(torch.linspace(-1, 1, 9) if y is None else y, covariates), dtype)
    return model, model.series(data)


def written(writer, model, series):
    """Trace the model as it is now, and write one of its programs."""
    return writer(model.on(model.frozen), series.has_partial_gaps)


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


def van_loan(drift, noise):
    return torch.cat([torch.cat([-drift, noise], -1), torch.cat([torch.zeros_like(drift), drift.mT], -1)], -2)


def stationary_covariance(drift, noise):
    """Solve Lyapunov's equation, for a batch."""
    size, eye = drift.shape[-1], torch.eye(drift.shape[-1], dtype=drift.dtype)
    operator = drift[..., :, None, :, None] * eye[:, None, :] + eye[:, None, :, None] * drift[..., None, :, None, :]
    operator = operator.reshape(*drift.shape[:-2], size**2, size**2)
    return torch.linalg.solve(operator, -noise.flatten(-2)[..., None]).reshape(noise.shape)


class Diffusion(StateSpaceModel):
    """A linear stochastic differential equation, seen after the gaps that the covariate gives."""

    def __init__(self, size=2, method="lyapunov"):
        super().__init__()
        self.size, self.method = size, method
        self.decay = PyroSample(dist.LogNormal(torch.zeros(size), 0.3).to_event(1))
        self.coupling = PyroSample(dist.Normal(torch.zeros(size, size), 0.3).to_event(2))
        self.scale = PyroSample(dist.LogNormal(torch.zeros(size), 0.3).to_event(1))

    def initial(self, step):
        return dist.Normal(0.0, self.scale).to_event(1)

    def transition(self, x, step):
        drift, noise = self.coupling - self.coupling.mT - self.decay.diag_embed(), (self.scale**2).diag_embed()
        gap, size = step.covariates[..., 0, None, None], self.size
        if self.method == "lyapunov":
            flow, limit = torch.linalg.matrix_exp(drift * gap), stationary_covariance(drift, noise)
            covariance = limit - flow @ limit @ flow.mT
        else:
            block = torch.linalg.matrix_exp(van_loan(drift, noise) * gap)
            flow = block[..., size:, size:].mT
            covariance = flow @ block[..., :size, size:]
        return dist.MultivariateNormal((flow @ x[..., None])[..., 0], covariance)

    def observation(self, x, step):
        return dist.Normal(x.sum(-1), 0.7)


class Jumps(StateSpaceModel):
    """A Markov chain in continuous time, seen after the gaps that the covariate gives."""

    def __init__(self, size=3):
        super().__init__()
        self.size = size
        self.rates = PyroSample(dist.LogNormal(torch.zeros(size, size), 1.0).to_event(2))

    def initial(self, step):
        return dist.Categorical(torch.ones(self.size))

    def transition(self, x, step):
        rates = self.rates * (1 - torch.eye(self.size))
        chances = torch.linalg.matrix_exp((rates - rates.sum(-1).diag_embed()) * step.covariates[..., 0, None, None])
        return dist.Categorical(Vindex(chances)[..., x, :])

    def observation(self, x, step):
        return dist.Normal(1.0 * x, 0.7)
