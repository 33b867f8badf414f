"""Hand the posterior of a panel to ArviZ."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_smc2.model.series import parts_of
from torch_smc2.results.arviz import by_site, from_groups, unused

if TYPE_CHECKING:
    from torch_smc2.panels.posterior import PanelPosterior


def to_arviz(posterior: "PanelPosterior", states: bool) -> Any:
    """Do the work of `PanelPosterior.to_arviz`. Labels that are tuples become text, which a netCDF file can hold."""
    parts, model = parts_of(posterior._panel.data), posterior._model

    def end_to_end(site: str, by_label: dict) -> dict[str, Any]:
        units = [by_site(site, value) for value in by_label.values()]
        return {name: torch.cat([unit[name] for unit in units], 1) for name in units[0]}

    paths = end_to_end("x", posterior.sample_states()) if states else {}
    groups = {
        "posterior": {**posterior.get_samples(), **paths},
        "observed_data": by_site("y", model.spec.observation.split(torch.cat([part.y for part in parts]))),
    }
    if states and (model.frozen.defines("observation") or model.frozen.defines("sample_observation")):
        groups["posterior_predictive"] = end_to_end("y", posterior.sample_observations())

    unit, row, time = (unused(name, groups["posterior"]) for name in ("unit", "row", "time"))
    is_plain = len({type(label) for label in posterior.units}) == 1 and not isinstance(posterior.units[0], tuple)
    labels = np.array(posterior.units if is_plain else list(map(str, posterior.units)))
    dims = {name: [unit] for name in posterior.per_unit} | {name: [row] for name in (*paths, *groups["observed_data"])}
    result = from_groups(groups, {unit: labels, row: np.arange(posterior.num_observations)}, dims)
    first, *others = (part.index() for part in parts)
    of_rows = {
        f"{row}_{unit}": (row, labels.repeat(list(map(len, parts)))),
        time: (row, first.append(others).rename(None)),
    }
    for name in groups:
        if row in result[name].dims:
            result[name].coords.update(of_rows)
    return result
