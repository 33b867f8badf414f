"""Random-walk updates of the parameters that hold the path's noise fixed and let the path follow, in torch operations.

Given a long path, the parameters of its transition can hardly move. Given its noise, they are held only by the data.
Alternating the two views (Yu and Meng, 2011) mixes well wherever either would.
"""

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, LangevinPlan, Moved
from torch_smc2.engines.tensor.langevin import accept_probability
from torch_smc2.model.path_density import observation_log_density, replay_path
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key
from torch_smc2.weights import along_rows


def run_noncentred(
    engine: Engine, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key
) -> tuple[Moved, Tensor]:
    count, device = len(position), position.device
    log_target, noise = convert_path(engine, position, path, True, plan.temperature)

    acceptance = torch.zeros(count, 1, dtype=torch.float64, device=device)
    for step_key in key.split(plan.steps):
        noise_key, size_key, accept_key = step_key.split(3)
        size = torch.exp(-plan.jitter * size_key.uniform(count, 1, device=device))
        jump = size * noise_key.normal(*position.shape, device=device) @ plan.scales[0].double().T
        proposed = (position + jump).to(position.dtype)
        new_log_target, new_path = convert_path(engine, proposed, noise, False, plan.temperature)
        accept_prob = accept_probability(new_log_target - log_target)

        accepted = accept_key.uniform(count, device=device) < accept_prob
        position = torch.where(accepted[:, None], proposed, position)
        path = torch.where(along_rows(accepted, path), new_path, path)
        log_target = torch.where(accepted, new_log_target, log_target)
        acceptance += accept_prob[:, None] / plan.steps
    return Moved(position, acceptance), path


def convert_path(
    engine: Engine, position: Tensor, held: Tensor, to_noise: bool, temperature: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Do the work of `Engine.convert_path`."""
    values, log_prior = engine.constrain(position)
    bound, series = engine.model.bind(values), engine.series.for_filters(len(position))
    other, log_noise = replay_path(bound, held, series, to_noise=to_noise, from_noise=not to_noise)
    if not temperature:
        return log_prior + log_noise, other
    at_once = engine.model.spec.can(Capability.BATCHED_TIME)
    log_likelihood = observation_log_density(bound, held if to_noise else other, series, at_once)
    return log_prior + log_noise + temperature * log_likelihood, other
