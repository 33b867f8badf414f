"""Judge when a stage's moves have gone far enough."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.tuning.moments import Moments

# Particles that have moved less than this much further in the second half of a stage are as mixed as they will get.
_PLATEAU, _LEAST_PLATEAU_ROUNDS = 1.15, 10
_DRIFT, _MOST_DRIFT_ROUNDS = 0.25, 64


class Coordinates(NamedTuple):
    """All ranks' particles: `shared` is `(P, d)` on the host, and `own` has `(features, P)` of all the units."""

    shared: Tensor
    own: Tensor

    def correlations(self, earlier: "Coordinates", moments: Moments) -> tuple[float, float]:
        """Measure what is left of `earlier` in the slowest shared direction, and in the units. Noise is taken off."""
        (count, dimension), of_shared, of_own = self.shared.shape, 0.0, 0.0
        if dimension:
            now, then = ((side.shared - side.shared.mean(0)) @ moments.whitener.T for side in (self, earlier))
            cross = (now.T @ then / count).nan_to_num(1.0, 1.0, 1.0)
            largest = min(float(torch.linalg.eigvalsh(cross + cross.T)[-1]) / 2, 1.0)
            of_shared = largest - (1 - largest**2) * (math.sqrt(dimension) - 1) * math.sqrt(2 / count)
        if len(self.own):
            now, then = (side.own - side.own.mean(1, True) for side in (self, earlier))
            each = ((now * then).sum(1) / (now.norm(dim=1) * then.norm(dim=1))).nan_to_num(0.0, 0.0, 0.0)
            worst = float(each.max())
            worst -= (1 - worst**2) * math.sqrt(2 * math.log(len(each)) / count)
            # One unit matters less than a shared parameter does.
            of_own = max(float(each.mean()), max(worst, 0.0) ** 2)
        return max(of_shared, 0.0), of_own

    def outline(self) -> Tensor:
        """The mean of each coordinate, and its mean absolute deviation."""
        every = torch.cat([self.shared.T.to(self.own), self.own])
        mean = every.mean(1, True)
        return torch.cat([mean, (every - mean).abs().mean(1, True)], 1)


class Mixing:
    """Follows a stage's particles from where they were resampled.

    Args:
        aim: The correlation with that at which to stop.
        least_rounds: How many rounds it takes to see that a collapsed population has stopped spreading.
    """

    def __init__(self, start: Coordinates, aim: float, least_rounds: int) -> None:
        self.start, self.latest, self.least_rounds = start, start, least_rounds
        self.aim, self._drift = max(aim, 2 / math.sqrt(len(start.shared))), _DRIFT + 5 / math.sqrt(len(start.shared))
        self._correlations, self._outlines = [(1.0, 1.0)], [start.outline()]

    def record(self, coordinates: Coordinates, moments: Moments) -> float:
        """Note the end of a round, and return its own travel."""
        of_round = coordinates.correlations(self.latest, moments)
        self._correlations.append(coordinates.correlations(self.start, moments) if self.rounds else of_round)
        self._outlines.append(coordinates.outline())
        self.latest = coordinates
        return travel(max(of_round))

    @property
    def rounds(self) -> int:
        return len(self._correlations) - 1

    @property
    def correlation(self) -> float:
        return max(self._correlations[-1])

    @property
    def is_done(self) -> bool:
        rounds = self.rounds
        for now, half in zip(self._correlations[-1], self._correlations[rounds // 2]):
            if now > self.aim and (rounds < _LEAST_PLATEAU_ROUNDS or 1 - now > _PLATEAU * (1 - half)):
                return False
        (mean, spread), (old_mean, old_spread) = self._outlines[-1].T, self._outlines[rounds // 2].T
        change = torch.maximum((mean - old_mean).abs(), (spread - old_spread).abs()) / spread
        drifts = rounds < _MOST_DRIFT_ROUNDS and bool((change > 1.25 * self._drift).any())
        return rounds >= self.least_rounds and not drifts


def travel(correlation: float) -> float:
    """Convert to the scale of `Adaptation.jump_target`, on which successive moves add up."""
    return -2 * math.log(min(max(correlation, 0.02), 0.999))
