"""The three ways into a fit: from the prior, from a fit with further data, and from a saved state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from torch_smc2.checkpoint import files
from torch_smc2.checkpoint.fingerprint import ModelIdentity, check_known_values, describe_shapes
from torch_smc2.checkpoint.migrations import reporting_damage, upgrade
from torch_smc2.data import Data, Panel
from torch_smc2.engines.choice import open_engine, why_not_fused
from torch_smc2.engines.protocol import Engine
from torch_smc2.errors import CheckpointError, DataError, ModelError
from torch_smc2.kernels import PMMH, Kernel
from torch_smc2.kernels.protocol import Tuner
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.checks.data import check_data, data_concerns
from torch_smc2.model.known_values import digest_known_values, first_change
from torch_smc2.model.placement import implied_device
from torch_smc2.model.prepared import PreparedModel, float32_warning, precision_problem
from torch_smc2.model.series import Series, parts_of
from torch_smc2.randomness import resolve_seed
from torch_smc2.sampler import serialisation
from torch_smc2.sampler.context import RunContext, Settings, check_fit_memory, check_tempering
from torch_smc2.sampler.continuation import join_data
from torch_smc2.sampler.default_kernels import default_kernels, with_noncentred_updates
from torch_smc2.sampler.guide_check import is_misled_at_prior
from torch_smc2.sampler.progress import Progress
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.stage_warnings import warn_once
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.prior import draw_from_prior

# Whether new data are too fine for float32 shows only beside a few earlier rows.
_CONTEXT_ROWS = 8


class Snapshot(NamedTuple):
    """A fit as one value, so that an interrupt cannot part a state from its context.

    `whole` is the state with the particles of all ranks, once they have been gathered.
    """

    state: State
    context: RunContext
    whole: State | None = None


@dataclass(frozen=True)
class SamplerConfig:
    """What the user asked of a sampler. `device` and `dtype` are `None` until they have been chosen."""

    model: StateSpaceModel
    settings: Settings
    engine: str
    device: torch.device | None
    dtype: torch.dtype | None
    seed: int | None
    ranks: Ranks

    def start(self, data: Data) -> Snapshot:
        context = self._set_up(data)
        self.check_ranks_agree(context)
        seed = int(self.ranks.share(str(resolve_seed(self.seed)))[0])
        state = self._warned(draw_from_prior(context, seed), data_concerns(context.model, context.engine.series))
        return Snapshot(replace(state, call_start=0), context)

    def extend(self, snapshot: Snapshot, later: Data) -> Snapshot:
        state, context, _ = snapshot
        if not state.num_observations and state.call_start is None:
            return self.start(later)
        self.refuse_changed_model(context)
        model = context.model
        data, start = join_data(context.data, later, state, model.spec.reads_time)
        series, first = model.series(data), max(start - _CONTEXT_ROWS, 0)
        check_data(model, series, start)
        concerns = data_concerns(model, series, start)
        if model.dtype is torch.float32 and "float32" not in state.warned:
            problem = precision_problem(model, data.tail(first))
            if problem and not precision_problem(model, context.data.head(start).tail(first)):
                concerns["float32"] = float32_warning(problem)
        check_fit_memory(context.settings, context.tuners, model, len(data), self.ranks.size)
        state, engine = self._warned(state, concerns), self._open_engine(model, series, context.tuners, context.engine)
        return Snapshot(replace(state, call_start=start), replace(context, engine=engine, data=data))

    def load(self, saved: Any, new_data: Data | None = None) -> Snapshot:
        """Go on from a saved state. This needs no other rank."""
        saved, first_format = upgrade(saved), saved["format"]
        with reporting_damage():
            settings, kernels = serialisation.load_settings(saved, self.settings)
            check_known_values(saved["model"], self.model)
            data, dtype = serialisation.load_data(saved)
        if self.dtype not in (None, dtype):
            raise CheckpointError(f"The state was saved in {dtype}, but this sampler works in {self.dtype}.")
        device = self.device or implied_device(self.model, new_data)
        try:
            context = replace(self, settings=settings, dtype=dtype, device=device)._set_up(data, kernels)
        except DataError as error:
            raise CheckpointError(f"The saved state holds data that this model cannot have: {error}") from error
        with reporting_damage():
            whole = serialisation.load_state(saved, context, first_format)
        return Snapshot(serialisation.shard(whole, context), context, whole)

    def refuse_changed_model(self, context: RunContext) -> None:
        if (name := self.changed_value(context)) is not None:
            raise ModelError(
                f"`{name}` has changed since the fit began, so its particles describe another model. Call `run` to fit "
                "the changed one."
            )

    def changed_value(self, context: RunContext) -> str | None:
        return first_change(context.identity.digests, digest_known_values(self.model))

    def check_ranks_agree(self, context: RunContext, state: State | None = None) -> None:
        """Exchanges trust every rank's shapes, so this comes before any that carries particles."""
        if self.ranks.size == 1:
            return
        clocks = [part.clock() for part in parts_of(context.data)] if context.model.spec.reads_time else None
        settings = {**serialisation.save_settings(context.settings, context.kernels), "defaults": None}
        self.agree(
            ("data", DataError, [*values_of(context.data), clocks]),
            ("models", ModelError, [context.identity.digests, describe_shapes(context.model)]),
            ("settings, dtypes or engines", ValueError, [settings, str(context.model.dtype), context.engine.name]),
            ("kinds of device", ValueError, context.engine.device_kind),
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

    def _set_up(self, data: Data, kernels: tuple[Kernel, ...] | None = None) -> RunContext:
        settings = self.settings
        model, _ = prepare_again(self.model, data, self.dtype, self.device, as_new=True)
        data = model.conform(data)
        given, series = kernels or settings.kernels, model.series(data)
        kernels = given or default_kernels(
            model.spec,
            settings.schedule,
            lambda name: None if self.engine == "tensor" else why_not_fused(name, model, series),
        )

        def make_tuners(kernels: Sequence[Kernel]) -> tuple[Tuner, ...]:
            return tuple(kernel._tuner(model, settings.adaptation.rule == "paper") for kernel in kernels)

        tuners = make_tuners(kernels)  # refuses a kernel that cannot move this model before anything is compiled
        if settings.schedule == "tempering":
            check_tempering(tuners)
        check_fit_memory(settings, tuners, model, len(data), self.ranks.size)
        engine = self._open_engine(model, series, tuners)
        if not given and kernels == (PMMH(filter="guided"),) and is_misled_at_prior(engine):
            return self._set_up(data, (PMMH(),))
        kernels = given or with_noncentred_updates(kernels, engine)
        identity = ModelIdentity.of(self.model, model)
        return RunContext(settings, kernels, make_tuners(kernels), engine, data, identity, self.ranks, Progress())

    def _open_engine(
        self, model: PreparedModel, series: Series, tuners: Sequence[Tuner], previous: Engine | None = None
    ) -> Engine:
        filters, densities = (
            dict.fromkeys(tuner.filter for tuner in tuners),
            not all(tuner.marginal for tuner in tuners),
        )
        return open_engine(self.engine, model, series, filters, densities=densities, previous=previous)

    def _warned(self, state: State, concerns: Mapping[str, str]) -> State:
        return replace(state, warned=warn_once(concerns, state.warned, self.ranks))


def values_of(data: Data | Panel) -> list[Any]:
    """List what the ranks' data must agree in."""
    labels = repr(data.units) if isinstance(data, Panel) else None
    return [labels, *([part.y, part.covariates] for part in parts_of(data))]
