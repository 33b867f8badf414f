"""Random-walk updates of the parameters that hold the path's noise fixed and let the path follow, in torch operations.

Given a long path, the parameters of its transition can hardly move. Given its noise, they are held only by the data.
Alternating the two views (Yu and Meng, 2011) mixes well wherever either would.
"""

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, LangevinPlan, Moved
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.randomness import Key
from torch_smc2.weights import along_rows


def run_noncentred(
    engine: Engine, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key
) -> tuple[Moved, Tensor]:
    count, device = len(position), position.device
    values, log_prior = engine.constrain(position)
    bound = engine.model.bind(values)
    noise, log_volume = _follow(engine, bound, path, to_noise=True)
    log_target = log_prior + log_volume + _log_joint(engine, bound, path, plan.temperature)

    acceptance = torch.zeros(count, 1, dtype=torch.float64, device=device)
    for step_key in key.split(plan.steps):
        noise_key, size_key, accept_key = step_key.split(3)
        size = torch.exp(-plan.jitter * size_key.uniform(count, 1, device=device))
        jump = size * noise_key.normal(*position.shape, device=device) @ plan.scales[0].T
        proposed = (position + jump).to(position.dtype)
        values, log_prior = engine.constrain(proposed)
        bound = engine.model.bind(values)
        new_path, log_volume = _follow(engine, bound, noise, to_noise=False)
        new_log_target = log_prior + log_volume + _log_joint(engine, bound, new_path, plan.temperature)
        accept_prob = (new_log_target - log_target).clamp(max=0).exp().nan_to_num(0.0)
        accept_prob = torch.where(new_log_target.isfinite(), accept_prob, 0.0)

        accepted = accept_key.uniform(count, device=device) < accept_prob
        position = torch.where(accepted[:, None], proposed, position)
        path = torch.where(along_rows(accepted, path), new_path, path)
        log_target = torch.where(accepted, new_log_target, log_target)
        acceptance += accept_prob[:, None] / plan.steps
    return Moved(position, acceptance), path


def _follow(engine: Engine, bound: BoundModel, given: Tensor, to_noise: bool) -> tuple[Tensor, Tensor]:
    """A path's noise or the noise's path, and the log of the Jacobian from noise to path."""
    found, previous = [], None
    log_volume = torch.zeros(len(given), dtype=torch.float64, device=given.device)
    for t, entry in enumerate(given.split(1, 1)):
        location, scale = bound.loc_scale(previous, engine.series.at(t)[1], entry)
        found.append((entry - location) / scale if to_noise else location + scale * entry)
        previous = entry if to_noise else found[-1]
        log_volume += scale.log().flatten(1).sum(-1)
    return torch.cat(found, 1), log_volume


def _log_joint(engine: Engine, bound: BoundModel, path: Tensor, temperature: float) -> Tensor:
    arguments = bound, path, engine.series, engine.model.findings.batches_time
    return state_log_density(*arguments) + (temperature * observation_log_density(*arguments) if temperature else 0.0)
