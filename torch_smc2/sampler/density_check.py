"""Test hand-written densities again where the particles are, since a test at the prior says nothing of other places."""

import logging
from dataclasses import replace

import torch

from torch_smc2.engines.protocol import Engine
from torch_smc2.errors import ModelError
from torch_smc2.kernels.protocol import Population
from torch_smc2.model.checks.density import why_mismatched
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State

logger = logging.getLogger("torch_smc2")

_CASES = 16


def retire_unsound_kernels(state: State, context: RunContext, population: Population, key: Key) -> State:
    """Stop using the default kernels that need a density, if that turns out not to be the sampler's.

    Raises:
        ModelError: If the user named such a kernel, or the model's proposal needs the density.
    """
    model = context.model
    users = [not tuner.marginal and not tuning.is_retired for tuner, tuning in zip(context.tuners, state.tunings)]
    has_proposal = defines_a_proposal(model)
    if model.spec.can(Capability.LIBRARY_DENSITY) or not (any(users) or has_proposal) or population.path is None:
        return state
    reason = why_unsound(context.engine, population, context.ranks, key)
    if reason is None:
        return state
    if has_proposal or context.settings.kernels is not None:
        raise unsound_error(reason)
    logger.warning("Going on with PMMH alone, since %s.", reason)
    tunings = tuple(replace(tuning, is_retired=tuning.is_retired or uses) for tuning, uses in zip(state.tunings, users))
    return replace(state, tunings=tunings, best_kernel=[tuning.is_retired for tuning in tunings].index(False))


def defines_a_proposal(model: PreparedModel) -> bool:
    return model.frozen.defines("proposal") or model.frozen.defines("initial_proposal")


def unsound_error(reason: str) -> ModelError:
    return ModelError(
        f"ParticleGibbs and proposals need a density of the state, but {reason}. Correct it, or use PMMH alone."
    )


def why_unsound(engine: Engine, population: Population, ranks: Ranks, key: Key) -> str | None:
    """Say how the state's density differs from its sampler at the particles of any rank; `None` if it does not."""
    return next(filter(None, ranks.share(_why_unsound(engine, population, ranks.own(key)) or "")), None)


def _why_unsound(engine: Engine, population: Population, key: Key) -> str | None:
    model, series, path = engine.model, engine.series, population.path
    assert path is not None
    with key.seeded(model.device):
        particles = torch.randint(len(path), (_CASES,), device=model.device)
        values = engine.constrain(population.position[particles])[0]
        if (reason := why_mismatched(model.bind, values, None, *series.at(0))) or path.shape[1] == 1:
            return reason
        count = _CASES if model.spec.can(Capability.BATCHED_TIME) else 1
        rows = torch.randint(1, path.shape[1], (count,), device=model.device)
        y, step = series.over(rows)
        previous = path[particles, rows - 1][:, None]
        return why_mismatched(
            model.bind, values, previous, y.transpose(0, 1), step._map(lambda field: field.transpose(0, 1))
        )
