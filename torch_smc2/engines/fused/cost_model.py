"""The fused engine's cost model, from the instructions that the compiler counts in a model's functions."""

from collections.abc import Mapping

import torch

from torch_smc2.engines.costs import Costs
from torch_smc2.model.spec import ModelSpec

# Nominal nanoseconds for each filter, of one vector instruction in float32.
_INSTRUCTION = 0.01
# Instructions that the templates add to the model's own.
_WEIGHTING, _RESAMPLING, _COMPONENT, _BACKWARD, _STEP, _TERM = 30, 40, 10, 35, 250, 50

# A GPU's throughput over one core's, and the latency of the steps of a filter, which follow each other.
_CUDA_SPEEDUP, _CUDA_STEP, _CUDA_DENSITY_CALL = 100, 1e3, 5e3


def instruction_cost(dtype: torch.dtype, device: torch.device | None = None) -> float:
    """Give the nominal nanoseconds of one vector instruction for one filter, by default on a CPU."""
    return (
        _INSTRUCTION * (1 if dtype is torch.float32 else 3) / (_CUDA_SPEEDUP if device and device.type == "cuda" else 1)
    )


def cpu_costs(instructions: Mapping[str, float], spec: ModelSpec, substeps: float, dtype: torch.dtype) -> Costs:
    def total(*names: str) -> float:
        return sum(instructions.get(name, 0.0) for name in names)

    unit = instruction_cost(dtype)
    moving = total("Propose", "Correct") or max(substeps, 1) * total("DrawTransition")
    replaying = (spec.memory or 0) * total("Replay", "Observe") if total("Replay") else total("TransitionDensity")
    terms = ("TransitionTerm", "ObservationTerm")
    return Costs(
        particle_step=unit * (moving + total("Observe") + _WEIGHTING + _RESAMPLING + _COMPONENT * spec.state.size),
        backward_step=unit * (replaying + _BACKWARD),
        filter_step=unit * (total("DrawTransition.at", "Observe.at") + _STEP),
        batch_step=0.0,
        density_step=unit * (total(*terms, *(f"{term}.at" for term in terms)) + _TERM),
        density_call=0.0,
    )


def cuda_costs(cpu: Costs) -> Costs:
    """These are estimates from instruction counts, not measurements."""
    return Costs(
        particle_step=cpu.particle_step / _CUDA_SPEEDUP,
        backward_step=cpu.backward_step / _CUDA_SPEEDUP,
        filter_step=cpu.filter_step / _CUDA_SPEEDUP,
        batch_step=_CUDA_STEP,
        density_step=cpu.density_step / _CUDA_SPEEDUP,
        density_call=_CUDA_DENSITY_CALL,
    )
