"""Test that a hand-written density is the density of the sampler beside it.

Kernels use a density only through ratios: between two previous states, two values of the parameters, or the model and
its proposal. For two such cases a and b and any bounded h, the bridge identity (Meng and Wong 1996) says that

    E_a[h f_b / (f_a + f_b)] = E_b[h f_a / (f_a + f_b)],

whatever measure the densities are given in. Both sides are bounded, so the test cannot be upset by heavy tails.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.model.binding import BoundModel
from torch_smc2.model.step import Step

_DRAWS = 512
# Of each case's worst z-score, and of the mean square over the cases. A right density stays below 4.5 and 1.5.
_MAX_Z, _MAX_MEAN_SQUARE = 6.5, 3.5


class _Law(NamedTuple):
    draw: Callable[[], Tensor]
    score: Callable[[Tensor], Tensor]


def why_mismatched(
    bind: Callable[[Tensor], BoundModel], values: Tensor, previous: Tensor | None, y: Tensor, step: Step
) -> str | None:
    """Compare the density of `initial` or `transition` with its draws, from torch's global generator.

    Args:
        bind: Gives the model at flat parameter values.
        values: `(C, num_values)`, the cases. Each is compared with its neighbour.
        previous: Their previous states, `(C, 1, *event)`, or `None` for `initial`.
        y: Their observations, for a proposal, with batch shape `(C, 1)` or `(1, 1)` like `step`.

    Returns:
        A clause that says how they disagree, or `None` if they do not.
    """
    method, batch, bound = "initial" if previous is None else "transition", (len(values), _DRAWS), bind(values)

    def law(bound: BoundModel, previous: Tensor | None) -> _Law:
        return _Law(lambda: bound.draw_state(previous, step, batch), lambda x: bound.state_density(x, previous, step))

    pairs = {"the parameters": (law(bound, previous), law(bind(values.roll(1, 0)), previous))}
    if previous is not None:
        # Two draws from one parent are what backward sampling chooses between.
        siblings = bound.draw_state(previous, step, (len(values), 2))
        pairs["the previous state"] = law(bound, siblings[:, :1]), law(bound, siblings[:, 1:])
    if bound.has_proposal(previous is None) and not bound.state.named:
        proposal = _Law(
            lambda: bound.draw_proposal(previous, y, step, batch),
            lambda x: bound.proposal_densities(x, previous, y, step)[1],
        )
        pairs["the proposal"] = law(bound, previous), proposal
    for varied, (first, second) in pairs.items():
        z = _z_scores(first, second, bound.signature.computed_columns(method) if bound.signature.draws[method] else [])
        if z.abs().max() > _MAX_Z or z.square().mean(0).max() > _MAX_MEAN_SQUARE + 12 / len(z):
            return (
                f"the density of `{method}` is not that of its draws, as a comparison across {varied} shows (it must "
                "cover every component of the state, copied ones too, and keep its normalising terms)"
            )
    return None


def _z_scores(first: _Law, second: _Law, computed: list[int]) -> Tensor:
    """`(C, features)`: the gap between the two sides of the identity, in standard errors."""
    x = torch.cat([first.draw(), second.draw()], 1)
    log_ratio = (second.score(x) - first.score(x)).double()
    flat = x.reshape(*x.shape[:2], -1).double()
    flat = flat[..., [column for column in range(flat.shape[-1]) if column not in computed]]
    centred = flat - flat.cpu().nanmedian(1, keepdim=True).values.to(flat.device)  # not deterministic on CUDA
    z = (centred / (2 * centred.abs().nanmean(1, keepdim=True))).tanh()
    features = torch.cat([torch.ones_like(z[..., :1]), z, 2 * z.square() - 0.5, (log_ratio[..., None] / 2).tanh()], -1)
    of_first, of_second = log_ratio[..., None].chunk(2, 1)
    ours, theirs = features.chunk(2, 1)
    gap = (of_first.sigmoid() * ours).nan_to_num(0.0) - ((-of_second).sigmoid() * theirs).nan_to_num(0.0)
    # The 1 stands for a rare large term that the sample may lack.
    return gap.sum(1) / ((gap - gap.mean(1, keepdim=True)).square().sum(1) + 1).sqrt()
