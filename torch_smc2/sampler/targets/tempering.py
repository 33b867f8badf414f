"""Density tempering: raise the likelihood's power as far as the weights allow."""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.engines.protocol import Filtered, FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.kernels.protocol import Population, Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.prior import draw_from_prior
from torch_smc2.sampler.targets.protocol import Exchange, TargetSequence
from torch_smc2.weights import effective_sample_size, without_nan

_BISECTIONS = 40
_SMALLEST_LOG_STEP = -700.0
# An exchange of filters misses the share of them that die. Below this, that is lost in the evidence's own error.
_MAX_DEAD_SHARE = 0.005


class _Tempering(TargetSequence):
    @abstractmethod
    def _first_plan(self, state: State) -> FilterPlan:
        """Plan the filter that gives each draw from the prior what it holds at temperature 0."""

    @abstractmethod
    def _log_likelihood(self, state: State) -> Tensor:
        """Give this rank's terms that the temperature multiplies."""

    def reweight(self, state: State) -> State:
        """Reweight equally weighted particles to the temperature at which their ESS falls to its threshold."""
        context = self.context
        if not state.num_observations:
            return self._begin(state)
        local = self._log_likelihood(state)
        log_likelihood = context.ranks.read(local, context.total)
        if not log_likelihood.isfinite().any():
            raise self._collapse(state)

        step = _largest_step(log_likelihood, 1 - state.temperature, context.adaptation.ess_threshold)
        temperature = max(state.temperature + step, math.nextafter(state.temperature, 1))
        temperature = 1.0 if step == 1 - state.temperature else min(temperature, 1.0)
        step = temperature - state.temperature
        log_total = float((step * log_likelihood).logsumexp(0))
        return state.succeeded_by(
            log_weights=step * local - log_total,
            temperature=temperature,
            weighted=True,
            needs_move=True,
            log_evidence=state.log_evidence + log_total - math.log(context.total),
        )

    def _begin(self, state: State) -> State:
        plan = self._first_plan(state)
        filtered = self._filter(state.position, plan, state.key)
        return state.succeeded_by(
            paths=state.paths if filtered.path is None else Chunks.of(filtered.path),
            log_likelihood=filtered.log_likelihood if self.context.tuners[0].marginal else None,
            carry=filtered.carry,
            num_observations=plan.stop,
            temperature=0.0,
            filtered=None,
            filter_cost=state.filter_cost + self.context.total * plan.num_particles * plan.stop,
        )

    def _filter(self, position: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        engine = self.context.engine
        return engine.filter(self.context.tuners[0].filter).run(
            engine.constrain(position)[0], plan, self.context.ranks.own(key)
        )

    def _collapse(self, state: State) -> CollapseError:
        """Find the observation at which the last of the particles' filters dies."""
        context, reference = self.context, state.paths.whole() if state.log_likelihood is None else None
        plan = FilterPlan(
            self._first_plan(state).num_particles, state.num_observations, reference=reference, increments=True
        )
        increments = self._filter(state.position, plan, state.key).increments
        assert increments is not None
        survived = context.ranks.read(torch.isfinite(increments.cumsum(1)).sum(1), context.total)
        t = min(int(survived.max()), state.num_observations - 1)
        return CollapseError(
            f"No draw from the prior explains the data up to {context.data.place(t)}, so tempering cannot start. Check "
            'that observation, or use schedule="data", which takes them in one at a time.'
        )


class PathTempering(_Tempering):
    """The targets have a power of the observations' density given the path. Particle Gibbs first leads to these."""

    def target(self, state: State) -> Target:
        return Target(self.context.engine, state.num_observations, temperature=state.temperature)

    def _first_plan(self, state: State) -> FilterPlan:
        return FilterPlan(1, len(self.context.data), temperature=0.0, path="traced")

    def _log_likelihood(self, state: State) -> Tensor:
        path = state.paths.whole()
        density = self.context.engine.density(state.position, path, 1.0)
        return without_nan(density.observation).masked_fill(path.isnan().flatten(1).any(1), -math.inf)


class LikelihoodTempering(_Tempering):
    """The targets have a power of the first kernel's likelihood, or of its estimate."""

    def target(self, state: State) -> Target:
        return Target(
            self.context.engine, state.num_observations, power=state.temperature, holds_estimate=not self.context.exact
        )

    def exchange(self, state: State, population: Population, old_size: int, key: Key) -> Exchange:
        """Bring in filters of the new size by importance weights (Chopin, Jacob and Papaspiliopoulos 2013, Sec. 3.6).

        Those weights cannot reach the mass where a filter of the old size dies. If such filters do die, tempering
        starts again with the new size.
        """
        assert population.log_likelihood is not None
        context, plan = self.context, self._first_plan(state)
        state = replace(
            state, filter_cost=state.filter_cost + context.total * (old_size + plan.num_particles) * plan.stop
        )
        trial = self._filter(population.position, replace(plan, num_particles=old_size, path=None), key.child(0))
        if context.ranks.read(trial.log_likelihood, context.total).isinf().double().mean() > _MAX_DEAD_SHARE:
            return Exchange(self._restart(state), None)
        filtered = self._filter(population.position, plan, key.child(1))
        log_weights = context.ranks.read(
            state.temperature * (filtered.log_likelihood - population.log_likelihood), context.total
        )
        state = replace(
            state, log_evidence=state.log_evidence + float(log_weights.logsumexp(0)) - math.log(context.total)
        )
        return Exchange(state, Population(population.position, filtered.path, filtered.log_likelihood), log_weights)

    def _restart(self, state: State) -> State:
        kept = {name: getattr(state, name) for name in ("tunings", "filter_cost", "cost", "warned", "call_start")}
        return replace(draw_from_prior(self.context, state.seed, state.counter), counter=state.counter + 1, **kept)

    def _first_plan(self, state: State) -> FilterPlan:
        size, multinomial = state.tunings[0].num_state_particles, self.context.tuners[0].multinomial
        return FilterPlan(
            size, len(self.context.data), multinomial=multinomial, standalone=True, **state.population.wanted
        )

    def _log_likelihood(self, state: State) -> Tensor:
        assert state.log_likelihood is not None
        return state.log_likelihood


def _largest_step(log_likelihood: Tensor, room: float, threshold: float) -> float:
    alive = int(log_likelihood.isfinite().sum())
    # However small the step, impossible particles are lost. Where they are many, aim at a share of the rest.
    wanted = threshold * (len(log_likelihood) if alive > (1 + threshold) / 2 * len(log_likelihood) else alive)
    if effective_sample_size(room * log_likelihood) >= wanted:
        return room
    low, high = _SMALLEST_LOG_STEP, math.log(room)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_sample_size(math.exp(middle) * log_likelihood) >= wanted else (low, middle)
        )
    return math.exp(low)
