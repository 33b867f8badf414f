"""Small models of every kind. Each has a `point`: parameter values to simulate and filter at.

Those with a `system` or a `chain` have exact answers in `tests/exact.py`. These methods take values with any batch
shape, in float64.
"""

import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroSample
from torch import nn

from tests.exact import Chain, System
from torch_smc2 import StateSpaceModel


def _double(values):
    return torch.tensor(values, dtype=torch.float64)


class Autoregression(StateSpaceModel):
    """Linear and Gaussian, with one parameter for the state and one for the observation."""

    point = {"drift": 0.3, "noise": 0.8}

    def __init__(self):
        super().__init__()
        self.drift = PyroSample(dist.Normal(0.0, 0.5))
        self.noise = PyroSample(dist.LogNormal(-0.3, 0.4))

    def initial(self, step):
        return dist.Normal(self.drift, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.drift + 0.7 * x, 0.6)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)

    @staticmethod
    def system(drift, noise):
        one, drift = _double([[1.0]]), drift[..., None]
        return System(drift, one, 0.7 * one, drift, 0.36 * one, one, noise[..., None, None] ** 2)


class GuidedAutoregression(Autoregression):
    """Its proposals are not the optimal ones, so that their weights vary."""

    def initial_proposal(self, y, step):
        return dist.Normal((self.drift + y) / 2, 1.0)

    def proposal(self, x, y, step):
        return dist.Normal(0.7 * (self.drift + 0.7 * x) + 0.3 * y, 0.7)


class Plane(StateSpaceModel):
    """Linear and Gaussian, with a state of two components and an observation of three correlated ones."""

    point = {"shocks": [0.5, 0.7]}

    def __init__(self):
        super().__init__()
        self.register_buffer("turn", torch.tensor([[0.7, 0.3], [-0.2, 0.6]]))
        self.register_buffer("view", torch.tensor([[1.0, 0.0], [0.4, 0.8], [-0.5, 0.5]]))
        self.register_buffer("blur", torch.tensor([[1.0, 0.0, 0.0], [0.4, 1.1, 0.0], [-0.3, 0.2, 1.2]]))
        self.shocks = PyroSample(dist.LogNormal(-0.5, 0.3).expand([2]).to_event(1))

    def initial(self, step):
        return dist.Normal(torch.zeros(2), 1.0).to_event(1)

    def transition(self, x, step):
        return dist.Normal(x @ self.turn.T, self.shocks).to_event(1)

    def observation(self, x, step):
        return dist.MultivariateNormal(x @ self.view.T, scale_tril=self.blur)

    def system(self, shocks):
        turn, view, blur = (matrix.double().cpu() for matrix in (self.turn, self.view, self.blur))
        zeros = _double([0.0, 0.0])
        return System(zeros, torch.eye(2).double(), turn, zeros, torch.diag_embed(shocks**2), view, blur @ blur.T)


class TwoRegimes(StateSpaceModel):
    """A hidden Markov model whose state is an integer."""

    point = {"stay": 0.8, "gap": 1.5}

    def __init__(self):
        super().__init__()
        self.stay = PyroSample(dist.Beta(4.0, 2.0))
        self.gap = PyroSample(dist.LogNormal(0.3, 0.3))

    def initial(self, step):
        return dist.Categorical(torch.tensor([0.6, 0.4]))

    def transition(self, x, step):
        second = torch.where(x == 1, self.stay, 1 - self.stay)
        return dist.Categorical(torch.stack([1 - second, second], -1))

    def observation(self, x, step):
        return dist.Normal(self.gap * x, 0.7)

    @staticmethod
    def chain(stay, gap):
        same, stay = torch.eye(2).double(), stay[..., None, None]
        emission = dist.Normal(gap[..., None] * _double([0.0, 1.0]), 0.7)
        return Chain(_double([0.6, 0.4]), stay * same + (1 - stay) * (1 - same), emission)


class Counts(StateSpaceModel):
    point = {"memory": 0.7, "rate": 4.0}

    def __init__(self):
        super().__init__()
        self.memory = PyroSample(dist.Uniform(-1.0, 1.0))
        self.rate = PyroSample(dist.Gamma(4.0, 1.0))

    def initial(self, step):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, step):
        return dist.Normal(self.memory * x, 0.4)

    def observation(self, x, step):
        return dist.Poisson(self.rate * x.exp())


class Herd(StateSpaceModel):
    """A simulator: animals survive and arrive, and no transition density is given."""

    point = {"survival": 0.7, "arrivals": 6.0}

    def __init__(self):
        super().__init__()
        self.survival = PyroSample(dist.Beta(6.0, 3.0))
        self.arrivals = PyroSample(dist.Gamma(6.0, 1.0))

    def initial(self, step):
        return dist.Poisson(20.0)

    def sample_transition(self, x, step):
        return dist.Binomial(x, self.survival).sample() + dist.Poisson(self.arrivals.expand_as(x)).sample()

    def observation(self, x, step):
        return dist.Poisson(0.5 * x + 0.5)


class Regression(StateSpaceModel):
    """Reads two covariates and the time."""

    point = {"slopes": [0.8, -0.5], "shock": 0.4}
    num_covariates = 2

    def __init__(self):
        super().__init__()
        self.slopes = PyroSample(dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        self.shock = PyroSample(dist.HalfNormal(1.0))

    def initial(self, step):
        return dist.Normal(step.covariates[..., 0], 1.0)

    def transition(self, x, step):
        return dist.Normal(0.6 * x + 0.3 * step.covariates[..., 1] + torch.cos(step.t / 3), self.shock)

    def observation(self, x, step):
        return dist.Normal(x + (self.slopes * step.covariates).sum(-1), 0.8)


class Leverage(StateSpaceModel):
    """A volatility that answers to the previous observation."""

    point = {"leverage": -0.2, "level": 0.1}

    def __init__(self):
        super().__init__()
        self.leverage = PyroSample(dist.Normal(0.0, 0.2))
        self.level = PyroSample(dist.Normal(0.0, 0.5))

    def initial(self, step):
        return dist.Normal(self.level, 0.5)

    def transition(self, x, step):
        return dist.Normal(self.level + 0.8 * (x - self.level) + self.leverage * step.previous_y, 0.3)

    def observation(self, x, step):
        return dist.Normal(0.1 * step.previous_y, (x / 2).exp())


class Network(StateSpaceModel):
    """Its drift is a network of known weights, with `width` hidden units."""

    point = {"shock": 0.5}

    def __init__(self, width=4):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(1)
            self.layers = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.shock = PyroSample(dist.LogNormal(-0.7, 0.3))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.4 * x + self.layers(x[..., None])[..., 0], self.shock)

    def observation(self, x, step):
        return dist.StudentT(5.0, x, 0.7)


class DependentPriors(StateSpaceModel):
    """One parameter sits in a submodule, and both the support and the centre of other priors depend on it."""

    point = {"sensor.noise": 0.9, "shock": 0.5, "offset": 0.2}

    def __init__(self):
        super().__init__()
        self.sensor = PyroModule()
        self.sensor.noise = PyroSample(dist.LogNormal(0.0, 0.3))
        self.shock = PyroSample(lambda self: dist.Uniform(0.1, 0.2 + self.sensor.noise))
        self.offset = PyroSample(lambda self: dist.Normal(self.shock, 0.5))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x + self.offset, self.sensor.noise)


class Seasons(StateSpaceModel):
    """Counts with a named state: a level, and a season whose older values are copies."""

    point = {"drift": 0.3, "shock": 0.4}

    def __init__(self):
        super().__init__()
        self.drift = PyroSample(dist.Normal(0.0, 0.5))
        self.shock = PyroSample(dist.LogNormal(-1.0, 0.3))

    def initial(self, step):
        return {"level": dist.Normal(0.0, 0.5), "season": dist.Normal(0.0, 0.4).expand([2]).to_event(1)}

    def transition(self, x, step):
        new = step.sample(dist.Normal(-0.8 * x["season"].sum(-1), self.shock))
        season = torch.stack([new, x["season"][..., 0]], -1)
        return {"level": dist.Normal(self.drift + 0.5 * x["level"], 0.4), "season": season}

    def observation(self, x, step):
        return dist.Poisson((x["level"] + x["season"][..., 0]).exp())


class Switching(StateSpaceModel):
    """Linear and Gaussian given a regime, with an entry that a parameter computes and that never forgets."""

    point = {"jump": 0.8, "keep": 0.5}

    def __init__(self):
        super().__init__()
        self.jump = PyroSample(dist.Normal(0.5, 0.5))
        self.keep = PyroSample(dist.Beta(3.0, 3.0))

    def initial(self, step):
        return {"regime": dist.Bernoulli(0.4), "level": dist.Normal(0.0, 0.7), "average": 0.0}

    def transition(self, x, step):
        return {
            "regime": dist.Bernoulli(0.3 + 0.4 * x["regime"]),
            "level": dist.Normal(0.5 * x["level"] + self.jump * x["regime"], 0.5),
            "average": self.keep * x["average"] + (1 - self.keep) * x["level"],
        }

    def observation(self, x, step):
        return dist.Normal(x["level"] + x["average"], 1.0)


class Inflow(StateSpaceModel):
    """Three sub-steps to a row, with an accumulator, and two before the first."""

    point = {"pull": 0.6, "shock": 0.7}

    def __init__(self):
        super().__init__(max_dt=0.4, accumulators=["volume"], lead_time=0.8)
        self.pull = PyroSample(dist.LogNormal(-0.5, 0.3))
        self.shock = PyroSample(dist.LogNormal(-0.5, 0.3))

    def initial(self, step):
        return {"flow": dist.Normal(0.0, 0.7), "volume": 0.0}

    def transition(self, x, step):
        mean = x["flow"] + (step.time.sin() - self.pull * x["flow"]) * step.dt
        flow = step.sample(dist.Normal(mean, self.shock * step.dt.sqrt()))
        return {"flow": flow, "volume": x["volume"] + flow * step.dt}

    def observation(self, x, step):
        return dist.Normal(x["volume"], 1.0)


KINDS = {
    "scalar": Autoregression,
    "guided": GuidedAutoregression,
    "vector": Plane,
    "regimes": TwoRegimes,
    "counts": Counts,
    "simulator": Herd,
    "covariates": Regression,
    "previous_y": Leverage,
    "network": Network,
    "dependent_priors": DependentPriors,
}
NAMED = {"seasons": Seasons, "switching": Switching, "substeps": Inflow}


def example(kind, length=8, seed=0):
    """`(model, y, covariates)`, with data simulated at the model's `point`."""
    model, covariates = (KINDS | NAMED)[kind](), None
    if width := getattr(model, "num_covariates", 0):
        covariates = torch.randn(length, width, generator=torch.Generator().manual_seed(seed))
    return model, model.simulate(length, model.point, covariates=covariates, seed=seed)["y"][0], covariates


def repeated(point, count):
    """`count` rows of each parameter's value, as `particle_filter` takes them."""
    return {name: _double(value).expand(count, *_double(value).shape) for name, value in point.items()}
