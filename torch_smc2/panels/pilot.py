"""Find out roughly where new units' own parameters lie, before they are taken in.

This is adaptive importance sampling for all those units at once. Draws come in small groups that have the same shared
parameters, and are weighed within their group. So the weights stay spread, also for a unit that is an outlier.
"""

import torch

from torch_smc2.panels.conditional import Conditional, Given, draw_from_prior
from torch_smc2.panels.sizes import own_size
from torch_smc2.panels.state import PanelTuning
from torch_smc2.panels.units import Units
from torch_smc2.randomness import Key
from torch_smc2.tuning.moments import Moments
from torch_smc2.weights import without_nan

_GROUP, _MOST_ROUNDS = 6, 16
# Draws are wider than the fit, which would otherwise shrink before it has reached a distant unit.
_WIDENING = 1.25
# A fit has settled once a round shifts it by fewer standard deviations than this, and rescales it by less.
_SETTLED_SHIFT, _SETTLED_FACTOR = 0.6, 1.5


def pilot_size(shared_dimension: int, own_dimension: int) -> int:
    """How many draws of the shared parameters a pilot needs."""
    return max(32, 4 * shared_dimension, 12 * own_dimension)


def fit_proposals(units: Units, few: Given, shared: Moments, tuning: PanelTuning, key: Key) -> Conditional:
    """Approximate each unit's own parameters given the shared ones, of which `few` has equally weighted draws."""
    hierarchy, fitted = units.model.hierarchy, Conditional.prior(len(units), few, shared)
    if not hierarchy.own_dimension:
        return fitted
    given = few.take(torch.arange(len(few.position), device=few.position.device).repeat_interleave(_GROUP))
    sizes = [own_size(units.model, tuning.filter, len(engine.series), tuning.noise_per_row) for engine in units.engines]
    for attempt, round_key in enumerate(key.split(_MOST_ROUNDS)):
        (draw_key, filter_key), wide = round_key.split(2), fitted.widened(_WIDENING)
        own = wide.draw(given, draw_key) if attempt else draw_from_prior(hierarchy, given, len(units), draw_key)
        values, log_prior = units.constrain(given, own)
        log_ratio = log_prior - wide.log_density(given, own) if attempt else 0.0
        log_weights = without_nan(log_ratio + units.filter(tuning.filter, values, sizes, filter_key)[0])
        weights = log_weights.unflatten(1, (-1, _GROUP)).softmax(2).nan_to_num(0.0).flatten(1)
        weights = weights / weights.sum(1, keepdim=True)
        effective = weights.square().sum(1).reciprocal()
        alive = (effective > 1).nonzero()[:, 0]
        new = Conditional.fit(given, own, shared, weights, effective[:, None, None])
        before, fitted = fitted, fitted.put(alive, new.take(alive))
        if attempt and _has_settled(before, fitted, few):
            break
    return fitted.widened(1.05)


def _has_settled(before: Conditional, after: Conditional, given: Given) -> bool:
    (old_mean, old_scale), (mean, scale) = before.moments(given), after.moments(given)
    # Medians along an axis are taken on the host, since CUDA has no deterministic one.
    shift = after.whiten((mean - old_mean) / scale).cpu().nanmedian(1).values.abs()
    factor = (old_scale / scale).cpu().nanmedian(1).values * (before.root / after.root).diagonal(0, 1, 2).cpu()
    return not bool(((shift > _SETTLED_SHIFT) | (factor > _SETTLED_FACTOR) | (factor < 1 / _SETTLED_FACTOR)).any())
