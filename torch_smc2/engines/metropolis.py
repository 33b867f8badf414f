"""The two ends of a Metropolis-Hastings move on the parameters, in torch operations: proposing, and accepting."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_smc2.openmp import one_thread
from torch_smc2.randomness import Key
from torch_smc2.student import StudentMixture
from torch_smc2.weights import along_rows


class Proposed(NamedTuple):
    """A proposal for each particle. All but the position are `(P,)` in float64.

    Attributes:
        log_correction: Log q(old | new) - log q(new | old).
        log_uniform: The proposal is accepted if its log acceptance ratio is above this.
        walked: 1 for a step of the random walk, and 0 for an independent draw.
        squared_step: The squared distance from the old position, in posterior standard deviations.
    """

    position: Tensor
    log_correction: Tensor
    log_uniform: Tensor
    walked: Tensor
    squared_step: Tensor


class Scored(NamedTuple):
    """Particles with their log-prior and log-likelihood in float64, and a path or a carry as their `state`.

    In a Hamiltonian move they also have the `gradient` of the log-target, in the position's dtype.
    """

    position: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    state: Tensor
    gradient: Tensor | None = None


class MoveStatistics(NamedTuple):
    """The columns that `accept` reports. A jump is squared, and counts by its chance of being accepted."""

    acceptance: float
    walks: float
    walk_acceptance: float
    walk_jump: float
    jump: float


@dataclass(frozen=True)
class Proposal:
    """A Gaussian random walk, or for a random share of the particles a draw that ignores where they are.

    It acts on the unconstrained scale. Its tensors are in float64, on any device.

    Attributes:
        walk: A root of the random walk's covariance.
        whitener: Maps a jump to posterior standard deviations.
        independent: One or two pairs of a number of consecutive particles and the distribution that they draw from.
        uploads: Where an engine keeps its copy of the tensors, so that a run of moves makes it once.
    """

    walk: Tensor
    whitener: Tensor
    independent_share: float = 0.0
    independent: tuple[tuple[int, StudentMixture], ...] = ()
    uploads: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)


@dataclass(frozen=True)
class Trajectory:
    """The leapfrog steps of a Hamiltonian proposal.

    Attributes:
        scale: The step size times a root of the inverse mass matrix, on the device in the fit's dtype.
        jitter: Each particle's step is shortened by up to exp(-jitter), so that narrow parts of the target still move.
    """

    scale: Tensor
    steps: int
    jitter: float


@one_thread()
def propose(position: Tensor, proposal: Proposal, key: Key) -> Proposed:
    """Propose a new position for each particle."""
    walk_key, choice_key, draw_key = key.split(3)
    count, device = len(position), position.device
    if device not in proposal.uploads:
        sources = [source.to(device) for _, source in proposal.independent]
        proposal.uploads[device] = proposal.walk.to(device), proposal.whitener.to(device), sources
    walk, whitener, sources = proposal.uploads[device]

    uniform, choice = choice_key.uniform(2, count, device=device)
    walked = choice >= proposal.independent_share
    new = (position + walk_key.normal(*position.shape, device=device) @ walk.T).to(position.dtype)
    log_correction = torch.zeros_like(uniform)
    if proposal.independent_share:
        draws, corrections = [], []
        for index, (old, source) in enumerate(zip(position.split([size for size, _ in proposal.independent]), sources)):
            draws.append(source.draw(len(old), draw_key.child(index)).to(position.dtype))
            both = source.log_density(torch.cat([old, draws[-1]]))
            corrections.append(both[: len(old)] - both[len(old) :])
        new = torch.where(walked[:, None], new, torch.cat(draws))
        log_correction = torch.where(walked, 0.0, torch.cat(corrections))
    squared_step = ((new - position).double() @ whitener.T).square().sum(-1)
    return Proposed(new, log_correction, uniform.log(), walked.double(), squared_step)


@one_thread()
def leapfrog(
    position: Tensor, momentum: Tensor | None, gradient: Tensor, trajectory: Trajectory, last: bool, key: Key
) -> tuple[Proposed, Tensor]:
    """Push the momentum by the gradient at `position` and, unless this is the `last` point, step on to the next.

    The first call of a trajectory has no momentum. All have one key, from which each draws the same first momentum and
    step size. Any finite stand-in for a gradient keeps the move exact.
    """
    momentum_key, size_key = key.split(2)
    scale, start = trajectory.scale.double(), momentum_key.normal(*position.shape, device=position.device)
    shortening, uniform = size_key.uniform(2, len(position), device=position.device)
    size = torch.exp(-trajectory.jitter * shortening)[:, None]
    push = size * (gradient.double().nan_to_num(0.0, 0.0, 0.0) @ scale)
    momentum = start + push / 2 if momentum is None else momentum + (push / 2 if last else push)
    if not last:
        position = (position + size * (momentum @ scale.T)).to(position.dtype)
    log_correction = ((start.square() - momentum.square()).sum(-1) / 2).nan_to_num(-torch.inf)
    zeros = torch.zeros_like(uniform)
    return Proposed(position, log_correction, uniform.log(), zeros, zeros), momentum


def accept(current: Scored, candidate: Scored, proposed: Proposed, power: float) -> tuple[Scored, Tensor]:
    """Keep each candidate or its current particle. Also returns a row of `MoveStatistics` for each.

    A possible candidate always replaces an impossible particle.
    """
    old, new = (side.log_prior + power * side.log_likelihood for side in (current, candidate))
    log_ratio = (new - old + proposed.log_correction).clamp(max=0).nan_to_num(0.0, neginf=-torch.inf)
    log_ratio = torch.where(new.isfinite(), log_ratio, -torch.inf)
    accepted, chance = proposed.log_uniform < log_ratio, log_ratio.exp()
    jump, walked = (chance * proposed.squared_step).nan_to_num(0.0, 0.0), proposed.walked
    pairs: Any = zip(candidate, current)
    kept: Any = (a if a is None else torch.where(along_rows(accepted, a), a, b) for a, b in pairs)
    return Scored(*kept), torch.stack([chance, walked, walked * chance, walked * jump, jump], -1)
