"""Convert between the state of a panel's fit and its saved form, `checkpoint/panel_schema.py`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_smc2.checkpoint import fingerprint, panel_schema
from torch_smc2.checkpoint.migrations import check_keys, reporting_damage
from torch_smc2.checkpoint.panel_schema import PanelCheckpoint, SavedPanelState, SavedPanelTuning
from torch_smc2.data import Data, Panel
from torch_smc2.errors import CheckpointError, DataError
from torch_smc2.model.placement import implied_device
from torch_smc2.model.series import parts_of
from torch_smc2.panels.proposals import StepTuning
from torch_smc2.panels.saving import check_format, check_same_model, copied
from torch_smc2.panels.setup import set_up
from torch_smc2.panels.state import PanelContext, PanelState, PanelTuning
from torch_smc2.results import records
from torch_smc2.sampler import serialisation
from torch_smc2.sampler.initialisation import SamplerConfig, Snapshot

_PLAIN = (
    *("lengths", "seed", "diversity", "counter", "unsettled", "needs_move", "log_evidence", "evidence_variance"),
    *("filter_cost", "warned", "call_start", "call_lengths", "evidence"),
)
_PLAIN_TUNING = ("filter", "rates", "tried_at", "noise_per_row", "candidate_variance", "misleading_unit")
_ON_DEVICE = ("shared", "own", "log_weights")


def is_panel_checkpoint(saved: Any) -> bool:
    return isinstance(saved, dict) and saved.get("library") == panel_schema.LIBRARY


def save(whole: PanelState, context: PanelContext) -> PanelCheckpoint:
    """Describe a fit in tensors and plain values. `whole` holds the particles of all ranks."""
    steps = {name: list(map(copied, tuning)) for name, tuning in whole.tuning.steps.items()}
    state: Any = {
        **{name: copied(getattr(whole, name)) for name in (*_ON_DEVICE, "covariance")},
        **records.pick(whole, _PLAIN),
        "paths": torch.cat(whole.paths, 1).cpu(),
        "tuning": {**records.pick(whole.tuning, _PLAIN_TUNING), "steps": steps},
        "history": list(map(records.save_stage, whole.history)),
    }
    return {
        "library": panel_schema.LIBRARY,
        "format": panel_schema.FORMAT,
        "settings": serialisation.save_settings(context.settings, context.kernels),
        "model": fingerprint.save_model(context.identity, context.model, _probe(whole, context)),
        "per_unit": list(context.model.hierarchy.own),
        "data": context.data._to_plain(),
        "state": state,
    }


def load(config: SamplerConfig, saved: Any, new_data: Data | None = None) -> Snapshot:
    """Go on from a saved state. This needs no other rank.

    Raises:
        CheckpointError: If it is damaged, or belongs to another model or other settings.
    """
    with reporting_damage():
        check_format(saved, PanelCheckpoint)
        check_keys(saved["state"], SavedPanelState)
        check_keys(saved["state"]["tuning"], SavedPanelTuning)
        settings, kernels = serialisation.load_settings(saved, config.settings)
        fingerprint.check_known_values(saved["model"], config.model)
        data, dtype = Panel._from_plain(saved["data"]), getattr(torch, saved["model"]["dtype"])
    if config.dtype not in (None, dtype):
        raise CheckpointError(f"The state was saved in {dtype}, but this sampler works in {config.dtype}.")
    device = config.device or implied_device(config.model, new_data)
    try:
        context = set_up(replace(config, settings=settings, dtype=dtype, device=device), data, kernels)
    except DataError as error:
        raise CheckpointError(f"The saved state holds data that this model cannot have: {error}") from error
    with reporting_damage():
        check_same_model(saved, context.model)
        whole = _load_state(saved["state"], context)
        fingerprint.check_fingerprint(saved["model"]["probe"], _probe(whole, context, saved["model"]["probe"]))
    rows = context.ranks.rows(context.total)
    mine = {"shared": whole.shared[rows], "own": whole.own[:, rows], "log_weights": whole.log_weights[rows]}
    state: Any = replace(whole, paths=tuple(path[rows] for path in whole.paths), **mine)  # type: ignore[arg-type]
    return Snapshot(state, context, whole)  # type: ignore[arg-type]


def _load_state(saved: Any, context: PanelContext) -> PanelState:
    """Compiled code trusts the shapes, and a `state_dict` has no digest to vouch for them."""
    model, lengths, total = context.model, saved["lengths"], context.total
    steps = [0 if context.exact else length for length in lengths]
    shapes = {
        "shared": (total, model.hierarchy.shared.dimension),
        "own": (len(context.data), total, model.hierarchy.own_dimension),
        "log_weights": (total,),
        "paths": (total, sum(steps), *model.spec.state.shape),
    }
    for name, shape in shapes.items():
        if saved[name].shape != shape:
            raise ValueError(f"{name} has shape {tuple(saved[name].shape)}, not {shape}")
    if not all(0 <= length <= len(part) for length, part in zip(lengths, parts_of(context.data), strict=True)):
        raise ValueError("its parts do not belong together")
    tuning = {name: saved["tuning"][name] for name in _PLAIN_TUNING}
    tuning["filter"] = tuning["filter"] if tuning["filter"] in context.filters else context.filters[0]
    learnt = {name: StepTuning(*map(copied, members)) for name, members in saved["tuning"]["steps"].items()}
    tensors: dict[str, Any] = {name: copied(saved[name], model.device) for name in _ON_DEVICE}
    return PanelState(
        **tensors,
        **{name: saved[name] for name in _PLAIN},
        paths=tuple(copied(path, model.device) for path in saved["paths"].split(steps, 1)),
        covariance=copied(saved["covariance"]),
        tuning=PanelTuning(**tuning, steps=learnt),
        history=tuple(map(records.load_stage, saved["history"])),
    )


def _probe(whole: PanelState, context: PanelContext, like: Any = None) -> dict[str, Tensor]:
    """Fingerprint the model on the unit that the fit has most rows of."""
    unit = max(range(len(whole.lengths)), key=whole.lengths.__getitem__)
    members = {
        "position": context.model.hierarchy.join(whole.shared, whole.own[unit]),
        "paths": whole.paths[unit],
        "log_weights": whole.log_weights,
        "num_observations": whole.lengths[unit],
    }
    return fingerprint.compute_fingerprint(context.identity, context.model, parts_of(context.data)[unit], members, like)
