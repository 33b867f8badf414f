"""Which of a model's parameters a panel's units share, and which each has for itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_smc2.errors import ModelError
from torch_smc2.model.frozen import Scope
from torch_smc2.model.parameters import Parameters, Site, Values
from torch_smc2.randomness import Key


class Hierarchy:
    """Splits the flat values and positions of one unit into a shared part and the unit's own, and joins them again.

    Attributes:
        shared: The shared parameters alone, whose prior reads no others.
        own: The sites of the `PerUnit` parameters, with their columns in the unit's own part.
        per_unit: The names of those, and of the derived parameters that follow from them.

    Raises:
        ModelError: If the prior of a shared parameter reads a `PerUnit` one.
    """

    def __init__(self, parameters: Parameters, example: Tensor) -> None:
        """`example` is a batch of flat values."""
        self.parameters, model = parameters, parameters.model
        own = [name for name in parameters.sites if model.is_per_unit(name)]
        self.parents = {name: self._parents(name, example) for name in model.names}
        """For each parameter, those that its prior or formula reads, directly or through derived ones."""
        self.per_unit = [name for name in model.names if model.is_per_unit(name) or self.parents[name] & {*own}]
        if wrong := [name for name in self.per_unit if name in parameters.sites and name not in own]:
            raise ModelError(
                f"`{wrong[0]}` is shared by all units, but its prior reads `{min(self.parents[wrong[0]] & {*own})}`, "
                "of which each unit has its own. Declare it with PerUnit too."
            )
        shared = [name for name in parameters.sites if name not in own]
        self.shared = Parameters(model, _laid_out(parameters.sites, shared), parameters.bijection)
        self.own = _laid_out(parameters.sites, own)
        self.own_dimension = parameters.dimension - self.shared.dimension

    def join(self, shared: Tensor, own: Tensor) -> Tensor:
        """Make the units' positions `(..., D)` from a shared and an own part, whose batch shapes broadcast."""
        joined = own.new_empty(*torch.broadcast_shapes(shared.shape[:-1], own.shape[:-1]), self.parameters.dimension)
        for name, site in self.parameters.sites.items():
            part, sites = (own, self.own) if name in self.own else (shared, self.shared.sites)
            joined[..., site.position_columns] = part[..., sites[name].position_columns]
        return joined

    def own_part(self, position: Tensor) -> Tensor:
        """Take the unit's own columns from whole positions."""
        return position[..., list(self.parameters.coordinates(set(self.own)))]

    def read(self, given: Mapping[str, Any], units: int, count: int | None = None) -> tuple[Values, int, bool]:
        """Check a user's values for a panel.

        Returns:
            Each as `(count, units, *event)`; the count; and whether any had an axis of that count.
        """
        shared, _ = self.parameters.read_values({} if isinstance(given, Mapping) else given)
        rest = {name: value for name, value in given.items() if name not in self.own}
        own = {name: self.parameters.as_tensor(given[name]) for name in self.own if name in given}
        counts = [count] if count else []
        for name, value in own.items():
            shape = self.own[name].shape
            if value.shape[1:] == (units, *shape) and len(value) and counts[:1] in ([], [len(value)]):
                counts.append(len(value))
            elif value.shape not in (shape, (units, *shape)):
                raise ValueError(
                    f"The values of `{name}` have shape {tuple(value.shape)}, but it has shape {tuple(shape)} in each "
                    f"of {units} units. Give {(units, *shape)}, or as many rows of that as of the other parameters."
                )
        shared, count = self.parameters.read_values(rest, counts[0] if counts else None)
        has_rows = bool(counts) or any(
            self.parameters.as_tensor(rest[name]).shape != self.shared.sites[name].shape for name in shared
        )
        values = {name: value[:, None] for name, value in shared.items()} | own
        sites = self.parameters.sites
        return {name: value.expand(count, units, *sites[name].shape) for name, value in values.items()}, count, has_rows

    def read_all(self, given: Mapping[str, Any], units: int) -> tuple[Tensor, bool]:
        """Check a user's values of every parameter, and flatten them to `(units, P, num_values)`."""
        values, count, has_rows = self.read(given, units)
        self.parameters.check_complete(values)
        return self.parameters.flatten(values, (count, units)).transpose(0, 1), has_rows

    def sample(self, count: int, units: int, key: Key, given: Values) -> Tensor:
        """Draw flat values `(units, count, num_values)` from the prior, except for those that `read` has given."""
        fixed = {name: value[:, 0] for name, value in given.items() if name not in self.own}
        shared = self.shared.unflatten(self.shared.sample(count, key.child(0), fixed))
        known = {name: value.expand(units, *value.shape) for name, value in shared.items()}
        known |= {name: value.transpose(0, 1) for name, value in given.items() if name in self.own}
        rows = {name: value.flatten(0, 1) for name, value in known.items()}
        return self.parameters.sample(units * count, key.child(1), rows).unflatten(0, (units, count))

    def report(self, values: Tensor) -> Values:
        """Name flat values `(units, P, num_values)`: shared ones `(P, *event)`, the others `(P, units, *event)`."""
        first, every = self.parameters.report(values[0]), self.parameters.report(values.flatten(0, 1))
        return {
            name: every[name].unflatten(0, values.shape[:2]).transpose(0, 1).contiguous()
            if name in self.per_unit
            else value
            for name, value in first.items()
        }

    def _parents(self, name: str, example: Tensor) -> frozenset[str]:
        scope = Scope(self.parameters.unflatten(example))
        with self.parameters.model.within(scope):
            self.parameters.model.prior(name)
        return frozenset(scope.reads & self.parameters.sites.keys())


def _laid_out(sites: Mapping[str, Site], names: Sequence[str]) -> dict[str, Site]:
    """Give the sites called `names` columns of their own, side by side."""
    chosen, values, positions = {}, 0, 0
    for name in names:
        shape, position_shape = sites[name].shape, sites[name].position_shape
        value_columns = slice(values, values := values + shape.numel())
        chosen[name] = Site(
            shape, position_shape, value_columns, slice(positions, positions := positions + position_shape.numel())
        )
    return chosen
