"""Hand a posterior to ArviZ."""

from collections.abc import Container
from typing import TYPE_CHECKING, Any

from torch_smc2.errors import import_extra
from torch_smc2.model.layout import Value, as_entries

if TYPE_CHECKING:
    from torch_smc2.results.posterior import Posterior


def to_arviz(posterior: "Posterior", states: bool) -> Any:
    """An `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x, with the equally weighted draws as one chain."""
    data, model = posterior._data, posterior._model
    paths = by_site("x", posterior.sample_states()) if states else {}
    groups = {
        "posterior": {**posterior.get_samples(), **paths},
        "observed_data": by_site("y", model.spec.observation.split(data.y.clone())),
    }
    if states and (model.frozen.defines("observation") or model.frozen.defines("sample_observation")):
        groups["posterior_predictive"] = by_site("y", posterior.sample_observations())

    # A dimension cannot share its name with a variable, and a named index would become a second dimension.
    time, column = (unused(name, groups["posterior"]) for name in ("time", "column"))
    coords, dims = {time: data.index().rename(None)}, {name: [time] for name in (*paths, *groups["observed_data"])}
    if "y" in dims and data.y.dim() == 2 and data.y_columns is not None:
        coords[column] = list(data.y_columns)
        dims["y"].append(column)
    return from_groups(groups, coords, dims)


def from_groups(groups: dict[str, dict[str, Any]], coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    """Make the installed ArviZ's data object from tensors by group and name, with draws as one chain."""
    arviz = import_extra("arviz", "arviz")
    arrays = {
        group: {name: (value if group == "observed_data" else value[None]).numpy(force=True) for name, value in items}
        for group, items in ((group, members.items()) for group, members in groups.items())
    }
    if int(arviz.__version__.partition(".")[0]) < 1:
        return arviz.from_dict(**arrays, coords=coords, dims=dims)
    return arviz.from_dict(arrays, coords=coords, dims=dims)


def by_site(site: str, value: Value) -> dict[str, Any]:
    """Name entries as the Pyro model does: "x", or "x.level"."""
    return {f"{site}.{name}" if name else site: entry for name, entry in as_entries(value).items()}


def unused(name: str, taken: Container[str]) -> str:
    return unused(f"{name}_", taken) if name in taken else name
