"""How far the particles have travelled in a stage, and how fast each kernel has been taking them."""

import math

from torch_smc2.sampler.move_step import MoveStep
from torch_smc2.tuning.autocorrelation import JUMP_FLOOR, Autocorrelation, noise_floor

# In nominal nanoseconds, some ten times what it takes to fit the proposals.
_COST_BETWEEN_FITS = 50e6
# A round that covers this much adds measurably to the stage's travel.
_LONG_ROUND = 0.4
# Travel has stalled, as it does between separate modes, if doubling at least this many moves adds less than a tenth.
_STALL_MOVES, _STALL_GROWTH = 64, 1.1
# It has also stalled, on a few particles that are stuck, if the leg takes this many times the work of its first half.
_PATIENCE = 4
# What one stage leaves of resampling's error fades in the next, so slow moves are worth less travel: past this many
# of them a flexible target falls in proportion, down to this share.
_QUICK_MOVES, _LEAST_SHARE = 6, 0.35


class MixingMonitor:
    """A stage is one *leg* of `target`, or more while the population as a whole is still drifting."""

    def __init__(self, move_step: MoveStep, target: float, flexible: bool = False) -> None:
        self.move_step, self._flexible = move_step, flexible
        self._full_target = min(target, -2 * math.log(2 * noise_floor(move_step.context.total)))
        self._sjd_per_move: dict[int, float] = {}
        self._earlier_legs = 0.0
        self._set_out()

    def _set_out(self) -> None:
        self._origin, self._leg = self.move_step.position, 0.0
        self._autocorrelation = Autocorrelation(self.move_step.moments, self._origin)
        self._log = [(sum(self.move_step.moves), 0.0)]
        self._first_cost, self._max_cost = self.move_step.cost, math.inf

    @property
    def target(self) -> float:
        moves = sum(self.move_step.moves) - self._log[0][0]
        return self._target_after(moves)

    def _target_after(self, moves: float) -> float:
        share = max(_QUICK_MOVES / max(moves, _QUICK_MOVES), _LEAST_SHARE) if self._flexible else 1.0
        return share * self._full_target

    @property
    def travel(self) -> float:
        return self._earlier_legs + self._leg

    @property
    def scores(self) -> dict[int, float]:
        return {
            kernel: sjd_per_move / self.move_step.score_cost(kernel)
            for kernel, sjd_per_move in self._sjd_per_move.items()
        }

    @property
    def best(self) -> int:
        return max(self._sjd_per_move, key=self.scores.__getitem__)

    def run(self, kernel: int, moves: int) -> None:
        move_step = self.move_step
        if move_step.cost - move_step.cost_at_summary > _COST_BETWEEN_FITS:
            move_step.refit()
        start, before = move_step.position, self._leg
        move_step.run(kernel, moves)
        move_step.learn()

        self._leg = self._autocorrelation.travel(self._origin, move_step.position)
        covered = self._leg if start is self._origin else self._autocorrelation.travel(start, move_step.position)
        if covered > _LONG_ROUND:
            # A kernel may go over the same ground again and again, so what counts is what it added.
            covered = min(max(self._leg - before, covered / 10), covered)
        self._sjd_per_move[kernel] = max(covered, JUMP_FLOOR) / moves
        self._log.append((sum(move_step.moves), self._leg))
        if self._leg >= self._full_target / 2:
            self._max_cost = min(self._max_cost, self._first_cost + _PATIENCE * (move_step.cost - self._first_cost))

    def moves_wanted(self, kernel: int) -> int:
        """At least a fraction of the moves so far, so that a slow approach takes few rounds."""
        made, rate = sum(self.move_step.moves) - self._log[0][0], self._sjd_per_move[kernel]
        target = self._target_after(max(made + 1, math.sqrt(_QUICK_MOVES * self._full_target / rate)))
        estimate = max((target - self._leg) / rate, self.move_step.moves[kernel] / 4)
        return max(
            math.ceil(min(estimate, (self._max_cost - self.move_step.cost) / self.move_step.move_cost(kernel))), 1
        )

    def has_arrived(self) -> bool:
        return self._leg >= self.target and self._has_settled()

    def has_stalled(self) -> bool:
        if self.move_step.cost >= self._max_cost:
            return self._has_settled()
        first, now = self._log[0][0], self._log[-1][0]
        halfway = [travel for moves, travel in self._log if moves <= (first + now) / 2][-1]
        return now - first >= _STALL_MOVES and self._leg < _STALL_GROWTH * halfway

    def _has_settled(self) -> bool:
        """Particles that began far from the posterior may not be there yet. They set out again from where they are."""
        if not self._autocorrelation.drifted(self._origin, self.move_step.position):
            return True
        self._earlier_legs += self._leg
        self.move_step.refit()
        self._set_out()
        return False

    def fell_short(self) -> bool:
        if self._earlier_legs:
            return self._autocorrelation.drifted(self._origin, self.move_step.position)
        return self._leg < min(self._full_target, 2) / 4
