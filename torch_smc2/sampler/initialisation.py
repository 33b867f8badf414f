"""The three ways into a fit: from the prior, from a fit with further data, and from a saved state."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torch_smc2.checkpoint import files
from torch_smc2.checkpoint.fingerprint import Identity, describe_shapes
from torch_smc2.checkpoint.migrations import reporting_damage, upgrade
from torch_smc2.data import Data, float32_problem
from torch_smc2.engines.choice import open_engine
from torch_smc2.errors import CheckpointError, DataError, ModelError
from torch_smc2.kernels import Kernel, ParticleGibbs
from torch_smc2.kernels.gibbs import find_blocks
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.known_values import digest_known_values, first_change
from torch_smc2.model.placement import implied_device
from torch_smc2.model.prepared import prepare, warn_of_float32
from torch_smc2.randomness import resolve_seed
from torch_smc2.sampler import serialisation
from torch_smc2.sampler.context import Settings, Setup, check_fit_memory, choose_kernels, suit_engine
from torch_smc2.sampler.continuation import join_data
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.schedule import draw_from_prior
from torch_smc2.sampler.state import State
from torch_smc2.tuning.tuners import make_tuner

# Whether new data are too fine for float32 shows only beside a few earlier rows.
_CONTEXT_ROWS = 8


class Held(NamedTuple):
    """A fit as one value, so that an interrupt cannot part a state from its setup.

    `whole` is the state with the particles of all ranks, once they have been gathered.
    """

    state: State
    setup: Setup
    whole: State | None = None


@dataclass(frozen=True)
class Request:
    """What the user asked of a sampler. `device` and `dtype` are `None` until they have been chosen."""

    model: StateSpaceModel
    settings: Settings
    engine: str
    device: torch.device | None
    dtype: torch.dtype | None
    seed: int | None
    ranks: Ranks

    def start(self, data: Data) -> Held:
        setup = self._set_up(data)
        self.check_ranks_agree(setup)
        seed = int(self.ranks.share(str(resolve_seed(self.seed)))[0])
        return Held(replace(draw_from_prior(setup, seed), call_start=0), setup)

    def extend(self, held: Held, later: Data) -> Held:
        state, setup, _ = held
        if not state.num_observations and state.call_start is None:
            return self.start(later)
        if (name := self.changed_value(setup)) is not None:
            raise ModelError(
                f"`{name}` has changed since the fit began, so its particles describe another model. Call `run` to fit "
                "the changed one."
            )
        data, start = join_data(setup.data, later, state)
        model, context = setup.model, max(start - _CONTEXT_ROWS, 0)
        model.check_data(data, start)
        if model.dtype is torch.float32 and "float32" not in state.warned:
            problem = float32_problem(data.tail(context))
            if problem and not float32_problem(setup.data.head(start).tail(context)):
                warn_of_float32(problem)
                state = replace(state, warned=(*state.warned, "float32"))
        check_fit_memory(setup.settings, setup.kernels, model, len(data), self.ranks.size)
        engine = open_engine(self.engine, model, model.series(data), densities=True, previous=setup.engine)
        return Held(replace(state, call_start=start), replace(setup, engine=engine, data=data))

    def load(self, saved: Any, new_data: Data | None = None) -> Held:
        """Needs no other rank."""
        saved = upgrade(saved)
        with reporting_damage():
            settings, kernels = serialisation.load_settings(saved, self.settings)
            serialisation.check_known_values(saved, self.model)
            data, dtype = serialisation.load_data(saved)
        if self.dtype not in (None, dtype):
            raise CheckpointError(f"The state was saved in {dtype}, but this sampler works in {self.dtype}.")
        device = self.device or implied_device(self.model, new_data)
        try:
            setup = replace(self, settings=settings, dtype=dtype, device=device)._set_up(data, kernels)
        except DataError as error:
            raise CheckpointError(f"The saved state holds data that this model cannot have: {error}") from error
        with reporting_damage():
            whole = serialisation.load_state(saved, setup)
        return Held(serialisation.shard(whole, setup), setup, whole)

    def changed_value(self, setup: Setup) -> str | None:
        return first_change(setup.identity.digests, digest_known_values(self.model))

    def check_ranks_agree(self, setup: Setup, state: State | None = None) -> None:
        """Exchanges trust every rank's shapes, so this comes before any that carries particles."""
        if self.ranks.size == 1:
            return
        settings = {**serialisation.save_settings(setup.settings, setup.kernels), "defaults": None}
        self.agree(
            ("data", DataError, [setup.data.y, setup.data.covariates]),
            ("models", ModelError, [setup.identity.digests, describe_shapes(setup.model)]),
            ("settings, dtypes or engines", ValueError, [settings, str(setup.model.dtype), setup.engine.name]),
            ("states", ValueError, state and [state.seed, state.counter]),
        )

    def agree(self, *parts: tuple[str, type[Exception], Any]) -> None:
        """Each part is what it is called, the error if it differs between ranks, and this rank's value."""
        if self.ranks.size == 1:
            return
        digests = [text.split() for text in self.ranks.share(" ".join(files.digest(part) for *_, part in parts))]
        for (what, kind, _), of_ranks in zip(parts, zip(*digests)):
            if odd := [rank for rank, digest in enumerate(of_ranks) if digest != of_ranks[0]]:
                raise kind(f"Ranks 0 and {odd[0]} have different {what}. Every rank must be given the same, whole.")

    def _set_up(self, data: Data, kernels: tuple[Kernel, ...] | None = None) -> Setup:
        settings = self.settings
        model, data = prepare(self.model, data, self.dtype, self.device)
        are_default = kernels is None and settings.kernels is None
        kernels = kernels or choose_kernels(settings, model)
        gibbs = [kernel for kernel in kernels if isinstance(kernel, ParticleGibbs)]
        for kernel in gibbs:
            find_blocks(kernel, model)  # refuses a kernel that cannot move this model before anything is compiled
        check_fit_memory(settings, kernels, model, len(data), self.ranks.size)
        engine = open_engine(self.engine, model, model.series(data), densities=bool(gibbs))
        kernels = suit_engine(kernels, engine, are_default)
        tuners = tuple(make_tuner(kernel, model, settings.adaptation.rule == "paper") for kernel in kernels)
        return Setup(settings, kernels, tuners, engine, data, Identity.of(self.model, model), self.ranks, Progress())
