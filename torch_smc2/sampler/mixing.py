"""How far the particles have travelled in a stage, and how fast each kernel has been taking them."""

import math

from torch_smc2.sampler.move_step import Mover
from torch_smc2.tuning.autocorrelation import JUMP_FLOOR, Odometer, noise_floor

# In nominal nanoseconds, some ten times what it takes to fit the proposals.
_WORK_BETWEEN_FITS = 50e6
# A round that covers this much adds measurably to the stage's travel.
_LONG_ROUND = 0.4
# Travel has stalled, as it does between separate modes, if doubling at least this many moves adds less than a tenth.
_STALL_MOVES, _STALL_GROWTH = 64, 1.1
# It has also stalled, on a few particles that are stuck, if the leg takes this many times the work of its first half.
_PATIENCE = 4


class Journey:
    """A stage is one *leg* of `target`, or more while the population as a whole is still drifting."""

    def __init__(self, mover: Mover, target: float) -> None:
        self.mover = mover
        self.target = min(target, -2 * math.log(2 * noise_floor(mover.setup.total)))
        self._pace: dict[int, float] = {}
        self._earlier_legs = 0.0
        self._set_out()

    def _set_out(self) -> None:
        self._origin, self._leg = self.mover.position, 0.0
        self._odometer = Odometer(self.mover.geometry, self._origin)
        self._log = [(sum(self.mover.moves), 0.0)]
        self._first_work, self._most_work = self.mover.work, math.inf

    @property
    def travel(self) -> float:
        return self._earlier_legs + self._leg

    @property
    def scores(self) -> dict[int, float]:
        return {kernel: pace / self.mover.price(kernel) for kernel, pace in self._pace.items()}

    @property
    def best(self) -> int:
        return max(self._pace, key=self.scores.__getitem__)

    def run(self, kernel: int, moves: int) -> None:
        mover = self.mover
        if mover.work - mover.work_at_survey > _WORK_BETWEEN_FITS:
            mover.refit()
        start, before = mover.position, self._leg
        mover.run(kernel, moves)
        mover.learn()

        self._leg = self._odometer.travel(self._origin, mover.position)
        covered = self._leg if start is self._origin else self._odometer.travel(start, mover.position)
        if covered > _LONG_ROUND:
            # A kernel may go over the same ground again and again, so what counts is what it added.
            covered = min(max(self._leg - before, covered / 10), covered)
        self._pace[kernel] = max(covered, JUMP_FLOOR) / moves
        self._log.append((sum(mover.moves), self._leg))
        if self._leg >= self.target / 2:
            self._most_work = min(self._most_work, self._first_work + _PATIENCE * (mover.work - self._first_work))

    def moves_wanted(self, kernel: int) -> int:
        """At least a fraction of the moves so far, so that a slow approach takes few rounds."""
        estimate = max((self.target - self._leg) / self._pace[kernel], self.mover.moves[kernel] / 4)
        return max(math.ceil(min(estimate, (self._most_work - self.mover.work) / self.mover.move_work(kernel))), 1)

    def has_arrived(self) -> bool:
        return self._leg >= self.target and self._has_settled()

    def has_stalled(self) -> bool:
        if self.mover.work >= self._most_work:
            return self._has_settled()
        first, now = self._log[0][0], self._log[-1][0]
        halfway = [travel for moves, travel in self._log if moves <= (first + now) / 2][-1]
        return now - first >= _STALL_MOVES and self._leg < _STALL_GROWTH * halfway

    def _has_settled(self) -> bool:
        """Particles that began far from the posterior may not be there yet. They set out again from where they are."""
        if not self._odometer.drifted(self._origin, self.mover.position):
            return True
        self._earlier_legs += self._leg
        self.mover.refit()
        self._set_out()
        return False

    def fell_short(self) -> bool:
        if self._earlier_legs:
            return self._odometer.drifted(self._origin, self.mover.position)
        return self._leg < min(self.target, 2) / 4
