"""The population during one stage: runs kernels on it, and keeps the accounts that the adaptive move reads."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_smc2.kernels.protocol import Move, Population, Target
from torch_smc2.kernels.switching import switch_afresh
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import Setup
from torch_smc2.tuning.moments import Geometry
from torch_smc2.tuning.summary import Survey
from torch_smc2.tuning.tuners import Tuning


class Mover:
    """Kernels are named by their index.

    Attributes:
        position: Where the particles of all ranks are now, on the host.
        moves: How many moves each kernel has made.
        filter_size: State particles, summed over the filters run for one parameter particle.
        work: The nominal time spent.
    """

    def __init__(
        self,
        setup: Setup,
        target: Target,
        population: Population,
        position: Tensor,
        geometry: Geometry,
        tunings: tuple[Tuning, ...],
        key: Key,
    ) -> None:
        self.setup, self.target, self.population, self.position = setup, target, population, position
        self.tunings = list(tunings)
        self.moves = [0] * len(tunings)
        self.filter_size, self.work = 0, 0.0
        self._key, self._draws = setup.ranks.own(key), 0
        self._current = 0
        self._accepted = [0.0] * len(tunings)
        self._unlearnt: dict[int, list[tuple[int, Tensor]]] = {}
        self._take_survey(geometry)

    @property
    def moves_left(self) -> int:
        return self.setup.adaptation.max_moves - sum(self.moves)

    def acceptance(self, kernel: int) -> float:
        return self._accepted[kernel] / self.moves[kernel] if self.moves[kernel] else math.nan

    def move_work(self, kernel: int) -> float:
        costs = self.target.engine.costs
        return self.setup.tuners[kernel].work(self.tunings[kernel], costs, self.setup.nominal_count, self.target.length)

    def price(self, kernel: int) -> float:
        """What a kernel's jump is divided by to score it: milliseconds of nominal work, or state particles."""
        by_cost = self.setup.adaptation.score == "cost"
        return self.move_work(kernel) / 1e6 if by_cost else self.tunings[kernel].num_state_particles

    def run(self, kernel: int, moves: int) -> None:
        """Make `moves` moves with one kernel, and read the outcome from the device once."""
        self.switch_to(kernel)
        move = self._move(kernel)
        if move.needs_entry(self.population):
            self.population = move.enter(self.population, self.target, self._next_key())
            self._charge(kernel)
        totals: list[Tensor] = []
        for _ in range(moves):
            self.population, statistics = move.apply(self.population, self.target, self._next_key())
            totals = [totals[0] + statistics] if totals else [statistics]
            self._charge(kernel)
            self.setup.progress.moved(self.setup.kernels[kernel], self.acceptance(kernel))

        dimension = self.position.shape[1]
        both = self.setup.ranks.read(torch.cat([self.population.position.double(), *totals], -1), self.setup.total)
        self.position, total = both[:, :dimension], both[:, dimension:].mean(0)
        self.moves[kernel] += moves
        self._accepted[kernel] += moves * self.setup.tuners[kernel].acceptance((total / moves).tolist())
        self._unlearnt.setdefault(kernel, []).append((moves, total))
        self.setup.progress.moved(self.setup.kernels[kernel], self.acceptance(kernel), count=0)

    def switch_to(self, kernel: int) -> None:
        if kernel == self._current:
            return
        self.population = self.population.without_estimate()
        if self.setup.adaptation.switch == "fresh":
            old, new = self._move(self._current), self._move(kernel)
            self.population, size = switch_afresh(self.population, old, new, self.target, self._next_key())
            self.filter_size += size
        self._current = kernel

    def learn(self) -> None:
        """Adapt the settings of each kernel that has moved since the last call."""
        for kernel, runs in self._unlearnt.items():
            mean = torch.stack([total for _, total in runs]).sum(0) / sum(moves for moves, _ in runs)
            self.tunings[kernel] = self.setup.tuners[kernel].adapted(self.tunings[kernel], mean.tolist())
            self._moves.pop(kernel, None)
        self._unlearnt.clear()

    def refit(self) -> None:
        """Fit the proposals anew to where the particles are now."""
        self._take_survey(Geometry.fit(self.position, None, self.geometry.covariance))

    def _take_survey(self, geometry: Geometry) -> None:
        self.geometry, self.work_at_survey = geometry, self.work
        rows, temperature = self.setup.ranks.rows(self.setup.total), self.target.temperature
        # Bound to these values and not to `self`: a cycle would keep the paths alive until garbage is collected.
        gradient = partial(_read_gradient, self.setup, self.target, self.population)
        self._survey = Survey(geometry, self.position, rows, temperature, gradient)
        self._moves: dict[int, Move] = {}

    def _move(self, kernel: int) -> Move:
        if kernel not in self._moves:
            self._moves[kernel] = self.setup.tuners[kernel].move(self.tunings[kernel], self._survey)
        return self._moves[kernel]

    def _charge(self, kernel: int) -> None:
        self.filter_size += self.tunings[kernel].num_state_particles
        self.work += self.move_work(kernel)

    def _next_key(self) -> Key:
        self._draws += 1
        return self._key.child(self._draws)


def _read_gradient(setup: Setup, target: Target, population: Population) -> Tensor:
    found = target.engine.density(population.position, population.path, target.temperature)
    return setup.ranks.read(found.gradient, setup.total)
