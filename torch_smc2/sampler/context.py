"""What stays the same throughout a fit: its settings, and all that follows from them and the model."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.data import Data
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.engines.protocol import Engine, Filter
from torch_smc2.kernels import Kernel
from torch_smc2.kernels.protocol import Tuner
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.sampler.adaptation import Adaptation
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.settings import check_choice, check_count
from torch_smc2.tuning.num_particles import REWEIGHTING_RANGE

# A stage holds the old paths, the resampled ones, the proposed ones and the result.
_PATH_COPIES = 4
_BLOCK_BYTES = 4096
_NO_ALTERNATES = (
    "Under tempering, PMMH first cannot have alternates: its target is a power of its own likelihood estimate, which "
    "no other kernel leaves invariant. Put ParticleGibbs first, or use PMMH alone."
)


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
    def exact(self) -> bool:
        """Whether every kernel's filter is exact, so that particles need no paths."""
        return all(tuner.exact for tuner in self.tuners)

    @property
    def pools(self) -> bool:
        """Whether the last stage of `run` goes on into a long run of moves, which is pooled."""
        chosen = self.settings.kernels is None and self.adaptation.rule == "measured"
        return chosen and self.model.parameters.dimension > 0

    @property
    def tunes_reweighting(self) -> bool:
        """Whether the reweighting filter is the library's to choose and size. If not, the first kernel sets it."""
        return self.settings.kernels is None or self.tuners[0].exact

    @property
    def reweighting_kernels(self) -> list[int]:
        """The first kernel with each filter that may take in observations. An exact one cannot extend a path."""
        usable = [tuner.filter for tuner in self.tuners if tuner.exact == self.exact]
        names = [tuner.filter for tuner in self.tuners]
        return [names.index(name) for name in dict.fromkeys(usable)]

    @property
    def exact_filter(self) -> Filter:
        """The filter of a fit that is exact."""
        return self.engine.filter(self.tuners[0].filter)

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
        raise ValueError(f"kernels must be a non-empty list such as [PMMH(), ParticleGibbs()], not {kernels!r}.")
    if schedule == "tempering" and len(listed) > 1 and getattr(listed[0], "filter", None) == "bootstrap":
        raise ValueError(_NO_ALTERNATES)
    return tuple(listed)


def check_tempering(tuners: Sequence[Tuner]) -> None:
    """Raise a `ValueError` unless all the kernels leave the first one's tempered target invariant."""
    if tuners[0].marginal and len(tuners) > 1 and not all(tuner.exact for tuner in tuners):
        raise ValueError(_NO_ALTERNATES)
    if not tuners[0].marginal and (other := {tuner.filter for tuner in tuners} - {"bootstrap"}):
        raise ValueError(
            f'ParticleGibbs first tempers the density of the observations, which the filter "{min(other)}" cannot. Use '
            'schedule="data", or the bootstrap filter.'
        )


def check_fit_memory(
    settings: Settings, tuners: Sequence[Tuner], model: PreparedModel, length: int, ranks: int
) -> None:
    """Refuse settings that cannot fit. Automatic sizes have a cap of their own."""
    total, width = settings.num_parameter_particles, model.spec.state.size
    exact = all(tuner.exact for tuner in tuners)
    path = 8 * width * (width + 1) if exact else length * width * model.spec.state.dtype.itemsize
    small = 64 * (model.parameters.dimension + 1)
    gathered = small + (path if ranks > 1 else 0)
    sizes = [tuner.initial().num_state_particles for tuner in tuners if not tuner.automatic]
    largest = filter_bytes(model, total, 1 if exact else max(REWEIGHTING_RANGE[0], *sizes, 1), length)
    needed = total * ((_PATH_COPIES * path + _BLOCK_BYTES * width) // ranks + gathered) + largest
    check_memory(needed, model.device, "num_parameter_particles or num_state_particles, or fit a shorter series")
