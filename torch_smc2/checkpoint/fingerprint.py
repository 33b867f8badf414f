"""Tell whether a state belongs to a model. Code cannot be compared, so its densities are."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_smc2.checkpoint.schema import SavedModel
from torch_smc2.data import Data
from torch_smc2.distributions import format_1_bijection
from torch_smc2.errors import CheckpointError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.independence import Inputs, on_fixed_noise
from torch_smc2.model.copying import copy_module
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.known_values import digest_known_values, first_mismatch, portable_values
from torch_smc2.model.layout import Layout
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.spec import STATE_DENSITY, Capability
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
        original: A copy that can stand in for the user's model, should that change.
    """

    digests: dict[str, str]
    values: dict[str, dict[str, Any]]
    parameters: Parameters
    original: nn.Module

    @classmethod
    def of(cls, live: nn.Module, model: PreparedModel) -> Self:
        parameters = Parameters(FrozenModel(live, torch.float64, _HOST), model.parameters.sites)
        original = copy_module(live, lambda tensor: tensor.detach().clone())
        return cls(digest_known_values(live), portable_values(live), parameters, original)

    def in_format_1(self) -> Self:
        """Read positions as format 1 did, where that of an angle was the angle itself."""
        return replace(self, parameters=Parameters(self.parameters.model, self.parameters.sites, format_1_bijection))

    def moved_from_format_1(self, position: Tensor) -> Tensor | None:
        """Convert positions of format 1 to today's, or return `None` if they mean the same."""
        old, new = (identity.parameters.constrain(position.double())[0] for identity in (self.in_format_1(), self))
        return None if old.allclose(new, equal_nan=True) else self.parameters.unconstrain(old).to(position.dtype)


def describe_shapes(model: PreparedModel) -> dict[str, Any]:
    parameters = [[name, list(site.shape)] for name, site in model.parameters.sites.items()]
    state = model.spec.state
    entries = {"entries": [[name, list(entry.shape)] for name, entry in state.entries.items()]} if state.named else {}
    return {"parameters": parameters, "state": list(state.shape), **entries}


def save_model(identity: ModelIdentity, model: PreparedModel, probe: dict[str, Tensor]) -> SavedModel:
    return {
        "dtype": str(model.dtype).removeprefix("torch."),
        "shapes": describe_shapes(model),
        "known_values": deepcopy(identity.values),
        "probe": probe,
    }


def check_known_values(saved: SavedModel, live: nn.Module) -> None:
    if (name := first_mismatch(saved["known_values"], portable_values(live))) is not None:
        raise CheckpointError(f"The saved state belongs to another model: the prior or known value `{name}` differs.")


def check_shapes(saved: SavedModel, model: PreparedModel) -> None:
    if (then := saved["shapes"]) != (now := describe_shapes(model)):
        raise CheckpointError(f"The saved state belongs to a model with the shapes {then}, but this one has {now}.")


def compute_fingerprint(
    identity: ModelIdentity,
    model: PreparedModel,
    data: Data,
    members: Mapping[str, Any],
    like: Collection[str] | None = None,
) -> dict[str, Tensor]:
    """Compute what the model makes of the heaviest few saved particles, by the part that is responsible.

    Args:
        like: The parts of an earlier probe, which this one repeats as far as the model allows.
    """
    frozen = identity.parameters.model
    rows = members["log_weights"].cpu().argsort(descending=True, stable=True)[:PROBED_PARTICLES]
    position, path = (frozen.place(members[name].cpu()[rows]) for name in ("position", "paths"))
    values, log_prior = identity.parameters.constrain(position)
    length = members["num_observations"]
    methods = probe_methods(identity, model, data, values, path, length, like) if length else {}
    return {"prior": torch.cat([values, log_prior[:, None]], -1), **methods}


def probe_methods(
    identity: ModelIdentity,
    model: PreparedModel,
    data: Data,
    values: Tensor,
    path: Tensor,
    length: int,
    like: Collection[str] | None = None,
) -> dict[str, Tensor]:
    """Run the model's methods on the first `length` rows, at values and paths that `identity`'s copy has placed."""
    frozen, spec, probes = identity.parameters.model, model.spec, {}
    signature = replace(spec, state=_widened(spec.state), observation=_widened(spec.observation))
    bound = BoundModel(frozen, identity.parameters.unflatten(values[:, None]), signature)
    series, at_once = Series(data, signature.observation, spec.timing, _HOST), spec.can(Capability.BATCHED_TIME)
    # A model that runs only on its own device or in float32 must still be saved, if with less to know it by.
    with Key(0).seeded(_HOST), suppress(RuntimeError, TypeError, ValueError, AssertionError):
        if not path.shape[1]:
            path = _stand_in_path(bound, series, values, length)
        probes["observation"] = observation_log_density(bound, path, series, at_once)
        if spec.can(*STATE_DENSITY) if like is None else _DENSITY in like:
            probes[_DENSITY] = state_log_density(bound, path, series, at_once)
        elif (draws := _typical_draws(bound, series, values, path)) is not None:
            probes[_DRAWS] = draws
    return probes


def check_fingerprint(saved: dict[str, Tensor], probes: dict[str, Tensor]) -> None:
    for name, old in saved.items():
        new = probes.get(name)
        if new is None or old.shape != new.shape or not torch.allclose(old.cpu(), new, _TOLERANCE, _TOLERANCE, True):
            raise CheckpointError(f"The saved state belongs to another model: its {name} gives other numbers.")


def _widened(layout: Layout) -> Layout:
    def widen(dtype: torch.dtype) -> torch.dtype:
        return torch.float64 if dtype.is_floating_point else dtype

    return Layout.of(
        {name: (entry.shape, widen(entry.dtype)) for name, entry in layout.entries.items()}, widen(layout.dtype)
    )


def _stand_in_path(bound: BoundModel, series: Series, values: Tensor, length: int) -> Tensor:
    """Make paths for a fit that holds none: two states, drawn on fixed noise, in turns."""

    def draw(inputs: Inputs) -> Tensor:
        first = bound.draw_state(None, inputs.step, (len(values), 1))
        return torch.cat([first, bound.draw_state(first, series.at(min(length - 1, 1))[1], (len(values), 1))], 1)

    if (states := on_fixed_noise(draw, Inputs(values, values, values, *series.at(0)))) is None:
        raise ValueError("the model draws from a generator of its own")
    return states[:, torch.arange(length, device=_HOST) % 2]


def _typical_draws(bound: BoundModel, series: Series, values: Tensor, path: Tensor) -> Tensor | None:
    """Run a simulator, which has no density to probe, on fixed noise at steps spread over the series."""
    batch, last = (len(path), 1), path.shape[1] - 1
    times = sorted({last * (1 + part) // _PROBED_STEPS for part in range(_PROBED_STEPS)} - {0})

    def draw(inputs: Inputs) -> Tensor:
        later = [bound.draw_state(path[:, t - 1 : t], series.at(t)[1], batch) for t in times]
        return torch.cat([bound.draw_state(None, inputs.step, batch), *later], 1).double()

    return on_fixed_noise(draw, Inputs(values, path, path, *series.at(0)))
