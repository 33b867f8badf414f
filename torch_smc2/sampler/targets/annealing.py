"""Data annealing: take in observations until the weights call for a stage."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Filtered, FilterPlan
from torch_smc2.errors import CollapseError
from torch_smc2.kernels import PMMH
from torch_smc2.openmp import one_thread
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.state import State

# A cloud restarts from a conditional filter over this many states of the path. Any number is exact; more lets the cloud
# forget the one path that it came from.
_LOOK_BACK = 30
_BLOCK_RANGE = (4, 60)


@dataclass(frozen=True)
class _Steps:
    """For each new step, over all ranks: the log of the total weight, the ESS, and the state's moments."""

    log_total: Tensor
    ess: Tensor
    mean: Tensor
    std: Tensor

    def head(self, count: int) -> "_Steps":
        return _Steps(*(column[:count] for column in vars(self).values()))


def take_in_observations(state: State, context: RunContext) -> State:
    """Reweight by a block of observations, or up to the first that brings the ESS below its threshold."""
    t = state.num_observations
    stop = min(len(context.data), t + min(max(t // 2, _BLOCK_RANGE[0]), _BLOCK_RANGE[1]))
    plan = _plan(state, context, stop)
    values, _ = context.engine.constrain(state.position)
    threshold = context.adaptation.ess_threshold * context.total
    filter_cost, cost, steps = state.filter_cost, state.cost, None
    while True:
        found = context.engine.filter(values, plan, context.ranks.own(state.key))
        assert found.increments is not None
        log_weights = state.log_weights[:, None] + found.increments[:, t - plan.start :].cumsum(1)
        # A second run repeats the first, so the device need not be read again.
        steps = _summarise(log_weights, found, context) if steps is None else steps.head(plan.stop - t)
        filter_cost += context.total * plan.num_particles * plan.length
        cost += context.engine.costs.filter(context.nominal_count, plan.num_particles, plan.length)
        taken = _steps_to_take(steps, threshold)
        if not taken:
            raise _collapse(context, t)
        if t + taken == plan.stop:
            break
        plan = replace(plan, stop=t + taken)  # the same filters again, to draw the path where they should stop

    assert found.path is not None
    log_predictive = steps.log_total.diff(prepend=steps.log_total.new_zeros(1))
    summary = torch.cat([log_predictive[:, None], steps.mean, steps.std], -1)[None]
    return state.succeeded_by(
        paths=state.paths.extended(found.path, replacing=t - plan.start),
        log_weights=log_weights[:, -1] - float(steps.log_total[-1]),
        num_observations=plan.stop,
        weighted=True,
        needs_move=float(steps.ess[-1]) < threshold,
        log_evidence=state.log_evidence + float(steps.log_total[-1]),
        filtered=state.filtered and state.filtered.extended(summary),
        filter_cost=filter_cost,
        cost=cost,
    )


def _plan(state: State, context: RunContext, stop: int) -> FilterPlan:
    """The first kernel sets the cloud's size: its own for PMMH, and one particle for particle Gibbs."""
    first = context.kernels[0]
    size = state.tunings[0].num_state_particles if isinstance(first, PMMH) else 1
    size = state.reweighting_size if context.settings.kernels is None else size
    covered = min(_LOOK_BACK, state.num_observations) if size > 1 else 0
    start, recent = state.num_observations - covered, state.paths.recent
    return FilterPlan(
        size,
        stop,
        start,
        before=recent[:, -covered - 1] if start else None,
        reference=recent[:, -covered:] if covered else None,
        multinomial=isinstance(first, PMMH) and first.resampling == "multinomial",
        path="traced",
        increments=True,
        summaries=True,
    )


def _summarise(log_weights: Tensor, found: Filtered, context: RunContext) -> _Steps:
    """Reduce over this rank's particles on the device, then over the ranks on the host."""
    assert found.mean is not None
    assert found.variance is not None
    count, length = log_weights.shape
    mean, variance = (
        moment[:, -length:].reshape(count, length, -1).double() for moment in (found.mean, found.variance)
    )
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
    pooled = torch.where(weights > 0, weights * mean, 0.0).sum(0)
    spread = torch.where(weights > 0, weights * (variance + (mean - pooled).square()), 0.0).sum(0)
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
