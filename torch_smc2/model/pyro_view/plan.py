"""The sites of the Pyro model and their supports, found once: NUTS and SVI call it thousands of times."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from torch_smc2.distributions import is_discrete, support
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.distributions.supports import between
from torch_smc2.model.frozen import Scope
from torch_smc2.model.layout import Layout
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.signature import STATE_METHODS


@dataclass(frozen=True)
class SitePlan:
    """The sites of a checked model.

    Attributes:
        order: The parameters to infer, each after those that its prior reads.
        derived: The number of event dimensions of each derived parameter.
        regions: For "x" and "y", the support of each entry at one step, or `None` for a discrete one.
    """

    order: tuple[str, ...]
    derived: dict[str, int]
    regions: dict[str, dict[str, Constraint | None]]


def plan_sites(model: PreparedModel) -> SitePlan:
    """Work out the sites of `model`, or look them up."""
    if SitePlan not in model.derived:
        values, order = model.parameters.unflatten(model.examples.values), []

        def infer(name: str, _prior: Distribution) -> Tensor:
            order.append(name)
            return values[name]

        with model.frozen.within(Scope({}, infer)):
            for name in values:
                model.frozen.read(name)
        reported, spec = model.parameters.report(model.examples.values), model.spec
        derived = {name: value.dim() - 1 for name, value in reported.items() if name not in values}
        regions = {
            "x": _regions(spec.state, [spec.distributions[method] for method in STATE_METHODS]),
            "y": _regions(spec.observation, [spec.distributions["observation"]]),
        }
        model.derived[SitePlan] = SitePlan(tuple(order), derived, regions)
    return model.derived[SitePlan]


def _regions(layout: Layout, methods: list[Mapping[str, Distribution]]) -> dict[str, Constraint | None]:
    return {
        name: _common_region([returned[name] for returned in methods] if all(name in r for r in methods) else [])
        if entry.dtype.is_floating_point
        else None
        for name, entry in layout.entries.items()
    }


def _common_region(examples: list[Distribution]) -> Constraint | None:
    """A support that holds for all particles and steps. Where it varies, the density is -inf outside it instead."""
    if any(map(is_discrete, examples)):
        return None
    regions = [innermost(support(example)) for example in examples]
    if not regions or any(map(constraints.is_dependent, regions)):
        return constraints.real
    if any(region.event_dim for region in regions):
        return regions[0] if all(region is regions[0] for region in regions) else constraints.real
    lowers, uppers = ({_constant(end) for end in ends} for ends in zip(*map(bounds, regions)))
    return between(*(ends.pop() if len(ends) == 1 else None for ends in (lowers, uppers)))


def _constant(end: Tensor | float | None) -> float | None:
    distinct = [] if end is None else torch.as_tensor(end, dtype=torch.float64).unique().tolist()
    return distinct[0] if len(distinct) == 1 else None
