"""Find out roughly where new units' own parameters lie, before they are taken in.

This is adaptive importance sampling for all those units at once, each tempered as far as its weights need.
"""

import torch
from torch import Tensor

from torch_smc2.panels.conditional import Conditional, Given, draw_from_prior
from torch_smc2.panels.sizes import own_size
from torch_smc2.panels.state import PanelTuning
from torch_smc2.panels.units import Units
from torch_smc2.randomness import Key
from torch_smc2.tuning.moments import Moments
from torch_smc2.weights import without_nan

_ROUNDS, _KEPT_SHARE = 10, 0.2
_POWERS = (*(2 ** (-step / 2) for step in range(31)), 0.0)


def pilot_size(own_dimension: int) -> int:
    return max(192, 48 * own_dimension)


def fit_proposals(units: Units, given: Given, shared: Moments, tuning: PanelTuning, key: Key) -> Conditional:
    """Approximate each unit's own parameters given the shared ones, of which `given` has equally weighted draws."""
    hierarchy, fitted = units.model.hierarchy, Conditional.prior(len(units), given, shared)
    if not hierarchy.own_dimension:
        return fitted
    sizes = [own_size(units.model, tuning.filter, len(engine.series), tuning.noise_per_row) for engine in units.engines]
    reached = given.log_prior.new_zeros(len(units))
    for attempt, round_key in enumerate(key.split(_ROUNDS)):
        draw_key, filter_key = round_key.split(2)
        own = fitted.draw(given, draw_key) if attempt else draw_from_prior(hierarchy, given, len(units), draw_key)
        values, log_prior = units.constrain(given, own)
        log_ratio = log_prior - fitted.log_density(given, own) if attempt else log_prior.clamp(0, 0)
        power, weights = _tempered(log_ratio, units.filter(tuning.filter, values, sizes, filter_key)[0])
        effective = weights.square().sum(1).reciprocal()
        improved = (power >= reached).logical_and(effective.isfinite()).nonzero()[:, 0]
        new = Conditional.fit(given, own, shared, weights, effective[:, None, None])
        fitted = fitted.put(improved, new.take(improved))
        # A unit also stops short of 1 where it says much about the shared parameters, and no proposal mends that.
        if attempt and not (power > 1.5 * reached).logical_and(power < 1).any():
            break
        reached = torch.maximum(reached, power)
    return fitted.widened(1.05)


def _tempered(log_ratio: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """Find each unit's highest power of the likelihood that keeps enough weight spread, and the weights under it."""
    powers = log_ratio.new_tensor(_POWERS)
    weights = without_nan(log_ratio + powers[:, None, None] * log_likelihood).float().softmax(-1).nan_to_num(0.0)
    effective = weights.square().sum(-1).reciprocal().nan_to_num(0.0, 0.0)
    enough = effective >= (0.5 * effective.amax(0)).clamp(max=_KEPT_SHARE * log_ratio.shape[1])
    chosen = enough.byte().argmax(0)
    return powers[chosen], weights[chosen, torch.arange(len(chosen), device=chosen.device)].double()
