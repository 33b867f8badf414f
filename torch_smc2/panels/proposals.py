"""Metropolis proposals for many blocks of parameters at once, each in coordinates that make it about standard normal.

A proposal is a random walk, or a Crank-Nicolson step (Cotter et al. 2013), whose longest is an independent draw. Sizes
follow the squared jump rather than an acceptance rate, which a noisy likelihood would hold down.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.randomness import Key

# Draws are sinh(_TAIL * z) / _TAIL for a normal z: much like it in the middle, but with heavy tails.
_TAIL = 0.3
# Each particle's step is scaled by exp(+-_JITTER), which shows whether longer or shorter ones would do better.
_JITTER, _GAIN = 0.7, 2.5
_SHARE_RANGE = (0.1, 0.9)
_LOG_SIZE_RANGE = (-12.0, 1.5)


def draw_heavy_tailed(key: Key, *shape: int, device: torch.device) -> Tensor:
    return torch.sinh(_TAIL * key.normal(*shape, device=device)) / _TAIL


def heavy_tailed_log_density(points: Tensor) -> Tensor:
    """The log-density of those draws, summed over the last axis."""
    scaled = _TAIL * points
    return -((scaled.asinh() / _TAIL).square() + scaled.square().log1p() + math.log(2 * math.pi)).sum(-1) / 2


class StepTuning(NamedTuple):
    """The proposals of B blocks of n coordinates, on the host.

    Attributes:
        log_sizes: `(B, 2)`, of the walk and of the Crank-Nicolson step.
        shape: `(B, n, n)`, a root of the walk's covariance, with determinant 1.
        walk_share: `(B,)`, the chance of a walk.
    """

    log_sizes: Tensor
    shape: Tensor
    walk_share: Tensor

    @classmethod
    def initial(cls, blocks: int, dimension: int) -> "StepTuning":
        eye = torch.eye(dimension, dtype=torch.float64, device="cpu")
        sizes = eye.new_tensor([math.log(1.5 / math.sqrt(max(dimension, 1))), _JITTER / 2])
        return cls(sizes.repeat(blocks, 1), eye.repeat(blocks, 1, 1), eye.new_full((blocks,), 0.25))

    def take(self, blocks: Sequence[int]) -> "StepTuning":
        return StepTuning(*(member[list(blocks)] for member in self))

    def put(self, blocks: Sequence[int], new: "StepTuning") -> "StepTuning":
        index = torch.tensor(blocks, dtype=torch.long, device="cpu")
        return StepTuning(*(member.index_copy(0, index, part) for member, part in zip(self, new)))


class Proposal:
    """One proposal from each of `points`, `(B, P, n)`.

    Attributes:
        step: What it adds to them.
        log_correction: `(B, P)`, the log-density of the way back less that of the way there.
    """

    def __init__(self, points: Tensor, tuning: StepTuning, key: Key) -> None:
        device, batch = points.device, points.shape[:2]
        log_sizes, shape, walk_share = (member.to(device) for member in tuning)
        choice, jitter = key.child(0).uniform(2, *batch, device=device)
        self.walks, self.jitter = choice < walk_share[:, None], _JITTER * (2 * jitter - 1)
        self.noise = key.child(1).normal(*points.shape, device=device)
        size = (torch.where(self.walks, log_sizes[:, :1], log_sizes[:, 1:]) + self.jitter).exp()[..., None]

        scaled, share = _TAIL * points, size.clamp(max=1)
        before = scaled.asinh()
        after = (1 - share.square()).sqrt() * before + _TAIL * share * self.noise
        renewed = after.sinh()
        correction = (after.square() - before.square()) / _TAIL**2 + (
            (1 + renewed.square()) / (1 + scaled.square())
        ).log()
        self.step = torch.where(self.walks[..., None], size * (self.noise @ shape.mT), renewed / _TAIL - points)
        self.log_correction = torch.where(self.walks, 0.0, correction.sum(-1) / 2)

    def statistics(self, accept_prob: Tensor) -> Tensor:
        """Sum over these particles what `adapted` needs, `(B, 8 + n * n)`."""
        jump = (accept_prob * self.step.square().sum(-1)).nan_to_num(0.0, 0.0)
        kinds, walked = torch.stack([self.walks, ~self.walks], 1).double(), accept_prob * self.walks
        by_kind = kinds @ torch.stack([torch.ones_like(jump), jump, jump * self.jitter], -1)
        spread = (walked[..., None] * self.noise).mT @ self.noise
        return torch.cat(
            [by_kind.mT.flatten(1), walked.sum(1, True), walked.square().sum(1, True), spread.flatten(1)], 1
        )


def adapted(tuning: StepTuning, statistics: Tensor) -> StepTuning:
    """Learn from the statistics of all ranks' proposals."""
    dimension = tuning.shape.shape[-1]
    tries, jump, leaning, walked, spread = statistics.split([2, 2, 2, 2, dimension**2], 1)
    change = torch.where(jump > 0, _GAIN * leaning / jump, -2.0) * tries / (tries + 10)
    # Past the length of an independent draw, all Crank-Nicolson steps are alike.
    log_sizes = torch.minimum((tuning.log_sizes + change).clamp(*_LOG_SIZE_RANGE), tries.new_tensor([9, _JITTER / 2]))
    gains = (jump / tries.clamp(min=1)).square()
    share = (gains[:, 0] / gains.sum(1)).nan_to_num(0.5).clamp(*_SHARE_RANGE)

    # Accepted steps are short where the target is narrow. Once they are round, the shape is right.
    eye, spread = torch.eye(dimension, dtype=torch.float64, device="cpu"), spread.unflatten(1, (dimension, dimension))
    effective = (walked[:, 0].square() / walked[:, 1]).nan_to_num(0.0, 0.0)[:, None, None]
    trust = effective / (effective + 10 * dimension)
    spread = (spread / spread.diagonal(0, 1, 2).mean(1)[:, None, None]).nan_to_num(0.0, 0.0, 0.0)
    root = torch.linalg.cholesky(trust * spread + (1 - trust) * eye)
    root = root / root.diagonal(0, 1, 2).log().mean(1).exp()[:, None, None]
    return StepTuning(log_sizes, tuning.shape @ root, (share + tuning.walk_share) / 2)
