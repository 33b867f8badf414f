"""Models with finitely many states, spelled in many ways, and a forward algorithm that knows only their matrices."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from pyro.ops.indexing import Vindex
from torch import nn

from tests.models import TwoRegimes
from torch_smc2 import StateSpaceModel


def log_forward(initial, moves, log_emissions):
    """Log p(y), in logarithms throughout. `moves(t)` leads to row t, and `log_emissions` is `(T, states)`."""
    log_p = initial.log() + log_emissions[0]
    for t in range(1, len(log_emissions)):
        log_p = (log_p[:, None] + moves(t).log()).logsumexp(0) + log_emissions[t]
    return log_p.logsumexp(0)


def _second(model, x):
    return torch.where(x == 1, model.stay, 1 - model.stay)


class Coins(TwoRegimes):
    def initial(self, step):
        return dist.Bernoulli(0.4)

    def transition(self, x, step):
        return dist.Bernoulli(logits=(2 * x - 1) * self.stay.logit())


class Flips(Coins):
    def transition(self, x, step):
        return (x + step.sample(dist.Bernoulli(1 - self.stay))) % 2


class OwnSampler(Coins):
    def sample_transition(self, x, step):
        return torch.bernoulli(_second(self, x))


class OwnCategorical(TwoRegimes):
    def sample_transition(self, x, step):
        return dist.Categorical(torch.stack([1 - _second(self, x), _second(self, x)], -1)).sample()


class OwnBinomial(Coins):
    def sample_transition(self, x, step):
        return dist.Binomial(x, self.stay).sample() + dist.Binomial(1 - x, 1 - self.stay).sample()


class Indexed(TwoRegimes):
    def transition(self, x, step):
        stay = self.stay[..., None, None]
        return dist.Categorical(Vindex(stay * torch.eye(2) + (1 - stay) * (1 - torch.eye(2)))[..., x, :])


class OneHot(TwoRegimes):
    def initial(self, step):
        return dist.OneHotCategorical(torch.tensor([0.6, 0.4]))

    def transition(self, x, step):
        return dist.OneHotCategorical(self.stay[..., None] * x + (1 - self.stay[..., None]) * (1 - x))

    def observation(self, x, step):
        return dist.Normal(self.gap * x[..., 1], 0.7)


class Signs(TwoRegimes):
    def initial(self, step):
        return 2 * step.sample(dist.Bernoulli(0.4)) - 1

    def transition(self, x, step):
        return x * (2 * step.sample(dist.Binomial(1, self.stay)) - 1)

    def observation(self, x, step):
        return dist.Normal(self.gap * (x + 1) / 2, 0.7)


class WithLag(TwoRegimes):
    def initial(self, step):
        return {"now": dist.Bernoulli(0.4), "last": 0.0}

    def transition(self, x, step):
        return {"now": dist.Bernoulli(_second(self, x["now"])), "last": x["now"]}

    def observation(self, x, step):
        return dist.Normal(self.gap * x["now"], 0.7)


SPELLINGS = [Coins, Flips, OwnSampler, OwnCategorical, OwnBinomial, Indexed, OneHot, Signs, WithLag]


class Jumping(StateSpaceModel):
    """Flips at a rate that a covariate drives, in sub-steps, and is seen with a lag of the data."""

    point = {"rate": 0.7, "slope": 0.5, "memory": 0.3}

    def __init__(self):
        super().__init__(max_dt=0.5)
        self.rate = PyroSample(dist.LogNormal(0.0, 0.5))
        self.slope = PyroSample(dist.Normal(0.0, 1.0))
        self.memory = PyroSample(dist.Normal(0.0, 1.0))

    def initial(self, step):
        return dist.Bernoulli(0.4)

    def transition(self, x, step):
        flip = step.dt * self.rate * torch.sigmoid(self.slope * step.covariates[..., 0] + step.time - 2)
        return dist.Bernoulli(torch.where(x == 1, 1 - flip, flip))

    def observation(self, x, step):
        return dist.Normal(2 * x + self.memory * step.previous_y, 0.7)


class Many(StateSpaceModel):
    """Has `size` states, and a whole matrix of weights to train if it is `dense`."""

    point = {"reach": 3.0}

    def __init__(self, size, dense=False):
        super().__init__()
        self.reach = PyroSample(dist.LogNormal(1.0, 0.5))
        self.register_buffer("places", torch.arange(float(size)))
        bumps = torch.randn(size, size, generator=torch.Generator().manual_seed(0))
        self.bumps = nn.Parameter(bumps, requires_grad=dense)

    def initial(self, step):
        return dist.Categorical(logits=torch.zeros_like(self.places))

    def transition(self, x, step):
        return dist.Categorical(logits=self.bumps[x] - (self.places - x[..., None]).abs() / self.reach[..., None])

    def observation(self, x, step):
        return dist.Normal(x, 2.0)

    def exactly(self, y, reach):
        places = self.places.double()
        moves = (self.bumps.double() - (places - places[:, None]).abs() / reach).softmax(-1)
        emissions = dist.Normal(places, 2.0).log_prob(y.double()[:, None])
        return log_forward(torch.full_like(places, 1 / len(places)), lambda t: moves, emissions)


class Switching(StateSpaceModel):
    """The regression of statsmodels' `MarkovRegression`, with two regimes of mean and variance."""

    def __init__(self):
        super().__init__()
        self.to_first = PyroSample(dist.Uniform(0.0, 1.0).expand([2]).to_event(1))
        self.mean = PyroSample(dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        self.variance = PyroSample(dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))

    def initial(self, step):
        leaves, returns = 1 - self.to_first[..., 0], self.to_first[..., 1]
        return dist.Categorical(torch.stack([returns, leaves], -1))

    def transition(self, x, step):
        first = Vindex(self.to_first)[..., x]
        return dist.Categorical(torch.stack([first, 1 - first], -1))

    def observation(self, x, step):
        return dist.Normal(Vindex(self.mean)[..., x], Vindex(self.variance)[..., x].sqrt())
