"""The end of a default fit: a long run of moves, pooled into one population whose moments are those of the whole run.

Each particle ends at a uniformly random one of the places where its own chain was looked at, so it is as exact a draw
as any of them. The places are chosen jointly, so that the population's means and variances match their averages over
the run: a balanced sample (Deville and Tillé 2004; Chopin and Ducrocq 2021).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels.protocol import Population
from torch_smc2.openmp import one_thread
from torch_smc2.randomness import Key

# The run costs as much as the fit before it, but no more than the larger of so many nominal nanoseconds and this share.
_LONG_RUN, _LEAST_SHARE = 4e9, 0.25
# Past this much travel the error that is left is that of balancing.
_MAX_TRAVEL, _MAX_LEVELS = 200.0, 6
# Chains are looked at no more often than this, in travel.
_LEAST_SPACING = 0.5
MAX_POOLED_BYTES = 2**29

_PARTICLES_FOR_A_FEATURE, _MAX_FEATURES = 8, 256
_ROUNDS, _FLIPS = 3, 2.5
_RIDGE = 1e-6


class PoolingPlan(NamedTuple):
    """Look at the chains `2 ** levels` times, after `spacing` moves each time."""

    levels: int
    spacing: int


def pooling_share(fit_cost: float) -> float:
    """Give the cost of the pooled run as a share of the fit before it."""
    return min(max(_LONG_RUN / fit_cost, _LEAST_SHARE), 1.0)


def plan_pooling(
    fit_cost: float, move_cost: float, sjd_per_move: float, moves_left: int, population_bytes: int
) -> PoolingPlan | None:
    """Plan a run whose cost is in proportion to the fit's; `None` if that would buy too few moves."""
    moves = min(pooling_share(fit_cost) * fit_cost / move_cost, _MAX_TRAVEL / sjd_per_move, moves_left)
    looks = min(moves, moves * sjd_per_move / _LEAST_SPACING)
    if looks < 2:
        return None
    levels = min(int(math.log2(looks)), _MAX_LEVELS, MAX_POOLED_BYTES // max(population_bytes, 1))
    return PoolingPlan(levels, min(round(moves / 2**levels), moves_left // 2**levels)) if levels else None


def pool(advance: Callable[[], Population], levels: int, engine: Engine, key: Key) -> Population:
    """Call `advance` `2 ** levels` times, and take each particle from one of its results. Holds `levels` at once."""
    if not levels:
        return advance()
    earlier, later = (pool(advance, levels - 1, engine, key.child(half)) for half in range(2))
    first, second = (engine.constrain(population.position)[0].double() for population in (earlier, later))
    return earlier.replace_where(balanced_choice(first, second, key.child(2)), later)


@one_thread()
def balanced_choice(first: Tensor, second: Tensor, key: Key) -> Tensor:
    """Choose one row of each pair, `True` for the second, so that the chosen have nearly the moments of all.

    Each row is chosen with probability exactly 1/2, since no step can tell a choice from its opposite.
    """
    count, room = len(first), min(len(first) // _PARTICLES_FOR_A_FEATURE, _MAX_FEATURES)
    first, second = first[:, :room], second[:, :room]
    means, sums = second - first, second + first
    squares = means * (sums - sums.nanmean(0))
    differences = torch.cat([means, squares], -1)[:, :room].nan_to_num(0.0, 0.0, 0.0)
    basis = _orthonormal(differences)

    signs, *uniforms = key.uniform(1 + _ROUNDS, count, device=first.device)
    signs = (signs < 0.5).double() * 2 - 1
    for uniform in uniforms:
        # On average these flips remove the whole imbalance, and they are too few to add much of their own.
        chance = (signs * (basis @ (signs @ basis))).clamp(max=0.5)
        signs = torch.where(uniform < chance, -signs, signs)

    # What they leave of the means' imbalance goes by the best single flip, again and again.
    rows = signs[:, None] * basis[:, : means.shape[1]]
    imbalance, lengths = rows.sum(0), rows.square().sum(-1)
    for _ in range(math.ceil(_FLIPS * math.sqrt(rows.shape[1]))):
        gain, best = torch.addmv(lengths, rows, imbalance, beta=-1).max(0, keepdim=True)
        change = 2 * (gain > 0).double()
        # No row is flipped twice, so `rows` stays right.
        imbalance = imbalance - change @ rows[best]
        signs[best] *= 1 - change
        lengths[best] = math.inf
    return signs > 0


def _orthonormal(columns: Tensor) -> Tensor:
    """Make an orthonormal basis whose first k columns span the first k of `columns`."""
    columns = columns / columns.norm(dim=0).clamp(min=1e-150)
    gram = columns.T @ columns
    gram.diagonal().add_(_RIDGE)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L.T, columns, upper=True, left=False)
