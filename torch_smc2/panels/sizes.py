"""Choose a panel's filter and its numbers of state particles, from the noise of the units' likelihoods.

A unit's own update feels the noise of that unit alone. An update of the shared parameters feels the sum over all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.engines.protocol import history_bytes
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.panels.units import Units
from torch_smc2.randomness import Key

PROBED_PARTICLES = 16
_REPEATS, _ATTEMPTS = 2, 3
_OWN_VARIANCE, _SHARED_VARIANCE, _DEAD_VARIANCE = 0.7, 1.5, 12.0
_MOST_PARTICLES, _HISTORY_BYTES = 16_384, 2**26
_FACTORS = (1.0, 1.5, 2.25, 3.5, 5.0, 8.0)


@dataclass(frozen=True)
class Sizes:
    """The state particles of each stack's filters.

    Attributes:
        own: For updates of the units' own parameters.
        shared: For those of the shared ones.
        noise_per_row: As in `PanelTuning`.
    """

    filter: str
    own: tuple[int, ...]
    shared: tuple[int, ...]
    noise_per_row: float = 0.0

    @classmethod
    def fixed(cls, filter: str, size: int, units: Units, noise_per_row: float = 0.0) -> "Sizes":
        sizes = (1 if filter in EXACT_FILTERS else size,) * len(units.engines)
        return cls(filter, sizes, sizes, noise_per_row)


def own_size(model: PreparedModel, filter: str, length: int, noise_per_row: float) -> int:
    """The size of the filter of one unit's rows."""
    return _clamp(model, filter, length, noise_per_row * length / _OWN_VARIANCE)


def measure(units: Units, filter: str, values: Tensor, noise_per_row: float, count: int, key: Key) -> Sizes:
    """Size `filter` for `count` particles by running it repeatedly at a few `values`, from an earlier estimate."""
    model, lengths = units.model, [len(engine.series) for engine in units.engines]
    depths = [engine.series.depth for engine in units.engines]
    own = [own_size(model, filter, length, noise_per_row) for length in lengths]
    for attempt_key in key.split(_ATTEMPTS):
        tried = own
        estimates = units.filter(filter, values.repeat(1, _REPEATS, 1), tried, attempt_key)[0].unflatten(
            1, (_REPEATS, -1)
        )
        variances = estimates.var(1).nan_to_num(_DEAD_VARIANCE).clamp(max=_DEAD_VARIANCE).mean(1).cpu()
        noise = [size * float(variances[place].mean()) for place, size in zip(units.places, tried)]
        own = [_clamp(model, filter, length, each / _OWN_VARIANCE) for length, each in zip(lengths, noise)]
        if _total(own, lengths, depths) < 2 * _total(tried, lengths, depths):
            break
    noise_per_row = _total(noise, depths) / _total(lengths, depths)
    if not _total(noise, depths):
        return Sizes(filter, tuple(own), tuple(own), noise_per_row)
    # The least work for a given total variance has sizes in proportion to the root of the noise per row.
    factor = _total([math.sqrt(each * length) for each, length in zip(noise, lengths)], depths) / _SHARED_VARIANCE
    least = [factor * math.sqrt(each / length) for each, length in zip(noise, lengths)]

    def scaled(factor: float) -> tuple[int, ...]:
        return tuple(max(_clamp(model, filter, rows, factor * n), size) for rows, n, size in zip(lengths, least, own))

    def cost(sizes: Sequence[int]) -> float:
        return units.host_cost(count) + units.cost(filter, count, sizes)

    def cost_of_a_draw(sizes: Sequence[int]) -> float:
        """The noise slows a chain by about this factor (Pitt, Silva, Giordani and Kohn 2012)."""
        variance = _total(noise, depths, [1 / size for size in sizes])
        return math.log(cost(sizes)) + variance / _SHARED_VARIANCE

    # Where much of the cost is fixed, as that of a guide is, more state particles pay.
    shared = min(map(scaled, _FACTORS), key=cost_of_a_draw)
    # Sizes that are the same for both spare two conditional filters a round.
    is_near = cost(shared) < 2.5 * cost(own)
    return Sizes(filter, shared if is_near else tuple(own), shared, noise_per_row)


def _clamp(model: PreparedModel, filter: str, length: int, size: float) -> int:
    if filter in EXACT_FILTERS:
        return 1
    most = min(_MOST_PARTICLES, _HISTORY_BYTES // history_bytes(model, 1, length))
    return max(min(math.ceil(size), most), 2 if filter == "guided" else 8)


def _total(*columns: Sequence[float]) -> float:
    return float(torch.tensor(columns, dtype=torch.float64, device="cpu").prod(0).sum())
