"""A hierarchical model that is Gaussian given its two scales, so that quadrature gives its exact posterior."""

import math
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from tests.exact import Z_LIMIT
from torch_smc2 import SMC2, Panel, PerUnit, StateSpaceModel

KEEP, NOISE = 0.7, 0.6
SCALE_PRIOR = dist.LogNormal(-0.7, 0.4)


class Sites(StateSpaceModel):
    """Each site has its own level, an autoregression around it, and the shared effect of a covariate."""

    def __init__(self, width=1.0):
        super().__init__()
        self.centre = PyroSample(dist.Normal(0.0, 1.0))
        self.level = PerUnit(lambda self: dist.Normal(self.centre, width * self.spread))
        self.spread = PyroSample(SCALE_PRIOR)
        self.sd = PyroSample(SCALE_PRIOR)
        self.effect = PyroSample(dist.Normal(0.0, 1.0))

    def initial(self, step):
        return dist.Normal(0.0, self.sd / math.sqrt(1 - KEEP**2))

    def transition(self, x, step):
        return dist.Normal(KEEP * x, self.sd)

    def observation(self, x, step):
        return dist.Normal(self.level + x + self.effect * step.covariates[..., 0], NOISE)


class SimulatedSites(Sites):
    """The same with no density of the state."""

    def sample_transition(self, x, step):
        return KEEP * x + self.sd * torch.randn_like(x)


def draw_sites(lengths, seed=0, gaps=0.1):
    """Each unit's observations and covariate, by label."""
    generator, y, z = torch.Generator().manual_seed(seed), {}, {}
    for unit, length in enumerate(lengths):
        level, covariate, *noises = torch.randn(4, length, generator=generator)
        x = torch.linalg.cholesky(correlation(length)).float() @ noises[0]
        values = 0.5 + 0.6 * level[0] + 0.5 * x + 0.4 * covariate + NOISE * noises[1]
        y[f"u{unit}"] = values.masked_fill(torch.rand(length, generator=generator) < gaps, math.nan)
        z[f"u{unit}"] = covariate
    return y, z


def sites(lengths, **options):
    return Panel(*draw_sites(lengths, **options))


def correlation(length):
    t = torch.arange(length, dtype=torch.float64)
    return KEEP ** (t - t[:, None]).abs() / (1 - KEEP**2)


def unit_log_likelihood(y, z, level, sd, effect):
    seen = ~y.isnan()
    covariance = sd**2 * correlation(len(y)) + NOISE**2 * torch.eye(len(y))
    mean = (level + effect * z.double())[seen]
    return dist.MultivariateNormal(mean, covariance[seen][:, seen]).log_prob(y[seen].double())


@dataclass
class Answer:
    """`last_state` has each unit's state at its last row."""

    mean: dict
    std: dict
    log_evidence: float


def solve(y, z, points=25):
    """Sum the centre, the effect, the levels and the states out, on a grid of the two scales."""
    axis = torch.linspace(-2.6, 1.0, 2 * points, dtype=torch.float64)
    spread, sd = (grid.flatten()[:, None, None] for grid in torch.meshgrid(axis.exp(), axis.exp(), indexing="ij"))
    log_weight = (SCALE_PRIOR.base_dist.log_prob(torch.cat([spread, sd], 1).log()) + (axis[1] - axis[0]).log()).sum(
        (1, 2)
    )
    precision, shift, units = torch.eye(2).double().expand(len(sd), 2, 2), sd.new_zeros(len(sd), 2, 1), []
    for values, covariate in zip(y.values(), z.values()):
        seen, length = ~values.isnan(), len(values)
        of_state = sd**2 * correlation(length)
        covariance = (of_state + NOISE**2 * torch.eye(length) + spread**2)[:, seen][:, :, seen]
        design, data = torch.stack([torch.ones(length), covariate], 1)[seen].double(), values[seen, None].double()
        inverse = covariance.inverse()
        precision, shift = precision + design.T @ inverse @ design, shift + design.T @ inverse @ data
        log_weight -= ((data.T @ inverse @ data)[:, 0, 0] + (2 * math.pi * covariance).logdet()) / 2
        cross = torch.cat([(spread**2).expand(-1, 1, len(data)), of_state[:, -1:, seen]], 1)
        own = torch.cat([spread**2, of_state[:, -1:, -1:]], 1) - (cross @ inverse * cross).sum(-1, keepdim=True)
        slope = torch.tensor([[1.0, 0.0], [0.0, 0.0]]) - cross @ inverse @ design
        units.append((cross @ inverse @ data, slope, own))
    variance = precision.inverse()
    mean = variance @ shift
    log_weight += ((shift.mT @ mean)[:, 0, 0] - precision.logdet()) / 2
    means = torch.stack([offset + slope @ mean for offset, slope, _ in units], -1)[:, :, 0]
    variances = torch.stack([own[..., 0] + (slope @ variance * slope).sum(-1) for _, slope, own in units], -1)
    given = {
        "centre": (mean[:, 0, 0], variance[:, 0, 0]),
        "effect": (mean[:, 1, 0], variance[:, 1, 1]),
        "spread": (spread[:, 0, 0], 0.0),
        "sd": (sd[:, 0, 0], 0.0),
        "level": (means[:, 0], variances[:, 0]),
        "last_state": (means[:, 1], variances[:, 1]),
    }
    weights = log_weight.softmax(0)
    first = {name: weights @ centre for name, (centre, _) in given.items()}
    std = {name: (weights @ (rest + (centre - first[name]) ** 2)).sqrt() for name, (centre, rest) in given.items()}
    return Answer(first, std, float(log_weight.logsumexp(0)))


def errors(posterior, answer):
    """The errors of the means in posterior standard deviations, and the relative ones of the standard deviations."""
    last = torch.stack([path[:, -1] for path in posterior.sample_states().values()], 1)
    mean, std = {**posterior.mean, "last_state": last.mean(0)}, {**posterior.std, "last_state": last.std(0)}
    return (
        {name: (mean[name] - answer.mean[name]) / answer.std[name] for name in answer.mean},
        {name: std[name] / answer.std[name] - 1 for name in answer.mean},
    )


def assert_exact(posterior, y, z):
    """Particles count for half their number, since a stage leaves them a little related."""
    answer, limit = solve(y, z), Z_LIMIT / math.sqrt(len(posterior.weights) / 2)
    assert posterior.units == list(y)
    for kind, of_names in zip(("mean", "std"), errors(posterior, answer)):
        for name, error in of_names.items():
            assert error.abs().max() < limit, f"the {kind} of {name} is off by {error}"
    assert posterior.log_evidence_se < 0.3
    assert abs(posterior.log_evidence - answer.log_evidence) < Z_LIMIT * posterior.log_evidence_se + 0.01


def sampler(model=None, kernels=None, **settings):
    return SMC2(model or Sites(), kernels, **{"seed": 0, "progress": False, **settings})
