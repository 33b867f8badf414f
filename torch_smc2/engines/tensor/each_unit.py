"""Run any filter on a stack of units, one unit after another."""

from dataclasses import replace

from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filter, Filtered, FilterPlan, concatenate
from torch_smc2.randomness import Key


class EachUnit(Filter):
    """Stands in for a filter in torch operations that reads only one series."""

    def __init__(self, engine: Engine, name: str) -> None:
        units = engine.series.joined
        self.filters = [engine.with_series(units.part(index)).filter(name) for index in range(engine.series.depth)]
        vars(self).update(name=name, exact=self.filters[0].exact, carry_size=self.filters[0].carry_size)

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        count, parts = len(values) // len(self.filters), []
        for index, runner in enumerate(self.filters):
            rows = slice(index * count, (index + 1) * count)
            before, reference = (None if given is None else given[rows] for given in (plan.before, plan.reference))
            parts.append(runner.run(values[rows], replace(plan, before=before, reference=reference), key.child(index)))
        return concatenate(parts)

    def cost(self, count: int, plan: FilterPlan) -> float:
        return len(self.filters) * self.filters[0].cost(count // len(self.filters), plan)
