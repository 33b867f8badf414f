"""Models written in unusual but sound ways. None may be refused or warned about."""

import copy
import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroModuleList, PyroParam, PyroSample
from pyro.ops.indexing import Vindex
from torch import nn
from torch.distributions import constraints

from torch_smc2 import StateSpaceModel

LENGTH = 12
TURN = torch.tensor([[0.8, 0.1], [0.0, 0.7]])
ODD = {}


class Walk(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.sd = PyroSample(dist.LogNormal(-0.5, 0.3))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, self.sd)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Pair(Walk):
    def initial(self, step):
        return dist.Normal(torch.zeros(2), 1.0).to_event(1)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, self.sd[..., None]).to_event(1)

    def observation(self, x, step):
        return dist.Normal(x, 1.0).to_event(1)


def variant(base=Walk, **members):
    """An instance of `base` whose methods are replaced by the functions, and which is given the other members."""
    methods = {name: item for name, item in members.items() if hasattr(StateSpaceModel, name) or "proposal" in name}
    model = type(base.__name__, (base,), methods)()
    for name in members.keys() - methods.keys():
        setattr(model, name, members[name])
    return model


def odd(name, base=Walk, **members):
    ODD[name] = lambda: variant(base, **copy.deepcopy(members))


def shifted(name, shift, **members):
    odd(name, transition=lambda self, x, step: dist.Normal(0.8 * x + shift(self, x, step), self.sd), **members)


def seen(name, emit, base=Walk, **members):
    odd(name, base, observation=lambda self, x, step: emit(self, x), **members)


def prior(name, distribution, use=lambda value: value):
    shifted(name, lambda self, x, step: use(self.extra).tanh(), extra=PyroSample(distribution))


@dataclass
class Config:
    drift: float
    weights: torch.Tensor


class Knots(NamedTuple):
    low: torch.Tensor
    high: float


class Forcing:
    def __init__(self):
        self.size = torch.tensor(0.3)

    def __call__(self, t):
        return self.size * torch.sin(t)


def stacked(*parts):
    return torch.stack(torch.broadcast_tensors(*parts), -1)


prior("vague_gamma", dist.Gamma(0.01, 0.01))
prior("vague_inverse_gamma", dist.InverseGamma(0.01, 0.01))
prior("cauchy", dist.Cauchy(0.0, 100.0))
prior("horseshoe_beta", dist.Beta(0.1, 0.1))
prior("pareto", dist.Pareto(1.0, 2.0))
prior("scaled_beta", dist.TransformedDistribution(dist.Beta(20.0, 1.5), dist.transforms.AffineTransform(-1.0, 2.0)))
prior("folded", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 1.0)))
prior("plain_torch_prior", torch.distributions.Gamma(2.0, 2.0))
prior("integer_bounds", dist.Uniform(0, 1))
prior("simplex", dist.Dirichlet(torch.ones(3)), lambda value: value[..., 0])
prior("correlation", dist.LKJCholesky(3, 2.0), lambda value: value[..., 1, 0])
prior("wishart", dist.Wishart(torch.tensor(4.0), torch.eye(2)), lambda value: value[..., 1, 0])
prior("multivariate", dist.MultivariateNormal(torch.zeros(2), TURN @ TURN.T), lambda value: value.sum(-1))
prior("batch_without_event", dist.Normal(torch.zeros(3), 1.0), lambda value: value.mean(-1))
prior("matrix", dist.Normal(0.0, 1.0).expand([2, 3]).to_event(2), lambda value: value.sum((-1, -2)))
prior("vector_of_one", dist.Normal(torch.zeros(1), 1.0).to_event(1), lambda value: value[..., 0])
prior("mixture_prior", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.arange(2.0), 1.0)))
prior("point_mass", dist.Delta(torch.tensor(0.5)))
prior("dependent_support", lambda self: dist.Uniform(0.0, self.sd))
prior("dependent_vector", lambda self: dist.Normal(torch.zeros(5), self.sd[..., None]).to_event(1), lambda v: v[..., 4])
prior("derived_vector", lambda self: stacked(self.sd, 2 * self.sd), lambda value: value[..., 1])
prior("derived_constant", lambda self: torch.tensor([1.0, 2.0]), lambda value: value[..., 1])
odd("unused_parameter", spare=PyroSample(dist.Normal(0.0, 1.0)))
odd("derived_flag", large=PyroSample(lambda self: self.sd > 0.6))
odd("no_parameters", sd=0.5)
odd("fixed_by_array", Pair, sd=np.float64(0.5))
odd("learnt_scale", sd=nn.Parameter(torch.tensor(0.5)))
odd("pyro_param", sd=PyroParam(torch.tensor(0.5), constraint=constraints.positive))

shifted("dataclass", lambda m, x, step: m.config.drift * m.config.weights[0], config=Config(0.1, torch.ones(2)))
shifted("namespace", lambda m, x, step: m.config.drift, config=SimpleNamespace(drift=0.1))
shifted("named_tuple", lambda m, x, step: m.knots.low * m.knots.high, knots=Knots(torch.tensor(0.1), 2.0))
shifted("own_object", lambda m, x, step: m.forcing(step.t), forcing=Forcing())
shifted("frame", lambda m, x, step: float(m.table["a"].iloc[0]), table=pd.DataFrame({"a": [0.1], "b": ["x"]}))
shifted("array", lambda m, x, step: torch.from_numpy(m.season)[step.t % 4], season=np.arange(4) / 4)
shifted("array_product", lambda m, x, step: x[..., None] @ torch.from_numpy(m.gain), gain=np.array([0.1]))
shifted("table_by_time", lambda m, x, step: m.table[step.t], table=torch.linspace(0, 1, LENGTH + 8))
shifted("integer_division", lambda m, x, step: torch.sin(2 * math.pi * step.t / 12))
shifted("casts", lambda m, x, step: 0.01 * step.t.float() + 0.1 * x.double().cos())
shifted("if_on_time", lambda m, x, step: 1.0 if step.t > 5 else 0.0)
shifted("item_of_time", lambda m, x, step: [0.0, 0.5, -0.5][step.t.item() % 3])
shifted("any_of_time", lambda m, x, step: 1.0 if (step.t > 9).any() else 0.0)
shifted("if_on_flag", lambda m, x, step: 0.1 if m.flag else 0.0, flag=torch.tensor(True))
shifted("threshold", lambda m, x, step: torch.where(x > 0, -0.5, 0.5))
shifted("through_numpy", lambda m, x, step: torch.as_tensor(np.sin(np.float32(0.3))))
shifted("dropout", lambda m, x, step: m.net(x[..., None])[..., 0], net=nn.Sequential(nn.Dropout(), nn.Linear(1, 1)))
shifted("layer_norm", lambda m, x, step: m.norm(stacked(x, x.cos(), x.sin()))[..., 0], norm=nn.LayerNorm(3))
shifted("embedding", lambda m, x, step: m.days(step.t % 7)[..., 0], days=nn.Embedding(7, 1))
shifted("flattened", lambda m, x, step: m.cell(x.reshape(-1, 1)).reshape(x.shape), cell=nn.GRUCell(1, 1))
shifted(
    "vindex",
    lambda m, x, step: Vindex(m.mu)[..., (x > 0).long()],
    mu=PyroSample(dist.Normal(torch.zeros(2), 1.0).to_event(1)),
)
shifted("previous_y", lambda m, x, step: 0.1 * step.previous_y)


def with_weight_norm():
    net = nn.utils.parametrizations.weight_norm(nn.Linear(1, 1))
    return variant(transition=lambda self, x, step: dist.Normal(self.net(x[..., None])[..., 0], self.sd), net=net)


ODD["weight_norm"] = with_weight_norm

seen("vector_of_one_observed", lambda m, x: dist.Normal(x[..., None], 1.0).to_event(1))
seen("ignores_the_state", lambda m, x: dist.Normal(0.0, m.sd))
seen("constant_observation", lambda m, x: dist.Normal(0.0, 1.0))
seen("bernoulli", lambda m, x: dist.Bernoulli(logits=x))
seen("categorical", lambda m, x: dist.Categorical(logits=stacked(x, -x, 0 * x)))
seen("ordinal", lambda m, x: dist.OrderedLogistic(x, torch.tensor([-1.0, 1.0])))
seen("multinomial", lambda m, x: dist.Multinomial(9, logits=x), Pair)
seen("one_hot", lambda m, x: dist.OneHotCategorical(logits=x), Pair)
seen("shares", lambda m, x: dist.Dirichlet(5 * x.exp()), Pair)
seen("angles", lambda m, x: dist.VonMises(x, 2.0))
seen("gamma_poisson", lambda m, x: dist.GammaPoisson(3.0, 3.0 / x.exp()))
seen("beta_binomial", lambda m, x: dist.BetaBinomial(x.exp(), 2.0, 10))
seen("weibull", lambda m, x: dist.Weibull(x.exp(), 2.0))
seen("box", lambda m, x: dist.Uniform(x - 5, x + 5))
seen("images", lambda m, x: dist.Normal(x[..., None] * x[..., None, :], 1.0).to_event(2), Pair)
seen("low_rank", lambda m, x: dist.LowRankMultivariateNormal(x, torch.ones(2, 1), torch.ones(2)), Pair)
seen("covariance", lambda m, x: dist.MultivariateNormal(x, m.sd[..., None, None] * torch.eye(2)), Pair)
seen("global_matrix", lambda m, x: dist.Normal(x @ TURN.T, 1.0).to_event(1), Pair)
seen("einsum", lambda m, x: dist.Normal(torch.einsum("ij,...j->...i", m.turn, x), 1.0).to_event(1), Pair, turn=TURN)
seen(
    "outliers",
    lambda m, x: dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.9, 0.1]).expand(*x.shape, 2)),
        dist.Normal(x[..., None], torch.tensor([1.0, 5.0])),
    ),
)

odd("known_start", initial=lambda self, step: dist.Delta(torch.tensor(0.0)))
odd("integer_start", initial=lambda self, step: dist.Delta(torch.tensor(0)))
odd("start_at_parameter", initial=lambda self, step: dist.Delta(self.sd))
odd("diffuse_start", initial=lambda self, step: dist.Normal(0.0, 30.0))
odd("stored_start", initial=lambda self, step: self.start, start=dist.Normal(0.0, 1.0))
odd("deterministic", transition=lambda self, x, step: dist.Delta(self.sd * x))
odd(
    "companion_form",
    Pair,
    transition=lambda self, x, step: dist.Normal(
        stacked(0.5 * x[..., 0] + 0.2 * x[..., 1], x[..., 0]), self.sd[..., None] * torch.tensor([1.0, 0.0])
    ).to_event(1),
)
odd(
    "positive_state",
    initial=lambda self, step: dist.LogNormal(0.0, 0.5),
    transition=lambda self, x, step: dist.Gamma(10.0, 10.0 / (self.sd + 0.5 * x)),
)
odd(
    "count_state",
    initial=lambda self, step: dist.Poisson(3.0),
    transition=lambda self, x, step: dist.Poisson(self.sd + 0.8 * x),
)
odd(
    "sticky_switch",
    initial=lambda self, step: dist.Bernoulli(0.01),
    transition=lambda self, x, step: dist.Bernoulli(torch.where(x > 0, 1.0, 0.02 * self.sd)),
)
odd(
    "matrix_of_moves",
    initial=lambda self, step: dist.Categorical(torch.ones(2)),
    transition=lambda self, x, step: dist.Categorical(self.moves[x]),
    moves=torch.tensor([[0.9, 0.1], [0.0, 1.0]]),
)
odd(
    "matrix_state",
    initial=lambda self, step: dist.Normal(torch.zeros(5, 7), 1.0).to_event(2),
    transition=lambda self, x, step: dist.Normal(0.8 * x, self.sd[..., None, None]).to_event(2),
    observation=lambda self, x, step: dist.Normal(x.mean((-1, -2)), 1.0),
)
odd("noise_by_hand", sample_transition=lambda self, x, step: 0.8 * x + self.sd * torch.randn_like(x))
odd("noise_by_shape", sample_transition=lambda self, x, step: 0.8 * x + self.sd * torch.randn(x.shape))
odd("noise_from_parameter", sample_transition=lambda self, x, step: 0.8 * x + dist.Normal(0.0, self.sd).sample())
odd("in_place", sample_transition=lambda self, x, step: x.mul_(0.8).add_(self.sd * torch.randn_like(x)))
odd("in_place_mean", transition=lambda self, x, step: dist.Normal(x.mul_(0.8), self.sd))
odd("in_place_observation", observation=lambda self, x, step: dist.Normal(x.add_(1), 1.0))
odd("random_mean", transition=lambda self, x, step: dist.Normal(x + torch.randn_like(x), self.sd))
odd("rare_jumps", sample_transition=lambda self, x, step: x + self.sd * (torch.rand_like(x) < 0.03))
odd("common_shock", Pair, sample_transition=lambda self, x, step: 0.8 * x + torch.randn_like(x[..., :1]))
odd("start_by_hand", sample_initial=lambda self, shape, step: torch.zeros(shape))
odd(
    "all_by_hand",
    sample_transition=lambda self, x, step: 0.8 * x + self.sd * torch.randn_like(x),
    transition_log_prob=lambda self, new, x, step: -(((new - 0.8 * x) / self.sd) ** 2) / 2 - self.sd.log(),
    observation_log_prob=lambda self, y, x, step: -((y - x) ** 2) / 2,
)
odd(
    "censored",
    sample_observation=lambda self, x, step: (x + torch.randn_like(x)).clamp(min=0),
    observation_log_prob=lambda self, y, x, step: torch.where(
        y > 0, dist.Normal(x, 1.0).log_prob(y), torch.special.log_ndtr(-x)
    ),
)
odd("guided", proposal=lambda self, x, y, step: dist.StudentT(5.0, 0.6 * x + 0.3 * y, self.sd))


def by_rejection(self, x, step):
    new = x + self.sd * torch.randn_like(x)
    while (outside := new.abs() > 3).any():
        new = torch.where(outside, x.clamp(-3, 3) + self.sd * torch.randn_like(x), new)
    return new


def by_events(self, x, step):
    """As in Gillespie's algorithm, each particle needs its own number of rounds."""
    clock = torch.zeros_like(x)
    while (running := clock < 1).any():
        clock = clock + dist.Exponential(3 * self.sd).sample()
        x = x + 0.3 * running * (clock < 1) * torch.randn_like(x).sign()
    return x


def by_masks(self, x, step):
    jumps = torch.rand_like(x) < 0.3
    x[jumps] = torch.randn(int(jumps.sum()))
    return x * self.sd


odd("rejection", sample_transition=by_rejection)
odd("events", sample_transition=by_events)
odd("masks", sample_transition=by_masks)


class Decorated(Walk):
    level = PyroSample(dist.Normal(0.0, 1.0))

    @PyroSample
    def memory(self):
        return dist.Beta(2.0, 2.0)

    @PyroSample
    def half_life(self):
        return -math.log(2) / self.memory.log()

    @PyroParam(constraint=constraints.positive)
    def noise(self):
        return torch.tensor(0.9)

    @property
    def pull(self):
        return 1 - self.memory

    def transition(self, x, step):
        return dist.Normal(x + self.pull * (self.level - x), self.sd)

    def observation(self, x, step):
        return dist.Normal(x, self.noise)


class Part(PyroModule):
    def __init__(self):
        super().__init__()
        self.gain = PyroSample(dist.Normal(0.0, 0.2))

    def forward(self, x):
        return self.gain * x.tanh()


class Parts(Walk):
    def __init__(self, container=nn.ModuleList):
        super().__init__()
        self.parts = container([Part(), Part()])
        self.again = self.parts[0]

    def transition(self, x, step):
        return dist.Normal(sum(part(x) for part in self.parts) + self.again.gain, self.sd)


class BayesianLayer(Walk):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[nn.Linear](1, 2)
        self.layer.weight = PyroSample(dist.Normal(0.0, 0.5).expand([2, 1]).to_event(2))
        self.layer.bias = PyroSample(dist.Normal(0.0, 0.5).expand([2]).to_event(1))

    def transition(self, x, step):
        return dist.Normal(self.layer(x[..., None]).tanh().sum(-1), self.sd)


class Closure(Walk):
    def __init__(self):
        super().__init__()
        self.noise = PyroSample(lambda _: dist.LogNormal(self.sd.log(), 0.2))
        self.mean = lambda x: self.sd * x

    def observation(self, x, step):
        return dist.Normal(self.mean(x), self.noise)


class Scratch(Walk):
    """Writes to its own attributes while it runs."""

    calls = 0

    def transition(self, x, step):
        self.calls += 1
        self.centre = 0.8 * x
        return dist.Normal(self.centre, self.sd)


class Shifted(dist.TorchDistribution):
    """A user's own distribution, with no more than it needs."""

    arg_constraints = {}
    support = constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return self.loc + torch.randn(self._extended_shape(torch.Size(sample_shape)))

    def log_prob(self, value):
        return -((value - self.loc) ** 2 + math.log(2 * math.pi)) / 2


odd("own_distribution", transition=lambda self, x, step: Shifted(self.sd * x))
ODD |= {
    "decorated": Decorated,
    "module_list": Parts,
    "pyro_module_list": lambda: Parts(PyroModuleList),
    "bayesian_layer": BayesianLayer,
    "closure": Closure,
    "scratch": Scratch,
}
