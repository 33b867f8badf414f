"""A tail that the filter's noise cuts off is told from one that the data end."""

import warnings

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests.engines.factories import build, fused
from torch_smc2 import SMC2Warning, StateSpaceModel
from torch_smc2.kernels.protocol import Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.tail_check import check_tails

STEPS, NOISE = torch.randn(2, 100, generator=torch.Generator().manual_seed(0))
Y = STEPS.cumsum(0) + 0.2 * NOISE


class Level(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.log_noise = PyroSample(dist.Normal(-2.0, 1.0))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, x, step):
        return dist.Normal(x, self.log_noise.exp())


def posterior_quantiles(above):
    grid, rows = torch.linspace(-6, 1, 200).double(), torch.arange(1.0, len(Y) + 1).double()
    covariance = torch.minimum(rows, rows[:, None]) + (2 * grid).exp()[:, None, None] * torch.eye(len(Y))
    log_density = dist.MultivariateNormal(0 * rows, covariance).log_prob(Y) + dist.Normal(-2.0, 1.0).log_prob(grid)
    cumulative = log_density.where(grid > above, -torch.inf).softmax(0).cumsum(0)
    return grid[torch.searchsorted(cumulative, (torch.arange(1000) + 0.5) / 1000), None]


def check(size, above):
    target = Target(build(fused, Level(), Y), len(Y))
    check_tails(target, "bootstrap", size, posterior_quantiles(above), Ranks(), Key.from_seed(0))


def test_particles_that_stop_short_of_small_noise_are_reported():
    with pytest.warns(SMC2Warning, match="tail of `log_noise` is cut off by the noise of the bootstrap filter"):
        check(500, above=-2.0)


def test_the_exact_posterior_is_not_though_the_filter_is_as_noisy():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check(500, above=-torch.inf)
