"""Small fits, and a model whose posterior is known in closed form."""

import math

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs, StateSpaceModel
from torch_smc2.checkpoint.files import digest

NAN = float("nan")
Y = torch.tensor([1.6, 2.7, 0.9, 2.4, 1.8, 3.1, 2.2, 1.1, 2.9, 2.0])
PARTICLE_DEFAULTS = [PMMH(), ParticleGibbs(noncentred_steps=8)]
"""The library's choice for a model that allows the bootstrap filter alone."""


class Conjugate(StateSpaceModel):
    """Independent states around `theta`: given n observations, theta is N(sum(y) / (n + 2), 2 / (n + 2))."""

    def __init__(self):
        super().__init__()
        self.theta = PyroSample(dist.Normal(0.0, 1.0))

    def initial(self, step):
        return dist.Normal(self.theta, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.theta, 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Bounded(Conjugate):
    def observation(self, x, step):
        return dist.Uniform(x - 3, x + 3)


def conjugate_answer(y):
    """The mean and standard deviation of theta, and log p(y)."""
    count = len(y)
    marginal = dist.MultivariateNormal(torch.zeros(count), 1 + 2 * torch.eye(count))
    return float(y.sum()) / (count + 2), math.sqrt(2 / (count + 2)), float(marginal.log_prob(y))


def small(model=None, **settings):
    """A sampler that is quick, and whose cost does not follow the library's defaults."""
    kernels = [PMMH(8), ParticleGibbs(4, mala_steps=2)]
    chosen = {
        "kernels": kernels[::-1] if settings.get("schedule") == "tempering" else kernels,
        "num_parameter_particles": 200,
        "adaptation": Adaptation(max_moves=30, jump_target=1.0),
        "engine": "tensor",
        "seed": 0,
        "progress": False,
    }
    return SMC2(Conjugate() if model is None else model, **{**chosen, **settings})


def bits(smc):
    """A digest of the whole state of a fit."""
    return digest(smc.state_dict()["state"])
