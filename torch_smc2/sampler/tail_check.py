"""Look beyond the particles for mass that a noisy filter hides from the fit and from its importance sample alike."""

import math

import torch
from torch import Tensor

from torch_smc2.errors import warn
from torch_smc2.kernels.protocol import Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.tuning import num_particles
from torch_smc2.weights import without_nan

_LEAST_PARTICLES = 100
# A tail's edge is the particles between these quantiles. Probes lie one and two standard deviations beyond it.
_EDGE = (0.02, 0.08)
_NOISE_PROBES, _MASS_PROBES = 4, 16
# PMMH hardly goes where its variance is above this.
_NOISY = 4.0
_TAILS_MEASURED = 2
_ENLARGEMENT, _LARGEST_SIZE = 16, 32_768
_MISSING_MASS = 0.03


def check_tails(target: Target, name: str, size: int, position: Tensor, ranks: Ranks, key: Key) -> None:
    """Warn if a parameter's tail ends where filters of `size` particles turn noisy, while its density goes on.

    Args:
        position: The equally weighted particles of all ranks.
    """
    if len(position) < max(_LEAST_PARTICLES, ranks.size) or not position.numel():
        return
    unit = torch.eye(position.shape[1], dtype=position.dtype, device=position.device) * position.std(0)
    steps = torch.cat([unit, -unit]).nan_to_num(0.0)

    far = torch.stack([_edge(position, step, _NOISE_PROBES) + 2 * step for step in steps])
    repeated = far.repeat_interleave(num_particles.REPEATS, 1)
    estimates = _log_target(target, name, size, repeated, ranks, key.child(0))
    # Where every filter dies, or the prior is zero, there may be nothing to find.
    noise = [num_particles.variance_of(tail) if tail.isfinite().any() else 0.0 for tail in estimates]

    larger = max(min(_ENLARGEMENT * size, _LARGEST_SIZE), size)
    for tail in sorted(range(len(steps)), key=lambda tail: -noise[tail])[:_TAILS_MEASURED]:
        if noise[tail] < _NOISY:
            return
        edge = _edge(position, steps[tail], _MASS_PROBES)
        probes = torch.stack([edge + distance * steps[tail] for distance in (0, 0, 1, 2)])
        log_target = _log_target(target, name, larger, probes, ranks, key.child(1 + tail))
        if _missing_mass(position, steps[tail], log_target) > _MISSING_MASS:
            if ranks.rank == 0:
                _warn(target, name, tail % len(unit), larger)
            return


def _edge(position: Tensor, step: Tensor, count: int) -> Tensor:
    """Pick `count` particles from the edge of the tail that `step` points into."""
    places = torch.linspace(*_EDGE, count, dtype=position.dtype, device=position.device) * len(position)
    return position[(position @ step).argsort(descending=True, stable=True)[places.long()]]


def _log_target(target: Target, name: str, size: int, probes: Tensor, ranks: Ranks, key: Key) -> Tensor:
    model, flat = target.engine.model, probes.flatten(0, 1)
    padded = flat.repeat(-(-ranks.size // len(flat)), 1)
    values, log_prior = target.engine.constrain(padded[ranks.rows(len(padded))].to(model.device, model.dtype))
    log_target = log_prior + target.filter(values, size, ranks.own(key), name).log_likelihood
    return without_nan(ranks.read(log_target, len(padded)))[: len(flat)].view(probes.shape[:2])


def _missing_mass(position: Tensor, step: Tensor, log_target: Tensor) -> float:
    """Integrate the density beyond the edge by the midpoint rule, and take off the particles that are there."""
    along = position @ step / step.square().sum()
    outer, middle, inner = torch.quantile(along, 1 - along.new_tensor([_EDGE[0], sum(_EDGE) / 2, _EDGE[1]])).tolist()
    # Copies of one particle can make the edge look far denser than any smooth density is.
    density = min((_EDGE[1] - _EDGE[0]) / max(outer - inner, 1e-9), 0.5)
    # Dividing by a noisy estimate inflates a ratio. The two at the edge say by how much, if their noise is log-normal.
    at_edge = log_target[:2].mean(0) + 0.75 * log_target[:2].var(0).mean()
    ratios = (log_target[2:] - at_edge).nan_to_num(-math.inf, -math.inf).exp()
    # One lucky filter is no evidence.
    beyond = density * float(ratios.sort().values[:, :-1].mean(1).sum())
    return beyond - float((along > middle + 0.5).double().mean())


def _warn(target: Target, name: str, coordinate: int, size: int) -> None:
    warn(
        f"A tail of `{target.engine.model.parameters.name_at(coordinate)}` is cut off by the noise of the {name} "
        "filter, and not by the data: larger filters find posterior mass beyond the particles, as they often do where "
        "the observation noise is small. Leave the kernels to the library, use more state particles, such as "
        f"PMMH({size}), or give that parameter a prior which rules the tail out."
    )
