"""Weigh the shared parameters by more rows of one unit, whose own parameters and path are summed out.

Each particle has M candidates for the unit's own parameters, with a filter each. If the unit has rows already, the
particle's own are one of them, with a filter conditional on its path. The weight is the ratio of the candidates' total
weights with and without the new rows, and one candidate is kept. That is exact for any M.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filtered, FilterPlan, concatenate
from torch_smc2.panels.conditional import Conditional, Given, draw_from_prior
from torch_smc2.panels.units import constrain
from torch_smc2.randomness import Key
from torch_smc2.weights import without_nan


@dataclass(frozen=True)
class Candidates:
    """Candidates for one unit. Tensors are `(M, P, ...)`.

    Attributes:
        engine: That of the unit.
        log_ratio: Of their prior to their proposal.
        reference: The particles' paths, `(P, rows so far, *state)`, if the first candidate is the particle's own.
    """

    engine: Engine
    own: Tensor
    values: Tensor
    log_ratio: Tensor
    reference: Tensor | None = None

    @classmethod
    def draw(
        cls,
        engine: Engine,
        given: Given,
        proposal: Conditional | None,
        count: int,
        key: Key,
        held: tuple[Tensor, Tensor] | None = None,
    ) -> "Candidates":
        """Draw from a unit's `proposal`, or from its prior. `held` has the particles' own positions and paths."""
        hierarchy = engine.model.hierarchy
        own = draw_from_prior(hierarchy, given, count, key) if proposal is None else proposal.draw(given, key, count)
        if held is not None:
            own[0] = held[0]
        values, log_prior = constrain(engine, given, own)
        if proposal is None or not hierarchy.own_dimension:
            log_ratio = log_prior.masked_fill(log_prior.isfinite(), 0.0)
        else:
            log_ratio = without_nan(log_prior - proposal.log_density(given, own))
        return cls(engine, own, values, log_ratio, None if held is None or not held[1].shape[1] else held[1])

    def filter(self, name: str, plan: FilterPlan, key: Key) -> Filtered:
        """Run each candidate's filter."""
        runner, values, count = self.engine.filter(name), self.values.flatten(0, 1), self.own.shape[1]
        if self.reference is None or runner.exact:
            filtered = runner.run(values, plan, key)
        else:
            parts = [runner.run(values[:count], replace(plan, reference=self.reference), key.child(0))]
            if len(self.own) > 1:
                parts.append(runner.run(values[count:], plan, key.child(1)))
            filtered = concatenate(parts)
        return Filtered._make(None if member is None else member.unflatten(0, (-1, count)) for member in filtered)

    def log_weights(self, increments: Tensor) -> Tensor:
        """Weigh the candidates by no rows, one row, and so on: `(M, P, 1 + steps)`."""
        return without_nan(torch.cat([self.log_ratio[..., None], increments], -1).cumsum(-1))

    def log_total(self, log_weights: Tensor, rows: int) -> Tensor:
        """The denominator of a particle's weight, `(P,)`, given its candidates' weights by the `rows` that it has."""
        return log_weights.logsumexp(0) if rows else torch.full_like(log_weights[0], math.log(len(self.own)))


def pick(log_weights: Tensor, key: Key) -> tuple[Tensor, Tensor]:
    """Choose one candidate for each particle by its weight, as an index into `(M, P, ...)`."""
    count, device = log_weights.shape[1], log_weights.device
    cumulative = log_weights.softmax(0).nan_to_num(1.0).cumsum(0)
    chosen = (cumulative < key.uniform(count, device=device) * cumulative[-1]).sum(0)
    return chosen.clamp(max=len(log_weights) - 1), torch.arange(count, device=device)


def relative_variance(new: Tensor, old: Tensor | None) -> Tensor:
    """Estimate for each particle the variance of its weight over its square, times the number of candidates."""
    count = len(new)
    change = new.softmax(0) - (1 / count if old is None else old.softmax(0))
    return (change.square().sum(0) * count**2 / max(count - 1, 1)).nan_to_num(float(count))
