"""The compiled ends of a Metropolis-Hastings move, `include/move.h`. One build serves every model."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.fused.arguments import AcceptArguments, LeapfrogArguments, ProposeArguments
from torch_smc2.engines.fused.backend import Job
from torch_smc2.engines.fused.launching import Launcher
from torch_smc2.engines.fused.programs import Program
from torch_smc2.engines.metropolis import MoveStatistics, Proposal, Proposed, Scored, Trajectory
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.student import StudentMixture

# Nominal nanoseconds for each particle: of each entry point, and of each entry of the proposal's table.
_PARTICLE_COST, _ENTRY_COST = 20.0, 0.1


def move_program(model: PreparedModel, partial_gaps: bool) -> Program:
    return Program("move.h", "", torch.empty(0, device=model.device), {})


def propose(launcher: Launcher, position: Tensor, proposal: Proposal, key: Key) -> Proposed:
    (count, dimension), place = position.shape, (position.device, position.dtype)
    if place not in proposal.uploads:
        parts = [proposal.walk, proposal.whitener, *(_packed(source) for _, source in proposal.independent)]
        proposal.uploads[place] = torch.cat([part.flatten() for part in parts]).to(*place)
    table = proposal.uploads[place]
    sizes = [(rows, len(source.shares)) for rows, source in proposal.independent] + [(0, 0)] * 2
    arguments = ProposeArguments(
        dimension=dimension,
        first_rows=sizes[0][0],
        first_components=sizes[0][1],
        second_components=sizes[1][1],
        independent_share=proposal.independent_share,
    )
    proposed, outputs = _empty_proposals(launcher, position)
    job = Job("smc_propose", arguments, count, 1, count * (_PARTICLE_COST + _ENTRY_COST * len(table)))
    launcher.run(move_program, job, key, 4 * dimension, {"position": position, "proposal": table}, outputs)
    return proposed


def leapfrog(
    launcher: Launcher,
    position: Tensor,
    momentum: Tensor | None,
    gradient: Tensor,
    trajectory: Trajectory,
    last: bool,
    key: Key,
) -> tuple[Proposed, Tensor]:
    (count, dimension), pushed = position.shape, launcher.empty(*position.shape)
    proposed, outputs = _empty_proposals(launcher, position)
    arguments = LeapfrogArguments(dimension=dimension, last=last, jitter=trajectory.jitter)
    job = Job("smc_leapfrog", arguments, count, 1, count * (_PARTICLE_COST + _ENTRY_COST * 2 * dimension**2))
    inputs = {"position": position, "momentum": momentum, "gradient": gradient, "scale": trajectory.scale}
    launcher.run(move_program, job, key, 2 * dimension, inputs, {**outputs, "pushed": pushed})
    return proposed, pushed


def accept(
    launcher: Launcher, current: Scored, candidate: Scored, proposed: Proposed, power: float
) -> tuple[Scored, Tensor]:
    count = len(current.position)
    candidate, current = _like(candidate, candidate), _like(current, candidate)
    position_bytes, state_bytes = (
        math.prod(rows.shape[1:]) * rows.element_size() for rows in (candidate.position, candidate.state)
    )
    statistics = launcher.empty(count, len(MoveStatistics._fields), dtype=torch.float64)
    tensors = {
        **proposed._asdict(),
        **candidate._asdict(),
        **{f"current_{name}": rows for name, rows in current._asdict().items()},
        "statistics": statistics,
    }
    arguments = AcceptArguments(position_bytes=position_bytes, state_bytes=state_bytes, power=power)
    job = Job("smc_accept", arguments, count, state_bytes // 4, count * (_PARTICLE_COST + _ENTRY_COST * state_bytes))
    launcher.run(move_program, job, Key(0), 0, {}, tensors)
    return candidate, statistics


def _empty_proposals(launcher: Launcher, position: Tensor) -> tuple[Proposed, dict[str, Tensor]]:
    """Allocate proposals. Also names their tensors as the entry points do."""
    proposed = Proposed(launcher.empty(*position.shape), *launcher.empty(4, len(position), dtype=torch.float64))
    return proposed, dict(zip(("moved", *Proposed._fields[1:]), proposed))


def _like(scored: Scored, pattern: Scored) -> Scored:
    """Make `scored` contiguous, in the dtypes of `pattern`, since rows are copied as bytes."""
    pairs: Any = [(rows, like) for rows, like in zip(scored, pattern) if like is not None]
    assert all(rows.shape == like.shape for rows, like in pairs)
    return Scored(*(rows.to(like.dtype).contiguous() for rows, like in pairs))


def _packed(mixture: StudentMixture) -> Tensor:
    """Lay out a row for each component, as `Component` reads it."""
    shares_before = torch.cat([mixture.shares.new_zeros(1), mixture.shares.cumsum(0)[:-1]])
    scalars = torch.stack([shares_before, mixture.log_heights, mixture.freedoms], -1)
    return torch.cat([scalars, mixture.centres, mixture.roots.flatten(1), mixture.whiteners.flatten(1)], -1)
