"""Convert between the posterior of a panel and its saved form, `checkpoint/panel_schema.py`."""

from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_smc2.checkpoint import fingerprint, panel_schema
from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.checkpoint.migrations import check_keys, reporting_damage
from torch_smc2.checkpoint.panel_schema import SavedPanelPosterior
from torch_smc2.data import Panel
from torch_smc2.engines.choice import open_engine
from torch_smc2.errors import CheckpointError, DataError
from torch_smc2.model.placement import implied_device
from torch_smc2.model.prepared import PreparedModel, prepare
from torch_smc2.model.series import parts_of
from torch_smc2.panels.fit import PanelFit
from torch_smc2.randomness import Key
from torch_smc2.results import records

if TYPE_CHECKING:
    from torch_smc2.panels.posterior import PanelPosterior


def to_saved(posterior: "PanelPosterior") -> SavedPanelPosterior:
    """Describe a posterior in tensors and plain values."""
    fit = posterior._panel
    if not len(fit.data):
        raise CheckpointError("This posterior has taken in no observations, so there is nothing to save.")
    return {
        "library": panel_schema.POSTERIOR_LIBRARY,
        "format": panel_schema.FORMAT,
        "model": fingerprint.save_model(fit.identity, fit.model, _probe(fit)),
        "per_unit": list(fit.model.hierarchy.own),
        "data": fit.data._to_plain(),
        "shared": copied(fit.shared),
        "values": copied(fit.values),
        "paths": None if fit.paths is None else torch.cat(fit.paths, 1).cpu(),
        "weights": copied(fit.weights),
        "evidence": (posterior.log_evidence, posterior.log_evidence_se),
        "noise_per_row": fit.noise_per_row,
        "key": fit.key.value,
        "history": list(map(records.save_stage, posterior.history)),
        "kernels": list(map(records.save_kernel, posterior.kernels)),
        "filter_cost": posterior.filter_cost,
        "engine": posterior.engine,
        "filter": posterior.filter,
    }


def from_saved(saved: Any, live: nn.Module, device: torch.device | None) -> tuple[PanelFit, dict[str, Any]]:
    """Rebuild a fit of the model `live`, and the other arguments of its posterior.

    Raises:
        CheckpointError: If `saved` is damaged, of a newer format, or of another model.
    """
    with reporting_damage():
        check_format(saved, SavedPanelPosterior)
        fingerprint.check_known_values(saved["model"], live)
        data, dtype = Panel._from_plain(saved["data"]), getattr(torch, saved["model"]["dtype"])
    try:
        model, data = prepare(live, data, dtype, device or implied_device(live))
    except DataError as error:
        raise CheckpointError(f"The saved posterior holds data that this model cannot have: {error}") from error
    name, paths, evidence, lengths = saved["filter"], saved["paths"], saved["evidence"], list(map(len, parts_of(data)))
    choice = "tensor" if saved["engine"] == "tensor" else "auto"
    with reporting_damage():
        check_same_model(saved, model)
        total = len(saved["weights"])
        if saved["values"].shape != (len(data), total, model.parameters.num_values) or (
            paths is not None and paths.shape != (total, sum(lengths), *model.spec.state.shape)
        ):
            raise ValueError("its parts do not belong together")  # compiled code trusts these shapes
        fit = PanelFit(
            live_model=live,
            identity=ModelIdentity.of(live, model),
            model=model,
            data=data,
            **{member: copied(saved[member], model.device) for member in ("shared", "values", "weights")},
            paths=None if paths is None else tuple(copied(path, model.device) for path in paths.split(lengths, 1)),
            evidence=lambda: evidence,
            engine=cache(lambda: open_engine(choice, model, model.series(data), [name], densities=False)),
            filter=name,
            noise_per_row=saved["noise_per_row"],
            key=Key(saved["key"]),
        )
        fingerprint.check_fingerprint(saved["model"]["probe"], _probe(fit, saved["model"]["probe"]))
        history, kernels = map(records.load_stage, saved["history"]), map(records.load_kernel, saved["kernels"])
        return fit, {
            "history": [*history],
            "kernels": [*kernels],
            "filter_cost": saved["filter_cost"],
            "engine": saved["engine"],
        }


def check_format(saved: Any, schema: type) -> None:
    if saved["format"] > panel_schema.FORMAT:
        raise CheckpointError(
            f"The panel was saved in format {saved['format']} by a newer torch_smc2, and this one reads up to format "
            f"{panel_schema.FORMAT}. Upgrade the package."
        )
    check_keys({name: value for name, value in saved.items() if name != "digest"}, schema)


def check_same_model(saved: Any, model: PreparedModel) -> None:
    fingerprint.check_shapes(saved["model"], model)
    if saved["per_unit"] != (now := list(model.hierarchy.own)):
        raise CheckpointError(
            f"The saved fit has the PerUnit parameters {saved['per_unit']}, but this model has {now}."
        )


def copied(tensor: Tensor, device: torch.device | str = "cpu") -> Tensor:
    return tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)


def _probe(fit: PanelFit, like: Any = None) -> dict[str, Tensor]:
    """Fingerprint the model on the longest unit."""
    parts, identity = parts_of(fit.data), fit.identity
    unit = max(range(len(parts)), key=lambda index: len(parts[index]))
    rows = fit.weights.argsort(descending=True, stable=True)[: fingerprint.PROBED_PARTICLES]
    values = identity.parameters.model.place(fit.values[unit, rows])
    path = values[:, :0] if fit.paths is None else identity.parameters.model.place(fit.paths[unit][rows])
    methods = fingerprint.probe_methods(identity, fit.model, parts[unit], values, path, len(parts[unit]), like)
    return {"prior": identity.parameters.log_prior(values), **methods}
