"""The kernels that a fit gets when the user names none."""

import logging
from collections.abc import Callable

from torch_smc2.engines.choice import EXACT_FILTERS, FILTERS, why_not_filter
from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels import PMMH, Hamiltonian, Kernel, ParticleGibbs
from torch_smc2.kernels.gibbs import NONCENTRED_STEPS
from torch_smc2.model.spec import Capability, ModelSpec

logger = logging.getLogger("torch_smc2")


def default_kernels(spec: ModelSpec, schedule: str, why_slow: Callable[[str], str | None]) -> tuple[Kernel, ...]:
    """Choose the kernels from which each stage then picks by score, and log the filters.

    Args:
        why_slow: Says what keeps the filter of a name from the fused engine, if that is to be used.
    """
    reasons: dict[str, str | None] = {}
    for name in FILTERS:
        reasons[name] = why_not_filter(name, spec)
        if reasons[name] is None and name in EXACT_FILTERS:
            logger.info("Using the %s filter.", name)
            return (PMMH(filter=name), Hamiltonian()) if spec.parameters else (PMMH(filter=name),)

    slow = {name: why_slow(name) for name, reason in reasons.items() if reason is None}
    if not all(slow.values()):  # one filter must not take the others off the fused engine
        reasons |= slow
    best, *others = [name for name, reason in reasons.items() if reason is None]
    others = [] if schedule == "tempering" else others
    notes = [f" Each stage may switch to {' or '.join(others)}."] if others else []
    if best == "bootstrap":
        notes = [f" Not {name}: {reason.rstrip('.')}." for name, reason in reasons.items() if reason]
    logger.info("Using the %s filter.%s", best, "".join(notes))

    marginal = tuple(PMMH(filter=name) for name in (best, *others))
    if (reason := spec.why_not(Capability.DRAW_DENSITY)) is not None:
        logger.log(logging.WARNING if best == "bootstrap" else logging.INFO, "Using PMMH alone, since %s.", reason)
    if schedule == "tempering" or reason or reasons["bootstrap"]:
        return marginal
    return *marginal, ParticleGibbs()


def with_noncentred_updates(kernels: tuple[Kernel, ...], engine: Engine) -> tuple[Kernel, ...]:
    """Give the default particle Gibbs its non-centred updates, where the engine makes them cheap."""
    if kernels[-1] == ParticleGibbs() and engine.model.spec.can(Capability.LOC_SCALE) and engine.compile_noncentred():
        return *kernels[:-1], ParticleGibbs(noncentred_steps=NONCENTRED_STEPS)
    return kernels
