"""Random-walk updates of the parameters that hold the path's noise fixed and let the path follow, in torch operations.

Given a long path, the parameters of its transition can hardly move. Given its noise, they are held only by the data.
Alternating the two views (Yu and Meng, 2011) mixes well wherever either would.
"""

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, LangevinPlan, Moved
from torch_smc2.engines.tensor.langevin import accept_probability
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.path_density import observation_log_density, replay_path
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key
from torch_smc2.weights import along_rows


def run_noncentred(
    engine: Engine, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key
) -> tuple[Moved, Tensor]:
    count, device = len(position), position.device
    values, log_prior = engine.constrain(position)
    bound = engine.model.bind(values)
    noise, log_noise = replay_path(bound, path, engine.series, to_noise=True)
    log_target = log_prior + log_noise + _log_likelihood(engine, bound, path, plan.temperature)

    acceptance = torch.zeros(count, 1, dtype=torch.float64, device=device)
    for step_key in key.split(plan.steps):
        noise_key, size_key, accept_key = step_key.split(3)
        size = torch.exp(-plan.jitter * size_key.uniform(count, 1, device=device))
        jump = size * noise_key.normal(*position.shape, device=device) @ plan.scales[0].T
        proposed = (position + jump).to(position.dtype)
        values, log_prior = engine.constrain(proposed)
        bound = engine.model.bind(values)
        new_path, log_noise = replay_path(bound, noise, engine.series, from_noise=True)
        new_log_target = log_prior + log_noise + _log_likelihood(engine, bound, new_path, plan.temperature)
        accept_prob = accept_probability(new_log_target - log_target)

        accepted = accept_key.uniform(count, device=device) < accept_prob
        position = torch.where(accepted[:, None], proposed, position)
        path = torch.where(along_rows(accepted, path), new_path, path)
        log_target = torch.where(accepted, new_log_target, log_target)
        acceptance += accept_prob[:, None] / plan.steps
    return Moved(position, acceptance), path


def _log_likelihood(engine: Engine, bound: BoundModel, path: Tensor, temperature: float) -> Tensor | float:
    at_once = engine.model.spec.can(Capability.BATCHED_TIME)
    return temperature * observation_log_density(bound, path, engine.series, at_once) if temperature else 0.0
