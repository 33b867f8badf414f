"""Tell whether a state belongs to a model. Code cannot be compared, so its densities are."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_smc2.data import Data
from torch_smc2.errors import CheckpointError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.independence import Inputs, on_fixed_noise
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.known_values import digest_known_values, portable_values
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series
from torch_smc2.randomness import Key

PROBED_PARTICLES = 4
_PROBED_STEPS = 8
_TOLERANCE = 1e-5
_HOST = torch.device("cpu")
_DENSITY, _DRAWS = "initial or transition", "sampler of the state"


@dataclass(frozen=True)
class ModelIdentity:
    """A model as it was when its fit began.

    Attributes:
        digests: Of its known values, to tell a change within this process.
        values: The same as a checkpoint holds them.
        parameters: Of a copy on the CPU in float64, whose numbers depend on neither the device nor much on rounding.
    """

    digests: dict[str, str]
    values: dict[str, dict[str, Any]]
    parameters: Parameters

    @classmethod
    def of(cls, live: nn.Module, model: PreparedModel) -> Self:
        copy = FrozenModel(live, torch.float64, _HOST)
        return cls(digest_known_values(live), portable_values(live), Parameters(copy, model.parameters.sites))


def describe_shapes(model: PreparedModel) -> dict[str, Any]:
    parameters = [[name, list(site.shape)] for name, site in model.parameters.sites.items()]
    return {"parameters": parameters, "state": list(model.shapes.state)}


def compute_fingerprint(
    identity: ModelIdentity,
    model: PreparedModel,
    data: Data,
    members: Mapping[str, Any],
    like: Collection[str] | None = None,
) -> dict[str, Tensor]:
    """What the model makes of the heaviest few saved particles, by the name of the part that is responsible.

    Args:
        like: The parts of an earlier probe, which this one repeats as far as the model allows.
    """
    frozen = identity.parameters.model
    rows = members["log_weights"].cpu().argsort(descending=True, stable=True)[:PROBED_PARTICLES]
    position, path = (frozen.place(members[name].cpu()[rows]) for name in ("position", "paths"))
    values, log_prior = identity.parameters.constrain(position)
    found = {"prior": torch.cat([values, log_prior[:, None]], -1)}
    if not path.shape[1]:
        return found

    bound = BoundModel(frozen, identity.parameters.unflatten(values[:, None]), path.dtype)
    series, at_once = Series.from_data(data, torch.float64, _HOST), model.findings.batches_time
    # A model that runs only on its own device or in float32 must still be saved, if with less to know it by.
    with Key(0).seeded(_HOST), suppress(RuntimeError, TypeError, ValueError, AssertionError):
        found["observation"] = observation_log_density(bound, path, series, at_once)
        if model.has_density and (like is None or _DENSITY in like):
            found[_DENSITY] = state_log_density(bound, path, series, at_once)
        elif (draws := _typical_draws(bound, series, values, path)) is not None:
            found[_DRAWS] = draws
    return found


def check_fingerprint(saved: dict[str, Tensor], found: dict[str, Tensor]) -> None:
    for name, old in saved.items():
        new = found.get(name)
        if new is None or old.shape != new.shape or not torch.allclose(old.cpu(), new, _TOLERANCE, _TOLERANCE, True):
            raise CheckpointError(f"The saved state belongs to another model: its {name} gives other numbers.")


def _typical_draws(bound: BoundModel, series: Series, values: Tensor, path: Tensor) -> Tensor | None:
    """A simulator has no density to probe, so it is run on fixed noise, at steps spread over the series."""
    batch, last = (len(path), 1), path.shape[1] - 1
    times = sorted({last * (1 + part) // _PROBED_STEPS for part in range(_PROBED_STEPS)} - {0})

    def draw(inputs: Inputs) -> Tensor:
        later = [bound.draw_state(path[:, t - 1 : t], series.at(t)[1], batch) for t in times]
        return torch.cat([bound.draw_state(None, inputs.step, batch), *later], 1).double()

    return on_fixed_noise(draw, Inputs(values, path, path, *series.at(0)))
