"""Take in a panel's rows, a unit at a time, until the particles need moving.

A unit goes in whole if the particles can bear it, and else as far as they can. Between units they are resampled but
not moved, so a stage is due only when few of the last stage's particles have descendants. That happens each time the
panel has grown by some factor, so all the stages together cost a few times the last.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Filtered, FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.panels.candidates import Candidates, pick, relative_variance
from torch_smc2.panels.conditional import Conditional, Given
from torch_smc2.panels.pilot import fit_proposals, pilot_size
from torch_smc2.panels.sizes import own_size
from torch_smc2.panels.state import PanelContext, PanelState, resampled
from torch_smc2.panels.units import Units
from torch_smc2.randomness import Key
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import clamp
from torch_smc2.weights import effective_sample_size, systematic_ancestors, without_nan

# As shares of `Adaptation.ess_threshold`: the diversity at which a stage is due, and the least that a unit may leave.
_STAGE_SHARE, _FLOOR_SHARE = 0.4, 0.1
# The variance that the candidates' noise may add to a log-weight, were all the units so far weighed at once.
_WEIGHT_VARIANCE, _CANDIDATE_RANGE = 4.0, (2, 48)
# The most steps of all the candidates' filters that are held at once.
MOST_STEPS = 2**23
_LEAST_HORIZON, _LEAST_SEQUENTIAL_SIZE, _PILOT_UNITS = 16, 16, (2, 128)


def take_in(state: PanelState, context: PanelContext) -> PanelState:
    """Reweight by the waiting rows. The units go in a random order, since a sorted one would drag the posterior along.

    Raises:
        CollapseError: If no particle can explain the next row.
    """
    order, parts = Key.from_seed(state.seed).child(-3), context.engine.series.parts
    waiting = [unit for unit, length in enumerate(state.lengths) if length < len(parts[unit])]
    waiting.sort(key=lambda unit: order.child(unit).value)
    intake = _Intake(state, context)
    for index, unit in enumerate(waiting):
        if unit not in intake.proposals:
            intake.propose(waiting[index:])
        intake.take(unit)
        context.progress.reached(replace(state, lengths=tuple(intake.lengths)))  # type: ignore[arg-type]
        if intake.needs_move:
            break
    return intake.finish()


class _Intake:
    """Only the shared parameters are resampled at once. Each unit's own follow at the end, through all the ancestors.

    Attributes:
        log_weights: Those of all ranks, on the host.
        roots: Each particle's ancestor in the state that this began from.
        resamplings: The ancestors drawn so far.
        entered_at: For each unit taken, how many resamplings came before.
    """

    def __init__(self, state: PanelState, context: PanelContext) -> None:
        self.state, self.context, self.ranks, self.hierarchy = state, context, context.ranks, context.model.hierarchy
        self.given, self.log_weights = (
            Given.at(state.shared, self.hierarchy),
            self.ranks.read(state.log_weights, context.total),
        )
        self.first = self.given.gathered(self.ranks, context.total), self.log_weights.softmax(0)
        self.moments = Moments.fit(self.first[0].position.to("cpu", torch.float64), self.first[1], state.covariance)
        self.own, self.paths, self.lengths = list(state.own), list(state.paths), list(state.lengths)
        self.roots, self.resamplings = torch.arange(context.total, device="cpu"), list[Tensor]()
        self.entered_at: dict[int, int] = {}
        self.proposals: dict[int, Conditional] = {}
        self.tuning, self.diversity, self.needs_move = state.tuning, state.diversity, False
        self.log_evidence, self.evidence_variance, self.filter_cost = state.log_evidence, state.evidence_variance, 0
        self.threshold = context.settings.adaptation.ess_threshold * context.total
        # A small population must keep enough ancestors to fit proposals to.
        self.due = max(_STAGE_SHARE * self.threshold, min(self.threshold, 10 * (state.shared.shape[1] + 1)))

    def propose(self, waiting: list[int]) -> None:
        """Fit the proposals of the next units, about as many as are likely to go in before a stage."""
        state, context, (given, weights) = self.state, self.context, self.first
        batch = waiting[: clamp(sum(map(bool, self.lengths)) / 2, *_PILOT_UNITS)]
        key = state.key.child(-1).child(batch[0])
        if old := [unit for unit in batch if state.lengths[unit]]:
            own, on_device = context.everyones(state.own[old]), weights.to(state.own.device)
            fitted = Conditional.fit(given, own, self.moments, on_device[None], state.diversity / 2).widened(1.05)
            self.proposals |= {unit: fitted.take([index]) for index, unit in enumerate(old)}
        if new := [unit for unit in batch if not state.lengths[unit]]:
            offset, units = key.child(0).uniform(1, device=weights.device), Units(context.engine, new)
            size = pilot_size(self.hierarchy.shared.dimension, self.hierarchy.own_dimension)
            rows = systematic_ancestors(self.log_weights.softmax(0), size, offset)
            few = given.take(self.roots[rows].to(given.position.device))
            fitted = fit_proposals(units, few, self.moments, self.tuning, key.child(1))
            self.proposals |= {unit: fitted.take([index]) for index, unit in enumerate(units.members)}
            self.filter_cost += round(units.filter_cost)

    def take(self, unit: int) -> None:
        key = self.ranks.own(self.state.key.child(unit))
        if self.lengths[unit] or not (self._take_whole(unit, key.child(0)) or self.needs_move):
            self._take_rows(unit, key.child(1))

    def finish(self) -> PanelState:
        state, lineage, descents = self.state, None, [None]
        for ancestors in reversed(self.resamplings):
            descents.append(lineage := ancestors if lineage is None else ancestors[lineage])  # type: ignore[arg-type]
        unmoved = replace(state, own=self.own, paths=tuple(self.paths))  # type: ignore[arg-type]
        own = [
            descents[-1 - self.entered_at.get(unit, 0)] if length else None for unit, length in enumerate(self.lengths)
        ]
        return state.succeeded_by(
            shared=self.given.position,
            **resampled(unmoved, own, self.ranks),
            log_weights=self.log_weights[self.ranks.rows(self.context.total)].to(state.log_weights.device),
            lengths=tuple(self.lengths),
            tuning=self.tuning,
            diversity=self.diversity,
            unsettled=tuple(dict.fromkeys([*state.unsettled, *self.entered_at])),
            needs_move=self.needs_move or bool(self.resamplings) or not self._has_shared,
            log_evidence=self.log_evidence,
            evidence_variance=self.evidence_variance,
            filter_cost=state.filter_cost + self.filter_cost,
        )

    def _take_whole(self, unit: int, key: Key) -> bool:
        """Take all of a new unit, unless that leaves too few ancestors. Its filter may then look ahead."""
        candidates, plan = self._prepare(unit, len(self.context.engine.series.parts[unit]), self.proposals[unit], key)
        filtered = self._filter(candidates, plan, key)
        new = without_nan(candidates.log_ratio + filtered.log_likelihood)
        gain = self._read(new.logsumexp(0) - candidates.log_total(new, 0))
        self._learn(relative_variance(new, None), gain)
        if self._diversity(gain[:, None])[0] < _FLOOR_SHARE * self.threshold:
            self.needs_move = self._has_shared and self.diversity < self.context.total
            return False
        self._keep(unit, candidates, filtered, plan.stop, new, gain, key)
        return True

    def _take_rows(self, unit: int, key: Key) -> None:
        """Take a unit's next rows: all, or up to the first that calls for a stage, or up to twice as many as it has."""
        start, length = self.lengths[unit], len(self.context.engine.series.parts[unit])
        stop = min(length, max(2 * start, start + _LEAST_HORIZON))
        candidates, plan = self._prepare(unit, stop, self.proposals[unit] if start else None, key)
        plan = replace(plan, num_particles=max(plan.num_particles, _LEAST_SEQUENTIAL_SIZE), increments=True)
        filtered = self._filter(candidates, plan, key)
        assert filtered.increments is not None
        weights = candidates.log_weights(filtered.increments)[..., start:]
        gains = self._read(weights[..., 1:].logsumexp(0) - candidates.log_total(weights[..., 0], start)[:, None])
        diversity = self._diversity(gains).tolist()
        taken = len(diversity)
        if diversity[-1] < _FLOOR_SHARE * self.threshold:
            taken = next(index + (left > 0) for index, left in enumerate(diversity) if left < self.due)
        self.needs_move = start + taken < length
        if not taken:
            if not self.entered_at and self.diversity == self.context.total:
                raise _collapse(self.context, unit, start)
            return
        if start + taken < stop and plan.path:  # the same filters again, to draw the paths where they should stop
            filtered = self._filter(candidates, replace(plan, stop=start + taken), key)
        if start:
            self._learn(relative_variance(weights[..., taken], weights[..., 0]), gains[:, taken - 1])
        self._keep(unit, candidates, filtered, start + taken, weights[..., taken], gains[:, taken - 1], key)

    def _prepare(self, unit: int, stop: int, proposal: Conditional | None, key: Key) -> tuple[Candidates, FilterPlan]:
        context, tuning, model = self.context, self.tuning, self.context.model
        units = sum(map(bool, self.lengths)) if self._has_shared else 0
        most = min(MOST_STEPS // (context.total * stop * model.spec.state.size), _CANDIDATE_RANGE[1])
        count = clamp(tuning.candidate_variance * (8 + units) / _WEIGHT_VARIANCE, _CANDIDATE_RANGE[0], max(most, 1))
        count = 1 if context.exact and not self.hierarchy.own_dimension else count
        held = None
        if self.lengths[unit]:
            own, path = self.own[unit], self.paths[unit]
            held = (
                (self.ranks.take(own, self.roots), self.ranks.take(path, self.roots))
                if self.resamplings
                else (own, path)
            )
        engine = context.engine.with_series(context.engine.series.part(unit))
        size = own_size(model, tuning.filter, stop, tuning.noise_per_row)
        plan = FilterPlan(size, stop, path=None if context.exact else "traced")
        return Candidates.draw(engine, self.given, proposal, count, key.child(0), held), plan

    def _filter(self, candidates: Candidates, plan: FilterPlan, key: Key) -> Filtered:
        size = 1 if self.context.exact else plan.num_particles
        self.filter_cost += len(candidates.own) * self.context.total * size * plan.stop
        return candidates.filter(self.tuning.filter, plan, key.child(1))

    def _keep(
        self,
        unit: int,
        candidates: Candidates,
        filtered: Filtered,
        length: int,
        weights: Tensor,
        gain: Tensor,
        key: Key,
    ) -> None:
        """Keep one of each particle's candidates by their `weights`, reweight by `gain`, and resample if need be."""
        total, chosen = self.context.total, pick(weights, key.child(2))
        self.own[unit], self.lengths[unit], self.entered_at[unit] = (
            candidates.own[chosen],
            length,
            len(self.resamplings),
        )
        if filtered.path is not None:
            self.paths[unit] = filtered.path[chosen]
        diversity, log_weights = float(self._diversity(gain[:, None])), self.log_weights + gain
        self.log_evidence += float(log_weights.logsumexp(0))
        offset = self.state.key.child(-2).child(unit).uniform(1, device=gain.device)
        if not self._has_shared:  # the units are independent, so each is resampled by itself
            ancestors = systematic_ancestors(log_weights.softmax(0), total, offset)
            self.own[unit], self.paths[unit] = (
                self.ranks.take(held[unit], ancestors) for held in (self.own, self.paths)
            )
            self.diversity = min(self.diversity, diversity)
            self.evidence_variance += 1 / diversity - 1 / total
            return
        self.log_weights, self.diversity = log_weights.log_softmax(0), min(diversity, total - 1e-6)
        self.needs_move |= diversity < self.due
        if not self.needs_move and effective_sample_size(log_weights) < self.threshold:
            ancestors = systematic_ancestors(log_weights.softmax(0), total, offset)
            self.given = Given(*(self.ranks.take(member, ancestors) for member in self.given))
            self.roots, self.log_weights = self.roots[ancestors], torch.full_like(log_weights, -math.log(total))
            self.resamplings.append(ancestors)

    def _learn(self, variances: Tensor, gain: Tensor) -> None:
        """Follow the noise of the weights, as the particles that survive them have it."""
        weights = (self.log_weights + gain).softmax(0)
        if math.isfinite(measured := float(weights @ self._read(variances))):
            self.tuning = replace(self.tuning, candidate_variance=(3 * self.tuning.candidate_variance + measured) / 4)

    def _diversity(self, gains: Tensor) -> Tensor:
        """The effective number of ancestors that each column of `gains` would leave; 0 where it leaves no weight."""
        weights = (self.log_weights[:, None] + gains).softmax(0)
        return torch.zeros_like(weights).index_add(0, self.roots, weights).square().sum(0).reciprocal().nan_to_num(0.0)

    def _read(self, local: Tensor) -> Tensor:
        return without_nan(self.ranks.read(local, self.context.total))

    @property
    def _has_shared(self) -> bool:
        return self.hierarchy.shared.dimension > 0


def _collapse(context: PanelContext, unit: int, row: int) -> CollapseError:
    series = context.engine.series
    return CollapseError(
        f"No particle can explain {series.place(series.offsets[unit] + row)}, which is "
        f"{series.parts[unit].y[row].tolist()}: each gives it probability zero, or has a NaN state. If the value is "
        "wrong, repeat the call with NaN in its place: what has been taken in is not taken twice. If it is right, give "
        "the observation heavier tails, widen the priors, or use more particles."
    )
