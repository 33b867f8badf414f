"""What is known of a population when a move is set up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_smc2.student import StudentMixture
from torch_smc2.tuning.mixture import fit_mixture, single_component
from torch_smc2.tuning.moments import Moments, curvature


@dataclass(frozen=True)
class PopulationSummary:
    """Its costly parts are worked out when a kernel first asks.

    Attributes:
        position: The equally weighted positions of all particles.
        rows: Those among them that the move will act on.
        gradient: Gives the gradient of the target at each of all the particles.
    """

    moments: Moments
    position: Tensor
    rows: slice
    temperature: float
    gradient: Callable[[], Tensor]

    @cached_property
    def curvature(self) -> Tensor:
        return curvature(self.gradient(), self.moments)

    @cached_property
    def mixtures(self) -> tuple[tuple[int, StudentMixture], ...]:
        """For runs of `rows`, their number and an approximate posterior to draw from.

        Each half draws from a fit to the other half, since a fit that includes the particle narrows the posterior.
        """
        if len(self.position) < 2:
            return ((1, single_component(self.moments)),)
        middle, rows = len(self.position) // 2, self.rows
        in_first = min(max(middle, rows.start), rows.stop) - rows.start
        halves = (in_first, self.position[middle:]), (rows.stop - rows.start - in_first, self.position[:middle])
        return tuple((count, fit_mixture(others, self.moments.covariance)) for count, others in halves if count)
