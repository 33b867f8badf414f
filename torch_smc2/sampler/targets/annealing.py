"""Data annealing: take in observations until the weights call for a stage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Filtered, FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.kernels.protocol import Target
from torch_smc2.openmp import one_thread
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.protocol import TargetSequence
from torch_smc2.tuning.num_particles import clamp

# The reweighting filter is conditional on this many states of the path. Any number is exact; more lets it forget the
# one path that it came from.
_LOOK_BACK = 30
_BLOCK_RANGE = (4, 60)
# Of each stage this many particles are kept; fewer where they would hold more than so many numbers.
_KEPT_RANGE, _KEPT_NUMBERS = (50, 500), 10_000


@dataclass(frozen=True)
class _Steps:
    """For each new step, over all ranks: the log of the total weight, the ESS, and the state's moments."""

    log_total: Tensor
    ess: Tensor
    mean: Tensor
    std: Tensor

    def head(self, count: int) -> "_Steps":
        return _Steps(*(column[:count] for column in vars(self).values()))


class DataAnnealing(TargetSequence):
    """The targets are the posteriors given ever more observations."""

    def target(self, state: State) -> Target:
        return Target(self.context.engine, state.num_observations)

    def reweight(self, state: State) -> State:
        """Take in a block of observations, or those up to the first that brings the ESS below its threshold."""
        context, t = self.context, state.num_observations
        plan = self._plan(state, min(len(context.data), t + min(max(t // 2, _BLOCK_RANGE[0]), _BLOCK_RANGE[1])))
        values, _ = context.engine.constrain(state.position)
        reweighting, threshold = (
            context.engine.filter(context.tuners[state.reweighting_kernel].filter),
            context.adaptation.ess_threshold * context.total,
        )
        filter_cost, cost, steps = state.filter_cost, state.cost, None
        while True:
            filtered = reweighting.run(values, plan, context.ranks.own(state.key))
            assert filtered.increments is not None
            gains = filtered.increments[:, t - plan.start :].cumsum(1)
            # A second run repeats the first, so the device need not be read again.
            steps = (
                _summarise(state.log_weights[:, None] + gains, filtered, context)
                if steps is None
                else steps.head(plan.stop - t)
            )
            filter_cost += context.total * plan.num_particles * plan.length
            cost += reweighting.cost(context.nominal_count, plan)
            taken = _steps_to_take(steps, threshold)
            if not taken:
                raise _collapse(context, t)
            if t + taken == plan.stop:
                break
            plan = replace(plan, stop=t + taken)  # the same filters again, to draw the path where they should stop

        log_predictive = steps.log_total.diff(prepend=steps.log_total.new_zeros(1))
        summary = torch.cat([log_predictive[:, None], steps.mean, steps.std], -1)[None]
        return state.succeeded_by(
            paths=state.paths
            if filtered.path is None
            else state.paths.extended(filtered.path, replacing=t - plan.start),
            log_weights=state.log_weights + gains[:, -1] - float(steps.log_total[-1]),
            log_likelihood=None if state.log_likelihood is None else state.log_likelihood + gains[:, -1],
            carry=filtered.carry,
            num_observations=plan.stop,
            weighted=True,
            needs_move=float(steps.ess[-1]) < threshold,
            log_evidence=state.log_evidence + float(steps.log_total[-1]),
            filtered=state.filtered and state.filtered.extended(summary),
            past_positions=_past_positions(state, context),
            filter_cost=filter_cost,
            cost=cost,
        )

    def _plan(self, state: State, stop: int) -> FilterPlan:
        """Plan the reweighting filter. A first kernel that the user named sets its size: one particle for Gibbs."""
        first, t = self.context.tuners[0], state.num_observations
        if self.context.exact:
            return FilterPlan(1, stop, t, state.carry if t else None, increments=True, summaries=True, carry=True)
        size = state.tunings[0].num_state_particles if first.marginal else 1
        size = state.reweighting_size if self.context.tunes_reweighting else size
        covered, recent = min(_LOOK_BACK, t) if size > 1 else 0, state.paths.recent
        return FilterPlan(
            size,
            stop,
            t - covered,
            before=recent[:, -covered - 1] if t > covered else None,
            reference=recent[:, -covered:] if covered else None,
            multinomial=first.multinomial,
            path="traced",
            increments=True,
            summaries=True,
        )


def _past_positions(state: State, context: RunContext) -> Mapping[int, Tensor]:
    """Add evenly spaced particles of `state` to those kept, if it is the prior or has just been moved."""
    if state.weighted:
        return state.past_positions
    wanted = clamp(_KEPT_NUMBERS / max(context.model.parameters.dimension, 1), *_KEPT_RANGE)
    kept = context.ranks.gather(state.position, context.total)[:: -(-context.total // wanted)].clone()
    return {**state.past_positions, state.num_observations: kept}


def _summarise(log_weights: Tensor, filtered: Filtered, context: RunContext) -> _Steps:
    """Reduce over this rank's particles on the device, then over the ranks on the host."""
    assert filtered.mean is not None
    assert filtered.variance is not None
    count, length = log_weights.shape
    mean, variance = (moment[:, -length:].reshape(count, length, -1) for moment in (filtered.mean, filtered.variance))
    local = _pool(log_weights, 2 * log_weights, mean, variance)
    parts = context.ranks.read(
        torch.cat([local[0][:, None], local[1][:, None], *local[2:]], -1)[None], context.ranks.size
    )
    log_total, log_squares, mean, variance = _pool(parts[..., 0], parts[..., 1], *parts[..., 2:].chunk(2, -1))
    return _Steps(log_total, (2 * log_total - log_squares).exp(), mean, variance.sqrt())


@one_thread()
def _pool(log_weights: Tensor, log_squares: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
    """Pool groups, which lie along axis 0, given each one's total weight, total squared weight and moments."""
    weights = log_weights.softmax(0)[..., None]
    is_dead = ~(weights > 0)
    pooled = (weights * mean).masked_fill_(is_dead, 0.0).sum(0)
    spread = (weights * (variance + (mean - pooled).square())).masked_fill_(is_dead, 0.0).sum(0)
    return log_weights.logsumexp(0), log_squares.logsumexp(0), pooled, spread


def _steps_to_take(steps: _Steps, threshold: float) -> int:
    """Up to and including the first step with a low ESS, but short of one that no particle survives."""
    for index, (log_total, ess) in enumerate(zip(steps.log_total.tolist(), steps.ess.tolist())):
        if not math.isfinite(log_total):
            return index
        if ess < threshold:
            return index + 1
    return len(steps.ess)


def _collapse(context: RunContext, t: int) -> CollapseError:
    return CollapseError(
        f"No particle can explain {context.data.place(t)} = {context.data.y[t].tolist()}: each gives it probability "
        f"zero, or has a NaN state. The fit holds the {t} observations before it. If the value is wrong, go on with "
        "`update`, with NaN in its place. If it is right, give the observation heavier tails, widen the priors, or "
        "use more particles."
    )
