"""Convert between a `Posterior` and its saved form, `checkpoint/posterior_schema.py`."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_smc2.checkpoint import files, fingerprint, panel_schema, schema
from torch_smc2.checkpoint.fingerprint import ModelIdentity
from torch_smc2.checkpoint.migrations import check_keys, reporting_damage
from torch_smc2.checkpoint.posterior_schema import FORMAT, LIBRARY, SavedParticles, SavedPosterior
from torch_smc2.chunks import Chunks
from torch_smc2.data import Data
from torch_smc2.engines.choice import open_engine
from torch_smc2.engines.protocol import Engine
from torch_smc2.errors import CheckpointError, DataError
from torch_smc2.model.placement import implied_device
from torch_smc2.model.prepared import PreparedModel, prepare
from torch_smc2.randomness import Key
from torch_smc2.results import records
from torch_smc2.results.fit import Fit

if TYPE_CHECKING:
    from torch_smc2.results.posterior import Posterior


def to_saved(posterior: "Posterior") -> SavedPosterior:
    """Describe a posterior in tensors and plain values."""
    fit = posterior._fit
    if not len(fit.data):
        raise CheckpointError("This posterior has taken in no observations, so there is nothing to save.")
    probed = fit.weights.argsort(descending=True, stable=True)[: fingerprint.PROBED_PARTICLES]
    particles: SavedParticles = {
        "values": _copy(fit.values),
        "weights": _copy(fit.weights),
        "paths": _copy(fit.paths.whole()) if isinstance(fit.paths, Chunks) else None,
        "past_values": {length: _copy(values) for length, values in fit.past_values().items()},
        "probed_values": _copy(fit.values[probed]),
        "probed_paths": _copy(posterior._paths(probed, None)),
    }
    return {
        "library": LIBRARY,
        "format": FORMAT,
        "model": fingerprint.save_model(fit.identity, fit.model, _probe(fit.identity, fit.model, fit.data, particles)),
        "data": fit.data.to_plain(),
        "particles": particles,
        "filtered": None if fit.filtered is None else _copy(fit.filtered.whole()),
        "evidence": (posterior.log_evidence, posterior.log_evidence_se),
        "key": fit.key.value,
        "stream": fit.stream,
        "history": list(map(records.save_stage, posterior.history)),
        "kernels": list(map(records.save_kernel, posterior.kernels)),
        "filter_cost": posterior.filter_cost,
        "engine": posterior.engine,
        "filter": posterior.filter,
        "reweighting_filter": fit.reweighting_filter,
    }


def read(path: Path) -> Any:
    """Read a saved posterior of a format that this release knows, or raise a `CheckpointError`."""
    if (content := files.read_bytes(path)) is None:
        raise CheckpointError(f"There is no file {path}.")
    saved = files.decode(content, path)
    library = saved.get("library") if isinstance(saved, dict) else None
    if library in (schema.LIBRARY, panel_schema.LIBRARY):
        raise CheckpointError(
            f"{path} is a sampler's checkpoint. Its fit is `SMC2(model, checkpoint=path).posterior`, with the settings "
            "that it was made with."
        )
    if library not in (LIBRARY, panel_schema.POSTERIOR_LIBRARY):
        raise CheckpointError(f"{path} is not a posterior saved by torch_smc2.")
    return saved


def from_saved(saved: SavedPosterior, live: nn.Module, device: torch.device | None) -> tuple[Fit, dict[str, Any]]:
    """Rebuild a fit of the model `live`, and the other arguments of its `Posterior`.

    Raises:
        CheckpointError: If `saved` is damaged, of a newer format, or of another model.
    """
    with reporting_damage():
        if saved["format"] > FORMAT:
            raise CheckpointError(
                f"The posterior was saved in format {saved['format']} by a newer torch_smc2, and this one reads up to "
                f"format {FORMAT}. Upgrade the package."
            )
        check_keys({"stream": 0, **saved}, SavedPosterior)
        check_keys(particles := saved["particles"], SavedParticles)
        fingerprint.check_known_values(saved["model"], live)
        data, dtype = Data.from_plain(saved["data"]), getattr(torch, saved["model"]["dtype"])
    try:
        model, data = prepare(live, data, dtype, device or implied_device(live))
    except DataError as error:
        raise CheckpointError(f"The saved posterior holds data that this model cannot have: {error}") from error
    identity, probe = ModelIdentity.of(live, model), saved["model"]["probe"]
    with reporting_damage():
        fingerprint.check_shapes(saved["model"], model)
        _check_particles(particles, model, len(data))
        fingerprint.check_fingerprint(probe, _probe(identity, model, data, particles, like=probe))
        about = {
            "history": list(map(records.load_stage, saved["history"])),
            "kernels": list(map(records.load_kernel, saved["kernels"])),
            **{name: saved[name] for name in ("filter_cost", "engine", "filter")},
        }
    name, paths, evidence = saved["reweighting_filter"], particles["paths"], saved["evidence"]
    choice = "tensor" if saved["engine"] == "tensor" else "auto"
    past_values = {length: _copy(values, model.device) for length, values in particles["past_values"].items()}

    @cache
    def engine() -> Engine:
        return open_engine(choice, model, model.series(data), [name], densities=False, priors=False)

    fit = Fit(
        live_model=live,
        identity=identity,
        model=model,
        data=data,
        values=_copy(particles["values"], model.device),
        paths=engine().filter(name) if paths is None else Chunks.of(_copy(paths, model.device)),
        weights=_copy(particles["weights"], model.device),
        filtered=None if saved["filtered"] is None else Chunks.of(saved["filtered"]),
        past_values=lambda: past_values,
        evidence=lambda: evidence,
        engine=engine,
        reweighting_filter=name,
        key=Key(saved["key"]),
        stream=saved.get("stream", 0),
    )
    return fit, about


def _probe(
    identity: ModelIdentity, model: PreparedModel, data: Data, particles: SavedParticles, like: Any = None
) -> dict[str, Tensor]:
    values, path = map(identity.parameters.model.place, (particles["probed_values"], particles["probed_paths"]))
    prior = identity.parameters.log_prior(values)
    return {"prior": prior, **fingerprint.probe_methods(identity, model, data, values, path, len(data), like)}


def _check_particles(particles: SavedParticles, model: PreparedModel, length: int) -> None:
    """Compiled code trusts these shapes."""
    total, values, paths = len(particles["weights"]), particles["values"], particles["paths"]
    widths = {rows.shape[1:] for rows in (values, *particles["past_values"].values())}
    if (
        widths != {(model.parameters.num_values,)}
        or len(values) != total
        or not all(0 <= past <= length for past in particles["past_values"])
        or (paths is not None and paths.shape != (total, length, *model.spec.state.shape))
    ):
        raise ValueError("its parts do not belong together")


def _copy(tensor: Tensor, device: torch.device | str = "cpu") -> Tensor:
    return tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)
