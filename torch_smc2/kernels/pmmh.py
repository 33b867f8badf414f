"""Particle marginal Metropolis-Hastings."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_smc2.kernels.proposals import Proposal
from torch_smc2.kernels.protocol import Move, Population, Target
from torch_smc2.randomness import Key
from torch_smc2.settings import check_choice, check_count


@dataclass(frozen=True)
class PMMH:
    """Particle marginal Metropolis-Hastings: propose parameters, and accept them on a filter's likelihood estimate.

    It needs no transition density, and it is the better kernel where the path pins the parameters down.

    Args:
        num_state_particles: The size of each filter. `"auto"` follows the noise of the likelihood estimate.
        parameter_proposal: `"random_walk"`, as in the paper; `"independent"`, a Student-t fitted to the other
            particles; or `"auto"`, which mixes the two by how far each moves the particles.
        resampling: `"systematic"`, or `"multinomial"` as in the paper.
    """

    num_state_particles: int | Literal["auto"] = "auto"
    _: KW_ONLY
    parameter_proposal: str = "auto"
    resampling: str = "systematic"

    def __post_init__(self) -> None:
        if isinstance(self.num_state_particles, str):
            check_choice("num_state_particles, if not a number,", self.num_state_particles, "auto")
        else:
            object.__setattr__(
                self, "num_state_particles", check_count("num_state_particles", self.num_state_particles)
            )
        check_choice("parameter_proposal", self.parameter_proposal, "auto", "random_walk", "independent")
        check_choice("resampling", self.resampling, "systematic", "multinomial")


class PMMHStatistics(NamedTuple):
    """The columns of a PMMH move's statistics. A jump is squared, and counts by its chance of being accepted."""

    acceptance: float
    walks: float
    walk_acceptance: float
    walk_jump: float
    jump: float


@dataclass(frozen=True)
class PMMHMove(Move):
    num_state_particles: int
    multinomial: bool
    proposal: Proposal

    def needs_entry(self, population: Population) -> bool:
        return population.log_likelihood is None

    def enter(self, population: Population, target: Target, key: Key) -> Population:
        """A filter conditional on a posterior path is distributed as the one that PMMH would hold."""
        values, _ = target.engine.constrain(population.position)
        held = target.filter(
            values, self.num_state_particles, key, multinomial=self.multinomial, reference=population.path
        )
        return replace(population, log_likelihood=held.log_likelihood)

    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Propose parameters, filter with them, and accept each on its estimated posterior ratio."""
        assert population.log_likelihood is not None
        propose_key, filter_key, accept_key = key.split(3)
        proposed = self.proposal.draw(population.position, propose_key)
        values, log_prior = target.engine.constrain(proposed.position)
        found = target.filter(values, self.num_state_particles, filter_key, multinomial=self.multinomial, path="traced")
        assert found.path is not None

        new = log_prior + target.power * found.log_likelihood
        old = target.engine.constrain(population.position)[1] + target.power * population.log_likelihood
        accept_prob = (new - old + proposed.log_correction).clamp(max=0).exp().nan_to_num(1.0)
        accept_prob = torch.where(new.isfinite(), accept_prob, 0.0)
        accepted = accept_key.uniform(len(accept_prob), device=accept_prob.device) < accept_prob

        step = (proposed.position - population.position).double() @ self.proposal.whitener.T
        jump, walks = (accept_prob * step.square().sum(-1)).nan_to_num(0.0), (~proposed.independent).double()
        statistics = torch.stack([accept_prob, walks, walks * accept_prob, walks * jump, jump], -1)
        candidate = Population(proposed.position, found.path, found.log_likelihood)
        return population.replace_where(accepted, candidate), statistics
