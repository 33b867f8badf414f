"""Odd models, each with one parameter `theta` and a likelihood that is exact up to a fine grid.

To add one, derive from `Odd`. It is then filtered with every filter that it allows, and fitted with the defaults.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from scipy import stats

from tests.odd import answers
from torch_smc2 import StateSpaceModel

LENGTH = 50
TABLE = {}


class Odd(StateSpaceModel):
    """Its data are drawn at `truth`, and `grid` is the (start, stop, number) of even points that hold the posterior."""

    prior = dist.LogNormal(-0.5, 0.3)
    truth, grid = 0.6, (0.15, 1.8, 34)
    times, timing = None, {}

    def __init_subclass__(cls):
        super().__init_subclass__()
        TABLE[cls.__name__] = cls

    def __init__(self):
        super().__init__(**self.timing)
        self.theta = PyroSample(self.prior)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    @staticmethod
    def exact(y, theta):
        """log p(y | theta) for a vector of values."""
        raise NotImplementedError


class ScaleZeroAtSomeStates(Odd):
    """A square-root short rate, which has no noise while it is below zero."""

    def initial(self, step):
        return dist.Normal(1.0, 0.1)

    def transition(self, x, step):
        return dist.Normal(x + 0.1 * (0.2 - x), self.theta * x.clamp(min=0).sqrt())

    def observation(self, x, step):
        return dist.Normal(x, 0.3)

    @staticmethod
    def exact(y, theta):
        # The scale has a cusp at 0, so the nodes must be close.
        x = np.arange(-1.5, y.max() + 1.5, 0.02)
        moves = answers.normal_onto(x, x + 0.1 * (0.2 - x), theta[:, None] * np.sqrt(x.clip(0)))
        return answers.chain(answers.normal_onto(x, 1.0, 0.1), moves, stats.norm.pdf(y[:, None], x, 0.3))


class ScaleZeroAtLateRows(Odd):
    """A level that is frozen at every other row from the 30th on."""

    def transition(self, x, step):
        return dist.Normal(x, self.theta * ((step.t < 30) | (step.t % 2 == 0)))

    def observation(self, x, step):
        return dist.Normal(x, 0.7)

    @staticmethod
    def exact(y, theta):
        t = np.arange(len(y))
        shocks = np.cumsum((t > 0) & ((t < 30) | (t % 2 == 0)))
        walk = theta[:, None, None] ** 2 * np.minimum.outer(shocks, shocks)
        return answers.gaussian(y, 0.0, 1 + walk + 0.49 * np.eye(len(y)))


class NoNoiseInTheState(Odd):
    """Logistic growth from a known start, seen through counts."""

    prior, truth, grid = dist.LogNormal(-2.0, 0.3), 0.12, (0.08, 0.17, 91)

    def initial(self, step):
        return dist.Delta(torch.tensor(1.0))

    def transition(self, x, step):
        return dist.Delta(x + self.theta * x * (1 - x / 20))

    def observation(self, x, step):
        return dist.Poisson(x)

    @staticmethod
    def exact(y, theta):
        x, total = np.ones_like(theta), 0.0
        for count in y:
            total, x = total + stats.poisson.logpmf(count, x), x + theta * x * (1 - x / 20)
        return total


class LagLeftOutOfTheDensity(Odd):
    """An AR(2) process whose hand-written density scores the new value, and not the copy of the old one."""

    def initial(self, step):
        return dist.Normal(0.0, 1.0).expand([2]).to_event(1)

    def sample_transition(self, x, step):
        return torch.stack([dist.Normal(1.2 * x[..., 0] - 0.6 * x[..., 1], self.theta).sample(), x[..., 0]], -1)

    def transition_log_prob(self, x_new, x, step):
        return dist.Normal(1.2 * x[..., 0] - 0.6 * x[..., 1], self.theta).log_prob(x_new[..., 0])

    def observation(self, x, step):
        return dist.Normal(x[..., 0], 1.0)

    @staticmethod
    def exact(y, theta):
        loadings = np.eye(len(y) + 1)  # of x[-1], x[0], ... on the two first values and the shocks
        for row in range(2, len(loadings)):
            loadings[row] += 1.2 * loadings[row - 1] - 0.6 * loadings[row - 2]
        start, shocks = loadings[1:, :2], loadings[1:, 2:]
        covariance = start @ start.T + theta[:, None, None] ** 2 * (shocks @ shocks.T)
        return answers.gaussian(y, 0.0, covariance + np.eye(len(y)))


class NamedLag(Odd):
    """The observation reads a deterministic entry, which the parameter computes from the level before."""

    prior, truth, grid = dist.Normal(0.5, 0.4), 0.8, (-0.7, 2.1, 29)

    def initial(self, step):
        return {"level": dist.Normal(0.0, 1.0), "echo": 0.0}

    def transition(self, x, step):
        return {"level": dist.Normal(0.5 * x["level"], 0.8), "echo": self.theta * x["level"]}

    def observation(self, x, step):
        return dist.Laplace(x["level"] + x["echo"], 0.8)

    @staticmethod
    def exact(y, theta):
        # The densities are smooth but for one kink, so their values at the nodes do for their integrals.
        x, spacing = np.linspace(-5, 5, 126, retstep=True)
        moves, seen = spacing * stats.norm.pdf(x, 0.5 * x[:, None], 0.8), x + theta[:, None, None] * x[:, None]
        first = spacing * stats.norm.pdf(x) * stats.laplace.pdf(y[0], x, 0.8)
        steps = (lambda before, v=v: answers.times(before, moves * np.exp(-abs(v - seen) / 0.8) / 1.6) for v in y[1:])
        return answers.forward(first, steps)


class BoundedNoise(Odd):
    """The parameter moves the support of the transition."""

    prior, truth, grid = dist.LogNormal(0.0, 0.3), 1.0, (0.25, 2.5, 31)

    def transition(self, x, step):
        return dist.Uniform(0.7 * x - self.theta, 0.7 * x + self.theta)

    def observation(self, x, step):
        return dist.Normal(x, 0.6)

    @staticmethod
    def exact(y, theta):
        x = np.arange(-5, 5, 0.04)
        moves = answers.uniform_onto(x, 0.7 * x - theta[:, None], 0.7 * x + theta[:, None])
        return answers.chain(answers.normal_onto(x, 0.0, 1.0), moves, stats.norm.pdf(y[:, None], x, 0.6))


class DyingFilters(Odd):
    """Readings are rounded to whole numbers, so a filter dies when no particle rounds alike."""

    prior, truth, grid = dist.LogNormal(0.0, 0.3), 1.0, (0.4, 2.0, 33)

    def transition(self, x, step):
        return dist.Normal(0.7 * x, self.theta)

    def sample_observation(self, x, step):
        return x.round()

    def observation_log_prob(self, y, x, step):
        return torch.where((y - x).abs() < 0.5, 0.0, -math.inf)

    @staticmethod
    def exact(y, theta):
        x = np.arange(y.min() - 0.5, y.max() + 0.5, 0.05) + 0.025  # the middles of cells that no reading cuts
        moves = 0.05 * stats.norm.pdf(x, 0.7 * x[:, None], theta[:, None, None])
        return answers.chain(0.05 * stats.norm.pdf(x), moves, abs(y[:, None] - x) < 0.5)


class RegimeAndLevel(Odd):
    """An integer entry chooses the drift of a continuous one."""

    prior, truth, grid = dist.LogNormal(0.0, 0.3), 1.0, (0.2, 2.4, 34)

    def initial(self, step):
        return {"regime": dist.Categorical(torch.ones(2)), "level": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        regime = step.sample(dist.Categorical(torch.tensor([[0.9, 0.1], [0.2, 0.8]])[x["regime"]]))
        return {"regime": regime, "level": dist.Normal(0.5 * x["level"] + self.theta * regime, 0.5)}

    def observation(self, x, step):
        return dist.Normal(x["level"], 0.7)

    @staticmethod
    def exact(y, theta):
        nodes, spacing = np.linspace(-5, 8, 66, retstep=True)
        regime, x = np.repeat([0, 1], len(nodes)), np.tile(nodes, 2)
        switches = np.array([[0.9, 0.1], [0.2, 0.8]])[regime[:, None], regime]
        moves = switches * spacing * stats.norm.pdf(x, 0.5 * x[:, None] + theta[:, None, None] * regime, 0.5)
        return answers.chain(spacing * stats.norm.pdf(x) / 2, moves, stats.norm.pdf(y[:, None], x, 0.7))


class CountsBetweenUnevenRows(Odd):
    """Each of 30 machines breaks and is mended in sub-steps, and the breakdowns since the last row are reported."""

    prior, truth, grid = dist.LogNormal(-2.5, 0.4), 0.08, (0.03, 0.17, 29)
    times, timing = np.cumsum(np.resize([1.0, 2.5, 0.5, 1.5], LENGTH)), {"max_dt": 1.0, "accumulators": ["breakdowns"]}

    def initial(self, step):
        return {"broken": 0.0, "breakdowns": 0.0}

    def transition(self, x, step):
        breaking = step.sample(dist.Binomial(30 - x["broken"], -torch.expm1(-self.theta * step.dt)))
        mended = step.sample(dist.Binomial(x["broken"], -torch.expm1(-0.3 * step.dt)))
        return {"broken": x["broken"] + breaking - mended, "breakdowns": x["breakdowns"] + breaking}

    def observation(self, x, step):
        return dist.Binomial(x["breakdowns"], 0.6)

    @classmethod
    def exact(cls, y, theta):
        counts = np.arange(31)

        @cache
        def by_reports(dt):
            """For one sub-step, `[reports, G, broken before, broken after]`."""
            breaking = stats.binom.pmf(counts, 30 - counts[:, None], -np.expm1(-theta[:, None, None] * dt))
            mended = counts[:, None, None] + counts[:, None] - counts
            staying = stats.binom.pmf(mended, counts[:, None, None], -np.expm1(-0.3 * dt))
            reported = stats.binom.pmf(counts[: int(y.max()) + 1, None], counts, 0.6)
            return np.einsum("rn,gbn,bna->rgba", reported, breaking, staying, optimize=True)

        def row(before, reports, gap):
            ahead, moves = [before] + [0 * before] * reports, by_reports(gap / math.ceil(gap))
            for _ in range(math.ceil(gap)):
                ahead = [sum(answers.times(ahead[r - k], moves[k]) for k in range(r + 1)) for r in range(reports + 1)]
            return ahead[reports]

        steps = (lambda before, v=v, gap=gap: row(before, int(v), gap) for v, gap in zip(y[1:], np.diff(cls.times)))
        return answers.forward(np.tile(counts == 0, (len(theta), 1)) * 1.0, steps)


class AngleNearTheCut(Odd):
    """A prior on a circle, whose declared support is the real line, with mass on both sides of pi."""

    prior, truth, grid = dist.VonMises(2.8, 2.0), 3.0, (-math.pi + math.pi / 200, math.pi - math.pi / 200, 200)

    def transition(self, x, step):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, step):
        return dist.Normal(x + torch.sin(0.5 * step.t + self.theta), 1.0)

    @staticmethod
    def exact(y, theta):
        return answers.gaussian(y, np.sin(0.5 * np.arange(len(y)) + theta[:, None]), 2 * np.eye(len(y)))


class Answer(NamedTuple):
    """`weights` is the posterior on `theta`, and `log_likelihood` is at the truth."""

    y: np.ndarray
    log_likelihood: float
    theta: np.ndarray
    weights: np.ndarray
    log_evidence: float


@cache
def answer(name):
    kind = TABLE[name]
    y = kind().simulate(LENGTH, {"theta": kind.truth}, times=kind.times, seed=0)["y"][0].double().numpy()
    theta, spacing = np.linspace(*kind.grid, retstep=True)
    at_truth, *on_grid = kind.exact(y, np.r_[kind.truth, theta])
    log_joint = torch.tensor(on_grid) + kind.prior.log_prob(torch.tensor(theta))
    weights = log_joint.softmax(0).numpy()
    assert isinstance(kind.prior, dist.VonMises) or weights[[0, -1]].max() < 1e-3, "the grid is too short"
    assert weights.max() < 0.4, "the grid is too coarse"
    return Answer(y, at_truth, theta, weights, float(log_joint.logsumexp(0)) + math.log(spacing))
