"""Run an engine on many units of a panel at once."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.engines.protocol import Engine, FilterPlan
from torch_smc2.model.stack import Stack, alike
from torch_smc2.panels.conditional import Given
from torch_smc2.randomness import Key
from torch_smc2.weights import without_nan

Paths = list[Tensor]
"""For each stack `(its units * P, length, *state)`."""

# Of a stack, which bounds what a launch allocates and keeps it near the cache.
_MOST_ROWS = 2048
# In nominal nanoseconds: the host's work around an update, for each stack, and for each unit and particle.
_UPDATE_COST, _STACK_COST, _ROW_COST = 1.5e6, 100e3, 60.0


class Units:
    """Some units, cut to the rows that a target has, in stacks. Tensors are `(units, P, ...)`, in the order `members`.

    Attributes:
        members: Their places in the panel.
        places: Those of each stack's units among the members.
        filter_cost: State particles times steps, summed over the filters run so far.
    """

    def __init__(self, engine: Engine, members: Sequence[int], lengths: Sequence[int] | None = None) -> None:
        """`engine` is that of the whole panel, and `lengths` has an entry for each of its units."""
        self.model, self.engine, data = engine.model, engine, engine.series.data
        stops = {unit: None if lengths is None else lengths[unit] for unit in members}
        panel = self.model.series(data._cut(stops))  # type: ignore[union-attr]
        panel.has_partial_gaps = engine.series.has_partial_gaps
        groups = alike(panel, range(len(members)), _MOST_ROWS)
        self.members = [members[index] for group in groups for index in group]
        self.engines = [engine.with_series(Stack(panel, group)) for group in groups]
        self.places = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, groups))])]
        self.filter_cost = 0.0

    def __len__(self) -> int:
        return len(self.members)

    def stack(self, paths: Sequence[Tensor]) -> Paths:
        """Join the members' paths, out of those of all the panel's units."""
        return [torch.cat([paths[unit] for unit in self.members[place]]) for place in self.places]

    def unstack(self, paths: Paths) -> dict[int, Tensor]:
        parts = (path for place, held in zip(self.places, paths) for path in held.chunk(place.stop - place.start))
        return dict(zip(self.members, parts))

    def constrain(self, given: Given, own: Tensor) -> tuple[Tensor, Tensor]:
        """Give the flat values, and the log-prior of each unit's own position given the shared one."""
        return constrain(self.engine, given, own)

    def filter(
        self, name: str, values: Tensor, sizes: Sequence[int], key: Key, reference: Paths | None = None, **plan: Any
    ) -> tuple[Tensor, Paths]:
        """Run a filter of each stack's size. Returns the log-likelihoods, and any paths that `plan` asks for."""
        results = []
        for index, (engine, place, size) in enumerate(zip(self.engines, self.places, sizes)):
            held = None if reference is None or name in EXACT_FILTERS else reference[index]
            whole = FilterPlan(size, len(engine.series), reference=held, **plan)
            results.append(engine.filter(name).run(values[place].flatten(0, 1), whole, key.child(index)))
            self.filter_cost += size * len(engine.series) * engine.series.depth * values.shape[1]
        log_likelihood = torch.cat([result.log_likelihood for result in results]).reshape(values.shape[:2])
        return without_nan(log_likelihood), [result.path for result in results if result.path is not None]

    def cost(self, name: str, count: int, sizes: Sequence[int], **plan: Any) -> float:
        """The nominal time of `filter` for `count` parameter particles."""
        return sum(
            engine.filter(name).cost(count * engine.series.depth, FilterPlan(size, len(engine.series), **plan))
            for engine, size in zip(self.engines, sizes)
        )

    def host_cost(self, count: int) -> float:
        """The nominal time of an update, besides its filters or densities."""
        return _UPDATE_COST + _STACK_COST * len(self.engines) + _ROW_COST * len(self) * count

    def over_paths(
        self, compute: Callable[[Engine, Tensor, Tensor], tuple[Tensor, Any]], given: Given, own: Tensor, held: Paths
    ) -> tuple[Tensor, Paths]:
        """Call `compute` with each stack's engine, positions and `held`, for a joint log-density and perhaps paths.

        The prior of the shared parameters, which each unit's density includes, is taken out.
        """
        position = self.model.hierarchy.join(given.position, own)
        results = [
            compute(engine, position[place].flatten(0, 1), path)
            for engine, place, path in zip(self.engines, self.places, held)
        ]
        joint = torch.cat([density for density, _ in results]).reshape(own.shape[:2])
        return without_nan(joint - given.log_prior), [path for _, path in results if path is not None]


def constrain(engine: Engine, given: Given, own: Tensor) -> tuple[Tensor, Tensor]:
    """As `Units.constrain`, for any number of units."""
    position = engine.model.hierarchy.join(given.position, own)
    values, joint = engine.constrain(position.flatten(0, 1))
    return values.unflatten(0, own.shape[:2]), without_nan(joint.reshape(own.shape[:2]) - given.log_prior)
