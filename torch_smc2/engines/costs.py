"""A fixed model of an engine's running time. It reads no clock, so that a seed always makes the same choices."""

from dataclasses import dataclass

import torch

# How much longer one core takes in float64: half the lanes, and longer polynomials.
CPU_FLOAT64_FACTOR = 3
# One multiprocessor of a GPU over one core, in float32.
_MULTIPROCESSOR_SPEEDUP = 0.9
# In nanoseconds on any GPU: the latency of a filter's step and of a call of the density.
_GPU_STEP, _GPU_DENSITY_CALL = 1e3, 5e3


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


@dataclass(frozen=True)
class GpuRates:
    """Estimates a GPU's speed from what its driver says of it. None of this is measured.

    Attributes:
        multiprocessors: How many it has.
        float64_ratio: Its rate in float32 over its rate in float64: 2 in a data centre, 32 or 64 on a consumer's card.
    """

    multiprocessors: int
    float64_ratio: int

    def speedup(self, dtype: torch.dtype) -> float:
        """Its throughput over that of one core in the same dtype."""
        speedup = self.multiprocessors * _MULTIPROCESSOR_SPEEDUP
        # As on a CPU, float64 also takes more instructions.
        return speedup if dtype is torch.float32 else speedup * CPU_FLOAT64_FACTOR / (1 + self.float64_ratio)

    def costs(self, cpu: Costs, dtype: torch.dtype) -> Costs:
        """Convert the costs of compiled code on one core into those on this GPU."""
        speedup = self.speedup(dtype)
        return Costs(
            particle_step=cpu.particle_step / speedup,
            backward_step=cpu.backward_step / speedup,
            filter_step=cpu.filter_step / speedup,
            batch_step=_GPU_STEP,
            density_step=cpu.density_step / speedup,
            density_call=_GPU_DENSITY_CALL,
        )
