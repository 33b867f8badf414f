"""Convert between the sampler's state and the checkpoint schema."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_smc2.checkpoint import fingerprint, schema
from torch_smc2.checkpoint.schema import Checkpoint, SavedSettings, SavedState, SavedTuning
from torch_smc2.chunks import Chunks
from torch_smc2.data import Data
from torch_smc2.errors import CheckpointError, warn
from torch_smc2.kernels import Kernel
from torch_smc2.kernels.protocol import Tuning
from torch_smc2.results import records
from torch_smc2.sampler.adaptation import Adaptation
from torch_smc2.sampler.context import RunContext, Settings
from torch_smc2.sampler.state import State

_SHARDED = ("position", "paths", "log_weights", "log_likelihood", "carry")


def gathered(state: State, context: RunContext, everywhere: bool = True) -> State:
    """The state with the particles of all ranks, which must all call this. Without `everywhere`, on rank 0 alone."""
    if context.ranks.size == 1:
        return state
    local = {**{name: getattr(state, name) for name in _SHARDED}, "paths": state.paths.whole()}
    whole: dict[str, Any] = {
        name: context.ranks.gather(rows, context.total, everywhere) for name, rows in local.items() if rows is not None
    }
    return replace(state, **{**whole, "paths": Chunks.of(whole["paths"])})


def save(state: State, context: RunContext) -> Checkpoint:
    """Describe a fit in tensors and plain values. `state` holds the particles of all ranks."""
    saved = _save_state(state)
    probe = fingerprint.compute_fingerprint(context.identity, context.model, context.data, saved)
    return {
        "library": schema.LIBRARY,
        "format": schema.FORMAT,
        "settings": save_settings(context.settings, context.kernels),
        "model": fingerprint.save_model(context.identity, context.model, probe),
        "data": context.data.to_plain(),
        "state": saved,
    }


def save_settings(settings: Settings, kernels: tuple[Kernel, ...]) -> SavedSettings:
    return {
        "kernels": list(map(records.save_kernel, kernels)),
        "default_kernels": settings.kernels is None,
        "num_parameter_particles": settings.num_parameter_particles,
        "schedule": settings.schedule,
        "adaptation": records.pick(settings.adaptation, schema.SavedAdaptation.__annotations__),
        "defaults": sorted(settings.defaults),
    }


def _save_state(state: State) -> SavedState:
    return {
        "position": _copy(state.position),
        "paths": _copy(state.paths.whole()),
        "log_weights": _copy(state.log_weights),
        "log_likelihood": None if state.log_likelihood is None else _copy(state.log_likelihood),
        "carry": None if state.carry is None else _copy(state.carry),
        "seed": state.seed,
        "filtered": None if state.filtered is None else _copy(state.filtered.whole()),
        "covariance": _copy(state.covariance),
        "tunings": [_save_tuning(tuning) for tuning in state.tunings],
        "reweighting_kernel": state.reweighting_kernel,
        "reweighting_size": state.reweighting_size,
        "counter": state.counter,
        "num_observations": state.num_observations,
        "temperature": state.temperature,
        "weighted": state.weighted,
        "needs_move": state.needs_move,
        "log_evidence": state.log_evidence,
        "best_kernel": state.best_kernel,
        "history": list(map(records.save_stage, state.history)),
        "filter_cost": state.filter_cost,
        "cost": state.cost,
        "warned": state.warned,
        "call_start": state.call_start,
        "evidence": state.evidence,
        "past_positions": {length: _copy(rows) for length, rows in state.past_positions.items()},
    }


def _load_state(saved: SavedState, device: torch.device) -> State:
    return State(
        position=_copy(saved["position"], device),
        paths=Chunks.of(_copy(saved["paths"], device)),
        log_weights=_copy(saved["log_weights"], device),
        log_likelihood=None if saved["log_likelihood"] is None else _copy(saved["log_likelihood"], device),
        carry=None if saved["carry"] is None else _copy(saved["carry"], device),
        seed=saved["seed"],
        filtered=None if saved["filtered"] is None else Chunks.of(_copy(saved["filtered"])),
        covariance=_copy(saved["covariance"]),
        tunings=tuple(map(_load_tuning, saved["tunings"])),
        reweighting_kernel=saved["reweighting_kernel"],
        reweighting_size=saved["reweighting_size"],
        counter=saved["counter"],
        num_observations=saved["num_observations"],
        temperature=saved["temperature"],
        weighted=saved["weighted"],
        needs_move=saved["needs_move"],
        log_evidence=saved["log_evidence"],
        best_kernel=saved["best_kernel"],
        history=tuple(map(records.load_stage, saved["history"])),
        filter_cost=saved["filter_cost"],
        cost=saved["cost"],
        warned=saved["warned"],
        call_start=saved["call_start"],
        evidence=saved["evidence"],
        past_positions={length: _copy(rows, device) for length, rows in saved["past_positions"].items()},
    )


def _save_tuning(tuning: Tuning) -> SavedTuning:
    return {
        "num_state_particles": tuning.num_state_particles,
        "squared_steps": tuning.squared_steps,
        "independent_share": tuning.independent_share,
        "sjd_per_move": tuning.sjd_per_move,
        "score_ratio": tuning.score_ratio,
        "idle_stages": tuning.idle_stages,
        "idle_cost": tuning.idle_cost,
        "variance_coefficient": tuning.variance_coefficient,
        "is_retired": tuning.is_retired,
    }


def _load_tuning(saved: SavedTuning) -> Tuning:
    return Tuning(
        num_state_particles=saved["num_state_particles"],
        squared_steps=saved["squared_steps"],
        independent_share=saved["independent_share"],
        sjd_per_move=saved["sjd_per_move"],
        score_ratio=saved["score_ratio"],
        idle_stages=saved["idle_stages"],
        idle_cost=saved["idle_cost"],
        variance_coefficient=saved["variance_coefficient"],
        is_retired=saved["is_retired"],
    )


def load_settings(saved: Checkpoint, settings: Settings) -> tuple[Settings, tuple[Kernel, ...]]:
    """Where the user left a setting at its default, the saved one holds, even if the default has since changed."""
    old = saved["settings"]
    kernels = tuple(map(records.load_kernel, old["kernels"]))
    adaptation = Adaptation(**old["adaptation"])
    defaults = settings.defaults & set(old["defaults"])

    def requested(now: Any, then: Any, prefix: str) -> Any:
        if type(now) is not type(then):
            return now
        return replace(now, **{name: getattr(then, name) for name in vars(now) if f"{prefix}.{name}" in defaults})

    wanted = settings.kernels
    if wanted is not None and len(wanted) == len(kernels):
        wanted = tuple(requested(*pair, f"kernels.{index}") for index, pair in enumerate(zip(wanted, kernels)))
    pairs = {
        "kernels": (None if old["default_kernels"] else kernels, wanted),
        "num_parameter_particles": (old["num_parameter_particles"], settings.num_parameter_particles),
        "schedule": (old["schedule"], settings.schedule),
        "adaptation": (adaptation, requested(settings.adaptation, adaptation, "adaptation")),
    }
    for name, (then, now) in pairs.items():
        if then != now:
            raise CheckpointError(f"The state was saved with {name}={then!r}, but this sampler has {now!r}.")
    return replace(settings, kernels=wanted, adaptation=adaptation), kernels


def load_data(saved: Checkpoint) -> tuple[Data, torch.dtype]:
    return Data.from_plain(saved["data"]), getattr(torch, saved["model"]["dtype"])


def load_state(saved: Checkpoint, context: RunContext, first_format: int) -> State:
    """Read the state of all ranks' particles, or raise a `CheckpointError` if it is another model's."""
    model, state = context.model, saved["state"]
    fingerprint.check_shapes(saved["model"], model)
    _check_members(state, context)
    probed, identity = saved["model"]["probe"], context.identity
    as_saved = identity.in_format_1() if first_format == 1 else identity
    fingerprint.check_fingerprint(
        probed, fingerprint.compute_fingerprint(as_saved, model, context.data, state, like=probed)
    )
    loaded = _load_state(state, model.device)
    if first_format == 1 and (position := identity.moved_from_format_1(state["position"])) is not None:
        warn("This fit was saved by a release that mishandled priors on a circle. It is kept, but fit the model again.")
        return replace(loaded, position=position.to(model.device))
    return loaded


def shard(whole: State, context: RunContext) -> State:
    """This rank's part of a state that holds the particles of all."""
    if context.ranks.size == 1:
        return whole
    rows, members = context.ranks.rows(context.total), {name: getattr(whole, name) for name in _SHARDED}
    members["paths"] = whole.paths.whole()
    own: dict[str, Any] = {name: value[rows].clone() for name, value in members.items() if value is not None}
    return replace(whole, **{**own, "paths": Chunks.of(own["paths"])})


def _check_members(members: Any, context: RunContext) -> None:
    """Compiled code trusts these shapes, and a `state_dict` has no digest to vouch for them."""
    model, total, length = context.model, context.total, members["num_observations"]
    if (
        length > len(context.data)
        or len(members["tunings"]) != len(context.kernels)
        or members["reweighting_kernel"] not in context.reweighting_kernels
        or context.exact == (members["carry"] is None)
    ):
        raise ValueError("its parts do not belong together")
    shapes = {
        "position": (total, model.parameters.dimension),
        "paths": (total, 0 if context.exact else length, *model.spec.state.shape),
        "carry": (total, context.exact_filter.carry_size if context.exact else 0),
        "log_weights": (total,),
        "log_likelihood": (total,),
        "filtered": (1, length, 1 + 2 * model.spec.state.size),
    }
    for name, shape in shapes.items():
        if members[name] is not None and members[name].shape != shape:
            raise ValueError(f"{name} has shape {tuple(members[name].shape)}, not {shape}")
    if any(rows.shape[1:] != shapes["position"][1:] for rows in members["past_positions"].values()):
        raise ValueError("past_positions has another shape than position")


def _copy(tensor: Tensor, device: torch.device | str = "cpu") -> Tensor:
    return tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)
