"""The course of a panel's fit, from its start or from further data to its posterior."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch

from torch_smc2.data import Data, Panel
from torch_smc2.engines.choice import open_engine
from torch_smc2.errors import DataError, warn
from torch_smc2.kernels import ParticleGibbs
from torch_smc2.model.checks.data import check_data, data_concerns
from torch_smc2.model.prepared import float32_warning, precision_problem
from torch_smc2.model.series import parts_of
from torch_smc2.panels import checkpoints
from torch_smc2.panels.evidence import estimate_evidence
from torch_smc2.panels.fit import PanelFit
from torch_smc2.panels.intake import take_in
from torch_smc2.panels.posterior import PanelPosterior
from torch_smc2.panels.progress import PanelProgress, PanelTimeToGo
from torch_smc2.panels.proposals import StepTuning
from torch_smc2.panels.setup import check_panel_memory, engine_filters, set_up
from torch_smc2.panels.stage import resample_and_move
from torch_smc2.panels.state import PanelContext, PanelState, PanelTuning
from torch_smc2.panels.updates import OWN
from torch_smc2.randomness import Key, resolve_seed
from torch_smc2.sampler.initialisation import SamplerConfig, Snapshot
from torch_smc2.sampler.procedure import Procedure
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.stage_warnings import warn_once
from torch_smc2.tuning.moments import Moments


class PanelProcedure(Procedure):
    save, load = staticmethod(checkpoints.save), staticmethod(checkpoints.load)

    def start(self, config: SamplerConfig, data: Panel) -> Snapshot:
        context = set_up(config, data)
        config.check_ranks_agree(context)  # type: ignore[arg-type]
        state = _draw_from_prior(context, int(config.ranks.share(str(resolve_seed(config.seed)))[0]))
        concerns = data_concerns(context.model, context.engine.series)
        concerns |= context.data._concerns(reads_time=context.model.spec.reads_time)  # the same, with their units
        return _snapshot(replace(state, warned=warn_once(concerns, (), config.ranks)), context)

    def extend(self, config: SamplerConfig, snapshot: Snapshot, later: Any) -> Snapshot:
        state, context = _parts(snapshot)
        if not isinstance(later, Panel):
            raise DataError("The fit so far is of a Panel. Pass the new rows as one too: Panel({label: rows}).")
        config.refuse_changed_model(context)  # type: ignore[arg-type]
        if state.call_start is not None:
            before = _cut(context.data, state.call_lengths if state.call_start else ())
            if (repeated := _with_data(config, state, context, before, later, is_repeat=True)) is not None:
                return repeated
            warn(
                f"The last call was cut short with {len(context.engine.series) - state.num_observations} observations "
                "not taken in, and these data go in their place. To finish that call, repeat it with the same data."
            )
        extended = _with_data(config, state, context, _cut(context.data, state.lengths), later, is_repeat=False)
        assert extended is not None
        return extended

    def resume(self, config: SamplerConfig, snapshot: Snapshot, data: Any) -> Snapshot | None:
        """A first call that was cut short also goes on with data that differ only in what it had not taken in."""
        state, context = _parts(snapshot)
        if not isinstance(data, Panel):
            return None
        try:
            if context.data._same_as(context.model.conform(data), reads_time=context.model.spec.reads_time):
                return snapshot
        except DataError:
            return None
        return _with_data(config, state, context, None, data, is_repeat=True) if state.call_start == 0 else None

    def advance(self, state: PanelState, context: PanelContext, end_with_move: bool) -> Iterator[PanelState]:
        while True:
            is_complete = state.num_observations == len(context.engine.series)
            if state.needs_move or (is_complete and end_with_move and state.unsettled):
                yield (state := resample_and_move(state, context, ends_run=is_complete and end_with_move))
            elif is_complete:
                return
            else:
                yield (state := take_in(state, context))

    def time_to_go(self, context: PanelContext, is_run: bool) -> PanelTimeToGo:
        return PanelTimeToGo(context.engine, is_run, is_run and context.pools)

    def after_collapse(self, state: PanelState, context: PanelContext) -> Snapshot:
        """The call stays unfinished, so that it can be repeated with the value corrected."""
        return _snapshot(state, context)

    def with_evidence(self, state: PanelState, context: PanelContext) -> PanelState:
        whole = self.gathered(state, context, with_paths=False)
        return replace(state, evidence=state.evidence or estimate_evidence(whole, context, context.ranks))

    def gathered(
        self, state: PanelState, context: PanelContext, everywhere: bool = True, with_paths: bool = True
    ) -> PanelState:
        if context.ranks.size == 1:
            return state
        joined = torch.cat(state.paths if with_paths else [state.paths[0][:, :0]], 1)
        local = state.shared, state.log_weights, state.own.transpose(0, 1), joined
        shared, log_weights, own, joined = (context.ranks.gather(rows, context.total, everywhere) for rows in local)
        paths = joined.split([path.shape[1] * with_paths for path in state.paths], 1)
        return replace(state, shared=shared, log_weights=log_weights, own=own.transpose(0, 1).contiguous(), paths=paths)

    def posterior(self, config: SamplerConfig, whole: PanelState, context: PanelContext) -> PanelPosterior:
        entered, model = whole.entered, context.model
        position = model.hierarchy.join(whole.shared, whole.own[entered])
        values = context.engine.constrain(position.flatten(0, 1))[0].unflatten(0, position.shape[:2])
        data = _cut(context.data, whole.lengths)
        fit = PanelFit(
            live_model=config.model,
            identity=context.identity,
            model=model,
            data=data or Panel._of([], []),
            shared=model.hierarchy.shared.constrain(whole.shared)[0],
            values=values,
            paths=None if context.exact else tuple(whole.paths[unit] for unit in entered),
            weights=whole.log_weights.softmax(0),
            # One rank alone may ask for it, so a late estimate must not wait for the others.
            evidence=lambda: whole.evidence or estimate_evidence(whole, context, Ranks()),
            engine=lambda: context.engine,
            filter=whole.tuning.filter,
            noise_per_row=whole.tuning.noise_per_row,
            key=whole.key.child(-5),
        )
        return PanelPosterior(fit, whole.history, context.kernels, whole.filter_cost, context.engine.name)


def _draw_from_prior(context: PanelContext, seed: int) -> PanelState:
    model, ranks, units = context.model, context.ranks, len(context.data)
    count, shared, state = ranks.count(context.total), model.hierarchy.shared, model.spec.state
    position = shared.unconstrain(shared.sample(count, ranks.own(Key.from_seed(seed).child(-1))))
    eye, zeros = torch.eye(shared.dimension, dtype=torch.float64, device="cpu"), (0,) * len(context.kernels)
    return PanelState(
        shared=position,
        own=position.new_zeros(units, count, model.hierarchy.own_dimension),
        paths=(torch.empty(count, 0, *state.shape, dtype=state.dtype, device=model.device),) * units,
        log_weights=position.new_full((count,), -math.log(context.total), dtype=torch.float64),
        lengths=(0,) * units,
        seed=seed,
        covariance=Moments.fit(ranks.read(position, context.total).nan_to_num(0.0), None, eye).covariance,
        tuning=PanelTuning(context.filters[0], zeros, zeros),
        diversity=float(context.total),
        call_start=0,
    )


def _with_data(
    config: SamplerConfig, state: PanelState, context: PanelContext, before: Panel | None, later: Panel, is_repeat: bool
) -> Snapshot | None:
    """Aim a fit at the data `before` followed by `later`. `None` if a repeat contradicts the rows taken in."""
    model, reads_time = context.model, context.model.spec.reads_time
    data = model.conform(later) if before is None else before._extended(later)
    place = {label: unit for unit, label in enumerate(context.data.units)}
    sources = [place.get(label) for label in data.units]
    lengths = tuple(0 if unit is None else state.lengths[unit] for unit in sources)
    if is_repeat:
        pairs = ((parts_of(context.data)[unit], new, n) for unit, new, n in zip(sources, parts_of(data), lengths) if n)  # type: ignore[index]
        if sum(lengths) != state.num_observations or not all(_agree(*each, reads_time) for each in pairs):
            return None

    series, starts = model.series(data), [len(part) for part in parts_of(before)] if before else []
    starts += [0] * (len(data) - len(starts))
    check_data(model, series)
    concerns = data._concerns(starts, reads_time)
    if (
        model.dtype is torch.float32
        and (problem := precision_problem(model, data))
        and not precision_problem(model, context.data)
    ):
        concerns["float32"] = float32_warning(problem)
    check_panel_memory(config, model, data, context.filters)
    filters = engine_filters(context.filters, context.kernels)
    has_gibbs = any(isinstance(kernel, ParticleGibbs) for kernel in context.kernels)
    engine = open_engine(config.engine, model, series, filters, densities=has_gibbs, previous=context.engine)

    rows, kept = (
        [0 if unit is None else unit for unit in sources],
        [i for i, unit in enumerate(sources) if unit is not None],
    )
    unsettled = set(state.unsettled)
    steps: Mapping[str, StepTuning] = {
        name: StepTuning.initial(len(data), tuning.shape.shape[-1]).put(kept, tuning.take([rows[i] for i in kept]))
        if name.startswith(OWN)
        else tuning
        for name, tuning in state.tuning.steps.items()
    }
    state = replace(
        state,
        own=state.own[rows],
        paths=tuple(state.paths[unit][:, :length] for unit, length in zip(rows, lengths)),
        lengths=lengths,
        unsettled=tuple(index for index in kept if sources[index] in unsettled),
        tuning=replace(state.tuning, steps=steps),
        warned=warn_once(concerns, state.warned, config.ranks),
        call_start=sum(starts),
        call_lengths=tuple(starts),
    )
    return _snapshot(state, replace(context, engine=engine, data=data, progress=PanelProgress(data)))


def _agree(old: Data, new: Data, rows: int, reads_time: bool) -> bool:
    return len(new) >= rows and old.head(rows).same_as(new.head(rows), reads_time=reads_time)


def _cut(panel: Panel, lengths: tuple[int, ...]) -> Panel | None:
    """Keep so many rows of each unit, and drop the units that are left with none."""
    return panel._cut({unit: length for unit, length in enumerate(lengths) if length}) if any(lengths) else None


def _parts(snapshot: Any) -> tuple[PanelState, PanelContext]:
    return snapshot.state, snapshot.context


def _snapshot(state: Any, context: Any) -> Snapshot:
    return Snapshot(state, context)
