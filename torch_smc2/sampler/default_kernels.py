"""The kernels that a fit gets when the user names none."""

import logging

from torch_smc2.engines.choice import EXACT_FILTERS, FILTERS, choose_filter, why_not_filter
from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels import PMMH, Hamiltonian, Kernel, ParticleGibbs
from torch_smc2.kernels.gibbs import NONCENTRED_STEPS
from torch_smc2.model.spec import Capability, ModelSpec

logger = logging.getLogger("torch_smc2")


def default_kernels(spec: ModelSpec, schedule: str) -> tuple[Kernel, ...]:
    """Choose the kernels from which each stage then picks by score, and log the filter."""
    best = choose_filter("auto", spec)
    reasons = [f" Not {name}: {why_not_filter(name, spec)}." for name in FILTERS[:-1]] if best == "bootstrap" else []
    logger.info("Using the %s filter.%s", best, "".join(reasons))
    if best in EXACT_FILTERS:
        return (PMMH(filter=best), Hamiltonian()) if spec.parameters else (PMMH(filter=best),)
    if (reason := spec.why_not(Capability.DRAW_DENSITY)) is not None:
        logger.warning("Using PMMH alone, since %s.", reason)
    if schedule == "tempering" or reason is not None:
        return (PMMH(filter=best),)
    return PMMH(filter=best), ParticleGibbs()


def with_noncentred_updates(kernels: tuple[Kernel, ...], engine: Engine) -> tuple[Kernel, ...]:
    """Give the default particle Gibbs its non-centred updates, where the engine makes them cheap."""
    if kernels[-1] == ParticleGibbs() and engine.model.spec.can(Capability.LOC_SCALE) and engine.compile_noncentred():
        return *kernels[:-1], ParticleGibbs(noncentred_steps=NONCENTRED_STEPS)
    return kernels
