"""The fused engine's cost model, from the instructions that the compiler counts in a model's functions."""

from collections.abc import Mapping

import torch

from torch_smc2.engines.costs import CPU_FLOAT64_FACTOR, Costs
from torch_smc2.engines.fused.devices import speedup_on
from torch_smc2.model.spec import ModelSpec

# Nominal nanoseconds for each filter, of one vector instruction in float32.
_INSTRUCTION = 0.01
# Instructions that the templates add to the model's own.
_WEIGHTING, _RESAMPLING, _BACKWARD, _STEP, _TERM = 30, 50, 35, 250, 50


def instruction_cost(dtype: torch.dtype, device: torch.device | None = None) -> float:
    """Give the nominal nanoseconds of one vector instruction for one filter, by default on a CPU."""
    on_one_core = _INSTRUCTION * (1 if dtype is torch.float32 else CPU_FLOAT64_FACTOR)
    return on_one_core if device is None else on_one_core / speedup_on(device, dtype)


def cpu_costs(instructions: Mapping[str, float], spec: ModelSpec, substeps: float, dtype: torch.dtype) -> Costs:
    def total(*names: str) -> float:
        return sum(instructions.get(name, 0.0) for name in names)

    unit = instruction_cost(dtype)
    moving = total("Propose", "Correct") or max(substeps, 1) * total("DrawTransition")
    replaying = (spec.memory or 0) * total("Replay", "Observe") if total("Replay") else total("TransitionDensity")
    terms = ("TransitionTerm", "ObservationTerm")
    return Costs(
        particle_step=unit * (moving + total("Observe") + _WEIGHTING + _RESAMPLING * spec.state.size),
        backward_step=unit * (replaying + _BACKWARD),
        filter_step=unit * (total("DrawTransition.at", "Observe.at") + _STEP),
        batch_step=0.0,
        density_step=unit * (total(*terms, *(f"{term}.at" for term in terms)) + _TERM),
        density_call=0.0,
    )
