"""The Metropolis-adjusted Langevin algorithm (MALA) in torch operations, over any density with a gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Density, LangevinPlan, Moved
from torch_smc2.randomness import Key

# In standard deviations of the noise. A longer drift would overshoot, and strand a particle in a steep tail.
MAX_DRIFT = 4.0


def run_langevin(density: Callable[[Tensor], Density], position: Tensor, plan: LangevinPlan, key: Key) -> Moved:
    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        terms = density(point)
        return terms.total(plan.temperature), terms.gradient.double().nan_to_num(0.0, 0.0, 0.0)

    count, device = len(position), position.device
    log_target, gradient = evaluate(position)
    acceptance = torch.zeros(count, len(plan.scales), dtype=torch.float64, device=device)
    for update, update_key in enumerate(key.split(plan.steps * len(plan.scales))):
        block = update % len(plan.scales)
        noise_key, size_key, accept_key = update_key.split(3)
        scale = plan.scales[block].double()
        size = torch.exp(-plan.jitter * size_key.uniform(count, 1, device=device))
        noise = noise_key.normal(*position.shape, device=device)

        forward = noise + _drift(gradient, scale, size)
        proposed = (position + size * forward @ scale.T).to(position.dtype)
        new_log_target, new_gradient = evaluate(proposed)
        backward = forward + _drift(new_gradient, scale, size)
        log_ratio = new_log_target - log_target + (noise.square() - backward.square()).sum(-1) / 2
        accept_prob = accept_probability(log_ratio)

        accepted = accept_key.uniform(count, device=device) < accept_prob
        position = torch.where(accepted[:, None], proposed, position)
        gradient = torch.where(accepted[:, None], new_gradient, gradient)
        log_target = torch.where(accepted, new_log_target, log_target)
        acceptance[:, block] += accept_prob / plan.steps
    return Moved(position, acceptance)


def accept_probability(log_ratio: Tensor) -> Tensor:
    """Compute the chance of accepting. A path with no density at either position, as at a zero scale, stays."""
    return torch.where(log_ratio.isfinite(), log_ratio.clamp(max=0).exp(), 0.0)


def _drift(gradient: Tensor, scale: Tensor, size: Tensor) -> Tensor:
    return (size / 2 * (gradient @ scale)).clamp(-MAX_DRIFT, MAX_DRIFT)
