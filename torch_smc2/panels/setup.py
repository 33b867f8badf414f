"""Make a panel ready for a fit: its kernels, its engine, and the memory that they need."""

import logging
from collections.abc import Sequence

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.data import Panel
from torch_smc2.engines.choice import EXACT_FILTERS, choose_filter, open_engine, why_not_fused
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.kernels import PMMH, Kernel, ParticleGibbs
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series, parts_of
from torch_smc2.model.spec import Capability
from torch_smc2.panels.intake import MOST_STEPS
from torch_smc2.panels.progress import PanelProgress
from torch_smc2.panels.state import PanelContext
from torch_smc2.sampler.default_kernels import default_kernels, with_noncentred_updates
from torch_smc2.sampler.initialisation import SamplerConfig
from torch_smc2.sampler.pooling import MAX_POOLED_BYTES

logger = logging.getLogger("torch_smc2")

# A stage holds the paths as they were, resampled, stacked and proposed. A pooled run holds some more.
_PATH_COPIES, _POOLED_COPIES = 4, 6
# For each particle and unit, in bytes: for each parameter, again for each of the unit's own, and besides.
_PARAMETER_BYTES, _OWN_BYTES, _UNIT_BYTES = 16, 128, 160


def set_up(config: SamplerConfig, panel: Panel, kernels: Sequence[Kernel] | None = None) -> PanelContext:
    """Check the model and the settings against a panel.

    Args:
        kernels: Those of a saved fit.

    Raises:
        ValueError: For a setting that a panel cannot have, or if the fit would not fit in memory.
    """
    settings = config.settings
    if settings.schedule != "data":
        raise ValueError('A Panel is taken in unit by unit, and cannot be tempered. Leave schedule="data".')
    model, series = prepare_again(config.model, panel, config.dtype, config.device, as_new=True)
    panel, given = model.conform(panel), kernels or settings.kernels
    if settings.kernels is None:
        defaults, filters = _defaults(config, model, series)
        kernels = tuple(given or defaults)
    else:
        kernels, filters = tuple(settings.kernels), _filters_of(settings.kernels, model)
    check_panel_memory(config, model, panel, filters)
    has_gibbs = any(isinstance(kernel, ParticleGibbs) for kernel in kernels)
    engine = open_engine(
        config.engine, model, model.series(panel), engine_filters(filters, kernels), densities=has_gibbs
    )
    kernels = kernels if given else with_noncentred_updates(kernels, engine)
    identity = ModelIdentity.of(config.model, model)
    return PanelContext(settings, kernels, tuple(filters), engine, panel, identity, config.ranks, PanelProgress(panel))


def engine_filters(filters: Sequence[str], kernels: Sequence[Kernel]) -> list[str]:
    """All the filters that a fit may run."""
    has_gibbs = any(isinstance(kernel, ParticleGibbs) for kernel in kernels)
    return list(dict.fromkeys([*filters, *["bootstrap"] * has_gibbs]))


def panel_bytes(model: PreparedModel, panel: Panel, count: int, exact: bool, ranks: int = 1) -> int:
    """Estimate the memory of a fit with `count` parameter particles, on one of `ranks`."""
    lengths, state = list(map(len, parts_of(panel))), model.spec.state
    paths = 0 if exact else count * sum(lengths) * state.size * max(state.dtype.itemsize, model.dtype.itemsize)
    each = _PARAMETER_BYTES * model.parameters.num_values + _OWN_BYTES * model.hierarchy.own_dimension + _UNIT_BYTES
    candidates = 32 * max(min(MOST_STEPS, 48 * count * max(lengths)), count * max(lengths) * state.size)
    held = _PATH_COPIES * paths // ranks + paths * (ranks > 1) + count * len(lengths) * each
    pooled = min(_POOLED_COPIES * paths // ranks, MAX_POOLED_BYTES)
    return held + pooled + candidates + filter_bytes(model, count, 1 if exact else 256, max(lengths))


def check_panel_memory(config: SamplerConfig, model: PreparedModel, panel: Panel, filters: Sequence[str]) -> None:
    exact, count = all(name in EXACT_FILTERS for name in filters), config.settings.num_parameter_particles
    needed = panel_bytes(model, panel, count, exact, config.ranks.size)
    logger.info("This panel needs about %.2f GB of memory.", needed / 2**30)
    check_memory(needed, model.device, f"num_parameter_particles, or fit fewer than these {len(panel):,} units")


def _defaults(config: SamplerConfig, model: PreparedModel, series: Series) -> tuple[list[Kernel], list[str]]:
    """Choose the kernels and filters that one series would get. One PMMH kernel runs whichever filter is best."""
    chosen = default_kernels(
        model.spec, "data", lambda name: None if config.engine == "tensor" else why_not_fused(name, model, series)
    )
    filters = [kernel.filter for kernel in chosen if isinstance(kernel, PMMH)]
    has_gibbs = isinstance(chosen[-1], ParticleGibbs) and model.spec.can(Capability.LIBRARY_DENSITY)
    # A guide is not used before a stage has checked it.
    return [chosen[0], *[ParticleGibbs()] * has_gibbs], sorted(filters, key="guided".__eq__)


def _filters_of(kernels: Sequence[Kernel], model: PreparedModel) -> list[str]:
    """Name the filters of the user's kernels, with the one to reweight by first. Exact ones come last."""
    for kernel in kernels:
        if not isinstance(kernel, PMMH | ParticleGibbs):
            raise ValueError(
                f"A Panel is fitted by PMMH and ParticleGibbs kernels, and not by {type(kernel).__name__}."
            )
        kernel._tuner(model, False)  # refuses a model that it cannot move
    names = [
        choose_filter(kernel.filter, model.spec) if isinstance(kernel, PMMH) else "bootstrap" for kernel in kernels
    ]
    return sorted(dict.fromkeys(names), key=EXACT_FILTERS.__contains__)
