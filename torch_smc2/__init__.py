"""Exact Bayesian inference for state space models in PyTorch and Pyro."""

from torch_smc2.data import Panel
from torch_smc2.description import Description, describe
from torch_smc2.distributions import EulerMultinomial
from torch_smc2.errors import CheckpointError, CollapseError, DataError, ModelError, SMC2Error, SMC2Warning
from torch_smc2.kernels import PMMH, Hamiltonian, ParticleGibbs
from torch_smc2.likelihood import FilterResult, log_likelihood, particle_filter
from torch_smc2.mcmc import ParticleMCMC
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.per_unit import PerUnit
from torch_smc2.model.step import Step
from torch_smc2.panels.posterior import PanelPosterior
from torch_smc2.results.posterior import Posterior
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.adaptation import Adaptation
from torch_smc2.smc2 import SMC2

__version__ = "0.1.0"

__all__ = [
    "PMMH",
    "SMC2",
    "Adaptation",
    "CheckpointError",
    "CollapseError",
    "DataError",
    "Description",
    "EulerMultinomial",
    "FilterResult",
    "Hamiltonian",
    "ModelError",
    "Panel",
    "PanelPosterior",
    "ParticleGibbs",
    "ParticleMCMC",
    "PerUnit",
    "Posterior",
    "SMC2Error",
    "SMC2Warning",
    "Stage",
    "StateSpaceModel",
    "Step",
    "describe",
    "log_likelihood",
    "particle_filter",
]
