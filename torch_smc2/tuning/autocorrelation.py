"""How far a population has moved from where it was."""

import math

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.tuning.moments import Moments

JUMP_FLOOR = 0.001
_SQUEEZE, _LEAST_SPREAD = 2.0, 0.1


class Autocorrelation:
    """Measures along each parameter and each whitened axis, and reports the one that has moved least.

    The tails are squeezed in first. Otherwise a few particles far out, such as those with a scale near zero, would
    decide how long all the others move.
    """

    @one_thread()
    def __init__(self, moments: Moments, position: Tensor) -> None:
        axes = torch.cat([moments.whitener, torch.diag(moments.covariance.diagonal().rsqrt())]).T
        self.centre = position.median(0).values
        # After a collapse the particles have no spread of their own, and that of the geometry stands in.
        spread = ((position - self.centre) @ axes).abs().mean(0).clamp(min=_LEAST_SPREAD)
        self.axes = axes / (_SQUEEZE * spread)

    @one_thread()
    def travel(self, start: Tensor, end: Tensor) -> float:
        """-2 log of the correlation between start and end.

        For short moves this is the mean squared jump in standard deviations. Unlike that, it goes on adding up from
        move to move, until the correlation is lost in its own noise.
        """
        if not len(self.centre):
            return -2 * math.log(noise_floor(len(start)))
        before, after = (points - points.mean(0) for points in map(self._project, (start, end)))
        spread = (before.square().mean(0) * after.square().mean(0)).sqrt()
        correlation = torch.where(spread > 0, (before * after).mean(0) / spread, (after == 0).all(0).double())
        return -2 * math.log(min(max(float(correlation.max()), noise_floor(len(start))), 1.0))

    @one_thread()
    def drifted(self, start: Tensor, end: Tensor) -> bool:
        """Whether the population as a whole has shifted or widened, as it does while it recovers from a collapse."""
        before, after = ((position - self.centre) @ self.axes for position in (start, end))
        allowed = 0.25 + 3 / math.sqrt(len(start))
        old, new = ((points - points.mean(0)).abs().mean(0) * math.sqrt(math.pi / 2) for points in (before, after))
        shifted = (after.mean(0) - before.mean(0)).abs() > allowed * new
        return bool((shifted | (new > (1 + allowed) * old)).any())

    def _project(self, position: Tensor) -> Tensor:
        return ((position - self.centre) @ self.axes).tanh()


def noise_floor(count: int) -> float:
    """Correlations below this cannot be told from zero with `count` particles."""
    return min(1 / math.sqrt(count), 0.3)


@one_thread()
def squared_jumps(start: Tensor, end: Tensor, moments: Moments) -> Tensor:
    """The paper's measure: the mean squared jump along each whitened axis."""
    return ((end - start) @ moments.symmetric_whitener()).square().mean(0)
