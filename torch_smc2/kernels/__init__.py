"""Markov moves that leave the posterior invariant. Each file has one kernel: its settings, its move and its tuner."""

from torch_smc2.kernels.gibbs import ParticleGibbs
from torch_smc2.kernels.hamiltonian import Hamiltonian
from torch_smc2.kernels.pmmh import PMMH
from torch_smc2.kernels.protocol import Kernel

KERNELS: dict[str, type[Kernel]] = {kind.__name__: kind for kind in (PMMH, ParticleGibbs, Hamiltonian)}
"""Checkpoints and the tests of invariance find the kernels here."""

__all__ = ["KERNELS", "PMMH", "Hamiltonian", "Kernel", "ParticleGibbs"]
