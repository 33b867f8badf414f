"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010; Botha et al., Section 2.3)."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from torch import Tensor

from torch_smc2.engines.choice import FILTERS, choose_filter
from torch_smc2.engines.metropolis import MoveStatistics, Proposal
from torch_smc2.engines.protocol import Filtered
from torch_smc2.kernels.protocol import Kernel, Move, Population, Target, Tuner, Tuning
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.settings import check_choice, check_count
from torch_smc2.tuning.num_particles import FIRST_SIZE
from torch_smc2.tuning.steps import adapt_squared_step
from torch_smc2.tuning.summary import PopulationSummary

# The best acceptance rate of a random walk on a noisy likelihood (Sherlock et al. 2015), and on an exact one.
WALK_ACCEPTANCE, EXACT_WALK_ACCEPTANCE = 0.07, 0.234
_SHARE_RANGE = (0.05, 0.9)


@dataclass(frozen=True)
class PMMH(Kernel):
    """Particle marginal Metropolis-Hastings: propose parameters, and accept them on a filter's likelihood.

    It needs no transition density, and it is the better kernel where the path pins the parameters down.

    Args:
        num_state_particles: The size of each filter. `"auto"` follows the noise of the likelihood estimate.
        parameter_proposal: `"random_walk"`, as in the paper; `"independent"`, a Student-t fitted to the other
            particles; or `"auto"`, which mixes the two by how far each moves the particles.
        resampling: `"systematic"`, or `"multinomial"` as in the paper.
        filter: As for `particle_filter`. An exact one has no state particles.

    Raises:
        ValueError: For a bad setting.

    Examples:
        >>> PMMH(200, parameter_proposal="random_walk").filter
        'bootstrap'
    """

    num_state_particles: int | Literal["auto"] = "auto"
    _: KW_ONLY
    parameter_proposal: str = "auto"
    resampling: str = "systematic"
    filter: str = "bootstrap"

    def __post_init__(self) -> None:
        if isinstance(self.num_state_particles, str):
            check_choice("num_state_particles, if not a number,", self.num_state_particles, "auto")
        else:
            object.__setattr__(
                self, "num_state_particles", check_count("num_state_particles", self.num_state_particles)
            )
        check_choice("parameter_proposal", self.parameter_proposal, "auto", "random_walk", "independent")
        check_choice("resampling", self.resampling, "systematic", "multinomial")
        check_choice("filter", self.filter, "auto", *FILTERS)

    def _tuner(self, model: PreparedModel, as_in_paper: bool) -> "PMMHTuner":
        return PMMHTuner(self, model, as_in_paper)


@dataclass(frozen=True)
class PMMHMove(Move):
    num_state_particles: int
    multinomial: bool
    proposal: Proposal
    filter: str = "bootstrap"

    def needs_entry(self, population: Population) -> bool:
        return population.log_likelihood is None

    def enter(self, population: Population, target: Target, key: Key) -> Population:
        """Compute the likelihood estimate that a run of PMMH moves starts from.

        The filter is conditional on each particle's path: an ordinary one would bias the posterior. This replaces the
        switch of Botha et al., Section 3.
        """
        values, log_prior = target.engine.constrain(population.position)
        held = self._filter(target, values, key, reference=population.path)
        return replace(population, log_likelihood=held.log_likelihood, log_prior=log_prior)

    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Propose parameters, filter with them, and accept each on its estimated posterior ratio."""
        engine = target.engine
        if population.log_prior is None:
            population = replace(population, log_prior=engine.constrain(population.position)[1])
        proposed = engine.propose(population.position, self.proposal, key.child(0))
        values, log_prior = engine.constrain(proposed.position)
        filtered = self._filter(target, values, key.child(1), **population.wanted)
        candidate = Population(
            proposed.position, filtered.path, filtered.log_likelihood, filtered.carry, None, log_prior
        )
        kept, statistics = engine.accept(population.scored, candidate.scored, proposed, target.power)
        return population.replaced_by(kept), statistics

    def _filter(self, target: Target, values: Tensor, key: Key, **plan: Any) -> Filtered:
        return target.filter(values, self.num_state_particles, key, self.filter, multinomial=self.multinomial, **plan)


class PMMHTuner(Tuner):
    def __init__(self, kernel: PMMH, model: PreparedModel, as_in_paper: bool) -> None:
        super().__init__(model, as_in_paper)
        self.kernel, self.filter = kernel, choose_filter(kernel.filter, model.spec)
        self.automatic = kernel.num_state_particles == "auto" and not self.exact
        self.multinomial = kernel.resampling == "multinomial"
        # 2.56 / sqrt(D) is the best step of a pseudo-marginal random walk on a Gaussian.
        self.longest_squared_step = 1.0 if as_in_paper else 2.56**2 / max(self.dimension, 1)

    def initial(self) -> Tuning:
        size = 1 if self.exact else FIRST_SIZE if self.automatic else int(self.kernel.num_state_particles)
        share = {"random_walk": 0.0, "independent": 1.0, "auto": 0.5}[self.kernel.parameter_proposal]
        return Tuning(size, (self.longest_squared_step,), share)

    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move:
        moments, share = summary.moments, tuning.independent_share
        walk = math.sqrt(tuning.squared_steps[0]) * moments.root
        proposal = Proposal(walk, moments.whitener, share, summary.mixtures if share else ())
        return PMMHMove(tuning.num_state_particles, self.multinomial, proposal, self.filter)

    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        mean, aim = MoveStatistics(*statistics), EXACT_WALK_ACCEPTANCE if self.exact else WALK_ACCEPTANCE
        if mean.walks > 0:
            step = adapt_squared_step(tuning.squared_steps[0], mean.walk_acceptance / mean.walks, aim)
            tuning = replace(tuning, squared_steps=(min(step, self.longest_squared_step),))
        if self.kernel.parameter_proposal == "auto" and 0 < mean.walks < 1 and mean.jump > 0:
            walk, independent = mean.walk_jump / mean.walks, (mean.jump - mean.walk_jump) / (1 - mean.walks)
            share = (independent / math.hypot(independent, walk)) ** 2
            tuning = replace(tuning, independent_share=min(max(share, _SHARE_RANGE[0]), _SHARE_RANGE[1]))
        return tuning

    def cost(self, tuning: Tuning, target: Target, count: int) -> float:
        return target.engine.move_cost + target.filter_cost(count, tuning.num_state_particles, self.filter)
