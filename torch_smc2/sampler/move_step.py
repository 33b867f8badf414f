"""The population during one stage: runs kernels on it, and keeps the accounts that the adaptive move reads."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_smc2.kernels.protocol import Move, Population, Target, Tuning
from torch_smc2.kernels.switching import switch_fresh
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.pooling import pool
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.summary import PopulationSummary

# Statistics are added up in batches of this many moves, which spares each move a launch.
_HELD_STATISTICS = 32


class MoveStep:
    """Kernels are named by their index.

    Attributes:
        position: Where the particles of all ranks are now, on the host.
        moves: How many moves each kernel has made.
        filter_size: State particles, summed over the filters run for one parameter particle.
        cost: The nominal time spent.
    """

    def __init__(
        self,
        context: RunContext,
        target: Target,
        population: Population,
        position: Tensor,
        moments: Moments,
        tunings: tuple[Tuning, ...],
        key: Key,
    ) -> None:
        self.context, self.target, self.population, self.position = context, target, population, position
        self.tunings = list(tunings)
        self.moves = [0] * len(tunings)
        self.filter_size, self.cost = 0, 0.0
        self._key, self._draws = context.ranks.own(key), 0
        self._current = 0
        self._accepted = [0.0] * len(tunings)
        self._unlearnt: dict[int, list[tuple[int, Tensor]]] = {}
        self._summarise(moments)

    @property
    def moves_left(self) -> int:
        return self.context.adaptation.max_moves - sum(self.moves)

    @property
    def kernels(self) -> list[int]:
        """Those that may be used."""
        return [kernel for kernel, tuning in enumerate(self.tunings) if not tuning.is_retired]

    def acceptance(self, kernel: int) -> float:
        return self._accepted[kernel] / self.moves[kernel] if self.moves[kernel] else math.nan

    def move_cost(self, kernel: int) -> float:
        return self.context.tuners[kernel].cost(self.tunings[kernel], self.target, self.context.nominal_count)

    def score_cost(self, kernel: int) -> float:
        """What a kernel's jump is divided by to score it: milliseconds of nominal work, or state particles."""
        by_cost = self.context.adaptation.score == "cost"
        return self.move_cost(kernel) / 1e6 if by_cost else self.tunings[kernel].num_state_particles

    def run(self, kernel: int, moves: int, levels: int = 0) -> None:
        """Make `moves` moves with one kernel, and read the outcome from the device once.

        Args:
            levels: Do so `2 ** levels` times over, and pool the results.
        """
        self.switch_to(kernel)
        move = self._move(kernel)
        if move.needs_entry(self.population):
            self.population = move.enter(self.population, self.target, self._next_key())
            self._charge(kernel)
        totals: list[Tensor] = []

        def advance() -> Population:
            for _ in range(moves):
                self.population, statistics = move.apply(self.population, self.target, self._next_key())
                totals.append(statistics)
                if len(totals) > _HELD_STATISTICS:
                    totals[:] = [torch.stack(totals).sum(0)]
                self._charge(kernel)
                self.context.progress.moved(self.context.kernels[kernel], self.acceptance(kernel))
            return self.population

        with self.target.engine.checking_at_the_end():
            self.population = pool(advance, levels, self.target.engine, self._next_key())
        moves <<= levels
        dimension = self.position.shape[1]
        both = torch.cat([self.population.position, torch.stack(totals).sum(0)], -1)
        both = self.context.ranks.read(both, self.context.total)
        self.position, total = both[:, :dimension], both[:, dimension:].mean(0)
        self.moves[kernel] += moves
        self._accepted[kernel] += moves * self.context.tuners[kernel].acceptance((total / moves).tolist())
        self._unlearnt.setdefault(kernel, []).append((moves, total))
        self.context.progress.moved(self.context.kernels[kernel], self.acceptance(kernel), count=0)

    def switch_to(self, kernel: int) -> None:
        if kernel == self._current:
            return
        self.population, tuners = self.population.for_another_kernel(), self.context.tuners
        marginal = kernel if tuners[kernel].marginal else self._current
        if self.context.adaptation.switch == "fresh" and tuners[marginal].marginal and not self.context.exact:
            size, entering = self.tunings[marginal].num_state_particles, marginal == kernel
            self.population = switch_fresh(
                self.population, tuners[marginal], size, entering, self.target, self._next_key()
            )
            self.filter_size += size
        self._current = kernel

    def learn(self) -> None:
        """Adapt the settings of each kernel that has moved since the last call."""
        for kernel, runs in self._unlearnt.items():
            mean = torch.stack([total for _, total in runs]).sum(0) / sum(moves for moves, _ in runs)
            self.tunings[kernel] = self.context.tuners[kernel].adapted(self.tunings[kernel], mean.tolist())
            self._moves.pop(kernel, None)
        self._unlearnt.clear()

    def refit(self) -> None:
        """Fit the proposals anew to where the particles are now."""
        self._summarise(Moments.fit(self.position, None, self.moments.covariance))

    def _summarise(self, moments: Moments) -> None:
        self.moments, self.cost_at_summary = moments, self.cost
        rows, temperature = self.context.ranks.rows(self.context.total), self.target.temperature
        # Bound to these values and not to `self`: a cycle would keep the paths alive until garbage is collected.
        gradient = partial(_read_gradient, self.context, self.target, self.population)
        self._summary = PopulationSummary(moments, self.position, rows, temperature, gradient)
        self._moves: dict[int, Move] = {}

    def _move(self, kernel: int) -> Move:
        if kernel not in self._moves:
            self._moves[kernel] = self.context.tuners[kernel].move(self.tunings[kernel], self._summary)
        return self._moves[kernel]

    def _charge(self, kernel: int) -> None:
        self.filter_size += self.tunings[kernel].num_state_particles
        self.cost += self.move_cost(kernel)

    def _next_key(self) -> Key:
        self._draws += 1
        return self._key.child(self._draws)


def _read_gradient(context: RunContext, target: Target, population: Population) -> Tensor:
    assert population.path is not None
    density = target.engine.density(population.position, population.path, target.temperature)
    return context.ranks.read(density.gradient, context.total)
