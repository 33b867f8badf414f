"""For each kind of kernel: its first settings, the move that they make, and how they learn from it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from torch_smc2.engines.costs import Costs
from torch_smc2.engines.protocol import LangevinPlan
from torch_smc2.kernels import PMMH, Kernel, ParticleGibbs
from torch_smc2.kernels.gibbs import GibbsMove, find_blocks
from torch_smc2.kernels.pmmh import PMMHMove, PMMHStatistics
from torch_smc2.kernels.proposals import Proposal
from torch_smc2.kernels.protocol import Move
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import FIRST_SIZE
from torch_smc2.tuning.summary import PopulationSummary

WALK_ACCEPTANCE = 0.07
LANGEVIN_ACCEPTANCE = 0.574
NONCENTRED_ACCEPTANCE = 0.3
_JITTER = 1.0
_SHARE_RANGE = (0.05, 0.9)
_SQUARED_STEP_RANGE = (1e-12, 1e3)


@dataclass(frozen=True)
class Tuning:
    """What is carried from stage to stage for one kernel.

    Attributes:
        squared_steps: The squared step size of the random walk, or of each MALA block and the non-centred walk.
        independent_share: The share of PMMH's proposals that are independent draws.
        sjd_per_move: Its squared jump for each move, when it was last tried.
        score_ratio: The score of the leading kernel over this one's, then.
        idle_stages: Stages since then.
        idle_cost: Work done by other kernels since then.
    """

    num_state_particles: int
    squared_steps: tuple[float, ...]
    independent_share: float = 0.0
    sjd_per_move: float = 0.0
    score_ratio: float = 1.0
    idle_stages: int = 0
    idle_cost: float = 0.0


class Tuner(ABC):
    """With `as_in_paper`, steps start, scale and adapt as the paper has them."""

    def __init__(self, model: PreparedModel, as_in_paper: bool) -> None:
        self.dimension, self.device, self.as_in_paper = model.parameters.dimension, model.device, as_in_paper

    @abstractmethod
    def initial(self) -> Tuning: ...

    @abstractmethod
    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move: ...

    @abstractmethod
    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        """Learn from the mean of a move's statistics."""

    @abstractmethod
    def acceptance(self, statistics: list[float]) -> float: ...

    @abstractmethod
    def cost(self, tuning: Tuning, costs: Costs, count: int, length: int) -> float:
        """The nominal time of one move of `count` particles."""


class PMMHTuner(Tuner):
    def __init__(self, kernel: PMMH, model: PreparedModel, as_in_paper: bool) -> None:
        super().__init__(model, as_in_paper)
        self.kernel = kernel
        self.automatic = kernel.num_state_particles == "auto"
        self.multinomial = kernel.resampling == "multinomial"
        # 2.56 / sqrt(D) is the best step of a pseudo-marginal random walk on a Gaussian.
        self.longest_squared_step = 1.0 if as_in_paper else 2.56**2 / max(self.dimension, 1)

    def initial(self) -> Tuning:
        size = FIRST_SIZE if self.automatic else int(self.kernel.num_state_particles)
        share = {"random_walk": 0.0, "independent": 1.0, "auto": 0.5}[self.kernel.parameter_proposal]
        return Tuning(size, (self.longest_squared_step,), share)

    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move:
        moments, share = summary.moments, tuning.independent_share
        walk = math.sqrt(tuning.squared_steps[0]) * moments.root
        sources = tuple((count, mixture.to(self.device)) for count, mixture in summary.mixtures) if share else ()
        proposal = Proposal(walk.to(self.device), moments.whitener.to(self.device), share, sources)
        return PMMHMove(tuning.num_state_particles, self.multinomial, proposal)

    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        found = PMMHStatistics(*statistics)
        if found.walks > 0:
            step = _adapted(tuning.squared_steps[0], found.walk_acceptance / found.walks, WALK_ACCEPTANCE)
            tuning = replace(tuning, squared_steps=(min(step, self.longest_squared_step),))
        if self.kernel.parameter_proposal == "auto" and 0 < found.walks < 1 and found.jump > 0:
            walk, independent = found.walk_jump / found.walks, (found.jump - found.walk_jump) / (1 - found.walks)
            share = (independent / math.hypot(independent, walk)) ** 2
            tuning = replace(tuning, independent_share=min(max(share, _SHARE_RANGE[0]), _SHARE_RANGE[1]))
        return tuning

    def acceptance(self, statistics: list[float]) -> float:
        return PMMHStatistics(*statistics).acceptance

    def cost(self, tuning: Tuning, costs: Costs, count: int, length: int) -> float:
        return costs.move + costs.filter(count, tuning.num_state_particles, length)


class GibbsTuner(Tuner):
    def __init__(self, kernel: ParticleGibbs, model: PreparedModel, as_in_paper: bool) -> None:
        super().__init__(model, as_in_paper)
        self.kernel, self.blocks = kernel, find_blocks(kernel, model)
        # The coordinates that move with the path's noise held fixed.
        self.walked = (
            model.parameters.coordinates(set(model.findings.state_parameters)) if kernel.noncentred_steps else ()
        )

    def initial(self) -> Tuning:
        steps = [0.01 / self.dimension if self.as_in_paper else 3 / len(block) ** (1 / 3) for block in self.blocks]
        return Tuning(self.kernel.num_state_particles, (*steps, 1 / len(self.walked)) if self.walked else tuple(steps))

    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move:
        # The paper scales steps by the posterior's covariance. Given a path, the parameters' shape is another one.
        scales = self._scales(self.blocks, tuning.squared_steps, summary, by_curvature=not self.as_in_paper)
        langevin = LangevinPlan(
            scales, self.kernel.mala_steps, summary.temperature, 0.0 if self.as_in_paper else _JITTER
        )
        if not self.walked:
            return GibbsMove(tuning.num_state_particles, langevin)
        scales = self._scales([self.walked], tuning.squared_steps[-1:], summary, by_curvature=False)
        noncentred = LangevinPlan(scales, self.kernel.noncentred_steps, summary.temperature, _JITTER)
        return GibbsMove(tuning.num_state_particles, langevin, noncentred)

    def _scales(
        self,
        blocks: list[tuple[int, ...]],
        squared_steps: tuple[float, ...],
        summary: PopulationSummary,
        by_curvature: bool,
    ) -> Tensor:
        scales = summary.position.new_zeros(len(blocks), self.dimension, self.dimension)
        for scale, block, squared_step in zip(scales, blocks, squared_steps):
            index = torch.tensor(block, device="cpu")
            matrix = summary.curvature if by_curvature else summary.moments.covariance
            shape = Moments.from_moments(summary.moments.mean[index], matrix[index[:, None], index])
            scale[index[:, None], index] = math.sqrt(squared_step) * (shape.whitener.T if by_curvature else shape.root)
        return scales.to(self.device)

    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        targets = [LANGEVIN_ACCEPTANCE] * len(self.blocks) + [NONCENTRED_ACCEPTANCE]
        return replace(tuning, squared_steps=tuple(map(_adapted, tuning.squared_steps, statistics, targets)))

    def acceptance(self, statistics: list[float]) -> float:
        return fmean(statistics[: len(self.blocks) or 1])

    def cost(self, tuning: Tuning, costs: Costs, count: int, length: int) -> float:
        gradients = (1 + self.kernel.mala_steps * len(self.blocks)) * costs.density(count, length, self.dimension)
        walk = costs.noncentred(count, length, self.kernel.noncentred_steps) if self.walked else 0.0
        return costs.move + costs.filter(count, tuning.num_state_particles, length, backward=True) + gradients + walk


def make_tuner(kernel: Kernel, model: PreparedModel, as_in_paper: bool) -> Tuner:
    if isinstance(kernel, PMMH):
        return PMMHTuner(kernel, model, as_in_paper)
    return GibbsTuner(kernel, model, as_in_paper)


def _adapted(squared_step: float, acceptance: float, target: float) -> float:
    """The paper's rule."""
    low, high = _SQUARED_STEP_RANGE
    return min(max(squared_step * math.exp(2 * (acceptance / target - 1)), low), high)
