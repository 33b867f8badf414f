"""Hamiltonian Monte Carlo on an exact filter's likelihood (Neal 2011), scaled by the population's covariance."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_smc2.engines.choice import EXACT_FILTERS, choose_filter, why_not_filter
from torch_smc2.engines.metropolis import Trajectory
from torch_smc2.errors import ModelError
from torch_smc2.kernels.protocol import Kernel, Move, Population, Target, Tuner, Tuning
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.settings import check_count
from torch_smc2.tuning.steps import adapt_squared_step
from torch_smc2.tuning.summary import PopulationSummary

_ACCEPTANCE = 0.75
# In posterior standard deviations. A quarter of a turn, pi / 2, gives an independent draw of a Gaussian.
_TRAJECTORY, _LONGEST_STEP = 1.6, 1.2
_JITTER = 0.5


@dataclass(frozen=True)
class Hamiltonian(Kernel):
    """Hamiltonian Monte Carlo with the exact gradient of the likelihood, which suits models of many parameters.

    The model must allow the Kalman filter or the forward algorithm. The step size adapts.

    Args:
        max_steps: The most leapfrog steps in a move.

    Raises:
        ValueError: For a bad setting.

    Examples:
        >>> from torch_smc2 import SMC2
        >>> from torch_smc2.models import LocalLevel
        >>> smc = SMC2(LocalLevel(), [Hamiltonian()], num_parameter_particles=50, engine="tensor", progress=False)
        >>> smc.run([0.3, 0.1, 0.8]).filter
        'kalman'
    """

    max_steps: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", check_count("max_steps", self.max_steps))

    def _tuner(self, model: PreparedModel, as_in_paper: bool) -> "HamiltonianTuner":
        return HamiltonianTuner(self, model, as_in_paper)


@dataclass(frozen=True)
class HamiltonianMove(Move):
    filter: str
    trajectory: Trajectory
    num_state_particles: int = 1

    def needs_entry(self, population: Population) -> bool:
        return population.gradient is None

    def enter(self, population: Population, target: Target, key: Key) -> Population:
        return replace(self._evaluate(population.position, target, key), path=population.path, carry=population.carry)

    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Follow one trajectory for each particle. The first statistic is its chance of being accepted."""
        engine, steps, (leapfrog_key, filter_key) = target.engine, self.trajectory.steps, key.split(2)
        end: Any = population
        momentum = None
        for step in range(1, steps + 1):
            point, momentum = engine.leapfrog(
                end.position, momentum, end.gradient, self.trajectory, False, leapfrog_key
            )
            end = self._evaluate(point.position, target, filter_key, **(population.wanted if step == steps else {}))
        proposed, _ = engine.leapfrog(end.position, momentum, end.gradient, self.trajectory, True, leapfrog_key)
        kept, statistics = engine.accept(population.scored, end.scored, proposed, target.power)
        return population.replaced_by(kept), statistics

    def _evaluate(self, position: Tensor, target: Target, key: Key, **plan: object) -> Population:
        values, log_prior = target.engine.constrain(position)
        filtered = target.filter(values, 1, key, self.filter, gradient=True, **plan)
        assert filtered.gradient is not None
        cotangent = filtered.gradient if target.power == 1 else target.power * filtered.gradient
        gradient = target.engine.pull_back(position, cotangent)
        return Population(position, filtered.path, filtered.log_likelihood, filtered.carry, gradient, log_prior)


class HamiltonianTuner(Tuner):
    def __init__(self, kernel: Hamiltonian, model: PreparedModel, as_in_paper: bool) -> None:
        super().__init__(model, as_in_paper)
        self.kernel, self.filter = kernel, choose_filter("auto", model.spec)
        if not self.exact:
            reasons = "; ".join(
                f'"{name}" is ruled out since {why_not_filter(name, model.spec)}' for name in EXACT_FILTERS
            )
            raise ModelError(f"Hamiltonian needs an exact filter, but {reasons}. Use PMMH or ParticleGibbs.")

    def initial(self) -> Tuning:
        return Tuning(1, (max(self.dimension, 1) ** -0.5,))

    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move:
        scale = math.sqrt(tuning.squared_steps[0]) * summary.moments.root
        return HamiltonianMove(self.filter, Trajectory(scale.to(self.device, self.dtype), self._steps(tuning), _JITTER))

    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        squared_step = adapt_squared_step(tuning.squared_steps[0], statistics[0], _ACCEPTANCE)
        return replace(tuning, squared_steps=(min(squared_step, _LONGEST_STEP**2),))

    def cost(self, tuning: Tuning, target: Target, count: int) -> float:
        return self._steps(tuning) * (
            target.engine.move_cost / 2 + target.filter_cost(count, 1, self.filter, gradient=True)
        )

    def _steps(self, tuning: Tuning) -> int:
        return min(math.ceil(_TRAJECTORY / math.sqrt(tuning.squared_steps[0])), self.kernel.max_steps)
