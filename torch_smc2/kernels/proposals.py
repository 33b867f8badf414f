"""Proposals for the parameters, in float64 on the unconstrained scale."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.randomness import Key
from torch_smc2.tuning.student import StudentMixture


class Proposed(NamedTuple):
    position: Tensor
    log_correction: Tensor
    """Log q(old | new) - log q(new | old)."""
    independent: Tensor


@dataclass(frozen=True)
class Proposal:
    """A Gaussian random walk, or for a random share of the particles a draw that ignores where they are.

    Attributes:
        walk: A root of the random walk's covariance.
        whitener: Maps a jump to posterior standard deviations.
        independent: Pairs of a number of consecutive particles and the distribution that they draw from.
    """

    walk: Tensor
    whitener: Tensor
    independent_share: float = 0.0
    independent: tuple[tuple[int, StudentMixture], ...] = ()

    @one_thread()
    def draw(self, position: Tensor, key: Key) -> Proposed:
        walk_key, choice_key, draw_key = key.split(3)
        count, device = len(position), position.device
        walked = (position + walk_key.normal(*position.shape, device=device) @ self.walk.T).to(position.dtype)
        if not self.independent_share:
            zeros = torch.zeros(count, dtype=torch.float64, device=device)
            return Proposed(walked, zeros, zeros.bool())

        draws, corrections = [], []
        groups = position.split([size for size, _ in self.independent])
        for index, (old, (size, source)) in enumerate(zip(groups, self.independent)):
            draws.append(source.draw(size, draw_key.child(index)).to(position.dtype))
            both = source.log_density(torch.cat([old, draws[-1]]))
            corrections.append(both[:size] - both[size:])
        chosen = choice_key.uniform(count, device=device) < self.independent_share
        return Proposed(
            torch.where(chosen[:, None], torch.cat(draws), walked),
            torch.where(chosen, torch.cat(corrections), 0.0),
            chosen,
        )
