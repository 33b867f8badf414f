"""A fixed model of an engine's running time. It reads no clock, so that a seed always makes the same choices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """Nominal nanoseconds. Only their ratios matter.

    Attributes:
        particle_step: Moving and weighting one state particle.
        backward_step: Weighting one state particle in backward sampling.
        filter_step: What one filter spends on a step whatever its size.
        batch_step: What a whole batch of filters spends on a step whatever its size, such as launching operations.
        density_step: One step of one path's density and gradient.
        density_call: What a batch spends on each evaluation of the density whatever its size.
    """

    particle_step: float
    backward_step: float
    filter_step: float
    batch_step: float
    density_step: float
    density_call: float

    def filter(self, filters: int, particles: int, steps: int, backward: bool = False) -> float:
        particle = self.particle_step + backward * self.backward_step
        overhead = (1 + backward) * (filters * self.filter_step + self.batch_step)
        return steps * (filters * particles * particle + overhead)

    def density(self, paths: int, steps: int, dimension: int) -> float:
        # The prior and the proposal's matrix products cost about as much as a few steps for each parameter.
        return self.density_call + paths * (steps + 3 * dimension) * self.density_step

    def noncentred(self, paths: int, steps: int, updates: int) -> float:
        """Each update goes through the steps in order, as do one pass before the first and one after the last."""
        return (updates + 2) * steps * (paths * self.density_step + self.batch_step)
