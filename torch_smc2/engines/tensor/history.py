"""The particles of every step of a batch of filters, and the two ways to draw a path from them."""

import torch
from torch import Tensor

from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.engines.tensor.resampling import pick, take
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.series import Series
from torch_smc2.model.spec import Capability, ModelSpec
from torch_smc2.weights import without_nan


class History:
    """Backward sampling needs a state that forgets (`ModelSpec.memory`). Without one, the ancestors are traced."""

    def __init__(self, plan: FilterPlan, spec: ModelSpec) -> None:
        self.plan = plan
        self.memory = (spec.memory or 0) if plan.path == "backward" and spec.can(Capability.DRAW_DENSITY) else 0
        self.states: list[Tensor] = []
        self.ancestors: list[Tensor] = []
        self.log_weights: list[Tensor] = []

    def record(self, x: Tensor, ancestors: Tensor, log_weights: Tensor) -> None:
        self.states.append(x)
        self.ancestors.append(ancestors)
        if self.memory:
            self.log_weights.append(log_weights)

    def draw_path(self, final_weights: Tensor, bound: BoundModel, series: Series) -> Tensor:
        """Draw one path for each filter, `(P, steps, *event)`."""
        slot = pick(final_weights)
        later = [take(self.states[-1], slot)]
        for index in reversed(range(len(self.states) - 1)):
            slot = self.ancestors[index + 1].gather(1, slot)
            if self.memory:
                onward = self._onward(bound, series, index, later[: -self.memory - 1 : -1])
                log_weights = without_nan(self.log_weights[index] + onward)
                chosen = pick((log_weights - log_weights.amax(-1, keepdim=True)).exp())
                # A step with no density, as at a zero scale, could have come from its own ancestor alone.
                slot = torch.where(log_weights.gather(1, slot).isfinite(), chosen, slot)
            later.append(take(self.states[index], slot))
        path = later[::-1]
        for index in range(1, len(path) if self.memory > 1 else 0):
            path[index] = bound.replay(path[index], path[index - 1], series.at(self.plan.start + index)[1])[0]
        return torch.cat(path, 1)

    def _onward(self, bound: BoundModel, series: Series, index: int, ahead: list[Tensor]) -> Tensor:
        """Score the draws of the states `ahead` from each particle of a step, and the observations that it affects."""
        x, first = self.states[index], self.plan.start + index + 1
        if self.memory == 1:
            return bound.state_density(ahead[0], x, series.at(first)[1])
        terms = []
        for t, held in enumerate(ahead, first):
            y, step = series.at(t)
            x, term = bound.replay(held, x, step)
            terms.append(term)
            if t - first < self.memory - 1 and series.present[t] and self.plan.temperature > 0:
                terms.append(self.plan.temperature * bound.observation_density(y, x, step))
        return torch.stack(terms).sum(0)
