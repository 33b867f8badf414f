"""What stays the same throughout a fit: its settings, and all that follows from them and the model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.data import Data
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels import PMMH, Kernel, ParticleGibbs
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.sampler.adaptation import Adaptation
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.settings import check_choice, check_count
from torch_smc2.tuning.num_particles import REWEIGHTING_RANGE
from torch_smc2.tuning.tuners import Tuner

logger = logging.getLogger("torch_smc2")

# A stage holds the old paths, the resampled ones, the proposed ones and the result.
_PATH_COPIES = 4
_NONCENTRED_STEPS = 8
_BLOCK_BYTES = 4096


@dataclass(frozen=True)
class Settings:
    """What the user chose. `kernels` is `None` where the choice is the library's.

    `defaults` names the settings that were left at their defaults, such as "adaptation.max_moves".
    """

    kernels: tuple[Kernel, ...] | None
    num_parameter_particles: int
    schedule: str
    adaptation: Adaptation
    defaults: frozenset[str]


@dataclass(frozen=True)
class RunContext:
    settings: Settings
    kernels: tuple[Kernel, ...]
    tuners: tuple[Tuner, ...]
    engine: Engine
    data: Data
    identity: ModelIdentity
    ranks: Ranks
    progress: Progress

    @property
    def model(self) -> PreparedModel:
        return self.engine.model

    @property
    def adaptation(self) -> Adaptation:
        return self.settings.adaptation

    @property
    def total(self) -> int:
        """The number of parameter particles on all ranks."""
        return self.settings.num_parameter_particles

    @property
    def count(self) -> int:
        """The number on this rank."""
        return self.ranks.count(self.total)

    @property
    def nominal_count(self) -> int:
        """The number on the fullest rank, from which every rank reckons the same costs."""
        return -(-self.total // self.ranks.size)


def check_settings(
    kernels: Sequence[Kernel] | None, num_particles: int, schedule: str, adaptation: Adaptation | None, ranks: int
) -> Settings:
    check_choice("schedule", schedule, "data", "tempering")
    if not isinstance(adaptation, Adaptation | None):
        raise ValueError(f"adaptation must be an Adaptation(...) or None, not {adaptation!r}.")
    num_particles = check_count("num_parameter_particles", num_particles, max(2, ranks))
    checked = _check_kernels(kernels, schedule)
    adaptation = adaptation or Adaptation()
    parts = {"adaptation": adaptation, **{f"kernels.{index}": kernel for index, kernel in enumerate(checked or ())}}
    defaults = frozenset(f"{prefix}.{name}" for prefix, part in parts.items() for name in _left_at_default(part))
    return Settings(checked, num_particles, schedule, adaptation, defaults)


def _left_at_default(part: Any) -> list[str]:
    return [field.name for field in fields(part) if getattr(part, field.name) == field.default]


def _check_kernels(kernels: Kernel | Sequence[Kernel] | None, schedule: str) -> tuple[Kernel, ...] | None:
    if kernels is None:
        return None
    listed = (kernels,) if isinstance(kernels, Kernel) else kernels
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(item, Kernel) for item in listed):
        raise ValueError(f"kernels must be a non-empty list of PMMH(...) and ParticleGibbs(...), not {kernels!r}.")
    if schedule == "tempering" and isinstance(listed[0], PMMH) and len(listed) > 1:
        raise ValueError(
            "Under tempering, PMMH first cannot have alternates: its target is a power of its own likelihood estimate, "
            "which no other kernel leaves invariant. Put ParticleGibbs first, or use PMMH alone."
        )
    return tuple(listed)


def choose_kernels(settings: Settings, model: PreparedModel) -> tuple[Kernel, ...]:
    if settings.kernels is not None:
        return settings.kernels
    if not model.has_density:
        logger.warning("Using PMMH alone, since %s.", model.findings.why_no_density)
    if settings.schedule == "tempering" or not model.has_density:
        return (PMMH(),)
    return PMMH(), ParticleGibbs()


def suit_engine(kernels: tuple[Kernel, ...], engine: Engine, are_default: bool) -> tuple[Kernel, ...]:
    """Compile what the kernels need. The library's own choice takes non-centred updates where they are that cheap."""
    gibbs = [kernel for kernel in kernels if isinstance(kernel, ParticleGibbs)]
    wanted = any(are_default or kernel.noncentred_steps for kernel in gibbs)
    if wanted and engine.compile_noncentred() and are_default:
        return kernels[0], replace(gibbs[0], noncentred_steps=_NONCENTRED_STEPS)
    return kernels


def check_fit_memory(
    settings: Settings, kernels: Sequence[Kernel], model: PreparedModel, length: int, ranks: int
) -> None:
    """Refuse settings that cannot fit. Automatic sizes have a cap of their own."""
    total, width = settings.num_parameter_particles, model.shapes.state.numel()
    path = length * width * model.shapes.state_dtype.itemsize
    small = 64 * (model.parameters.dimension + 1)
    gathered = small + (path if ranks > 1 else 0)
    filters = [
        filter_bytes(model, total, kernel.num_state_particles, length)
        for kernel in kernels
        if isinstance(kernel.num_state_particles, int)
    ]
    largest = max([*filters, filter_bytes(model, total, REWEIGHTING_RANGE[0], length)])
    needed = total * ((_PATH_COPIES * path + _BLOCK_BYTES * width) // ranks + gathered) + largest
    check_memory(needed, model.device, "num_parameter_particles or num_state_particles, or fit a shorter series")
