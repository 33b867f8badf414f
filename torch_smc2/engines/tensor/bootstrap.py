"""The bootstrap filter in torch operations: ordinary or conditional, with the model's proposal if it has one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import GUIDING_TEMPERATURE, Engine, Filter, Filtered, FilterPlan, history_bytes
from torch_smc2.engines.tensor import resampling
from torch_smc2.engines.tensor.chunking import run_in_chunks
from torch_smc2.engines.tensor.history import History
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.series import Series
from torch_smc2.model.spec import ModelSpec
from torch_smc2.randomness import Key
from torch_smc2.weights import along_rows, without_nan

# Short plans are chunked as if they had this length, so that they draw the same numbers wherever they stop.
SHORT_PLAN = 128


class BootstrapFilter(Filter):
    name = "bootstrap"

    def __init__(self, engine: Engine) -> None:
        self.model, self.series, self.costs = engine.model, engine.series, engine.costs

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        def run_chunk(rows: Tensor, plan: FilterPlan) -> Filtered:
            series = self.series.for_filters(len(values), rows)
            bound = self.model.bind(values[rows, : self.model.parameters.num_values])  # it reads live weights itself
            return run_filters(Particles(bound, series, plan, self.model.spec), len(rows))

        kept_steps = max(plan.length, SHORT_PLAN) if plan.path else SHORT_PLAN
        index = torch.arange(len(values), device=values.device)
        return run_in_chunks(run_chunk, index, plan, key, history_bytes(self.model, plan.num_particles, kept_steps))

    def cost(self, count: int, plan: FilterPlan) -> float:
        return self.costs.filter(count, plan.num_particles, plan.length, plan.path == "backward")


class Particles:
    """What a filter's particles are, here states, and how they move. `run_filters` weighs and resamples them."""

    def __init__(self, bound: BoundModel, series: Series, plan: FilterPlan, spec: ModelSpec) -> None:
        self.bound, self.series, self.plan, self.history = bound, series, plan, History(plan, spec)

    def set_out(self) -> Tensor | None:
        """Give the particle from which all of a filter's set out, `(P, ...)`."""
        return self.plan.before

    def advance(self, previous: Tensor | None, log_weights: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return _advance(self.bound, self.series, previous, log_weights, self.plan, t)

    def twist(self, x: Tensor, t: int) -> Tensor | None:
        """Give the log-factors, `(P, N)`, by which resampling before step `t` is to favour particles, if any."""
        return None

    def moments(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean and the variance of the state, under normalised weights."""
        return weighted_moments(x, weights)

    def record(self, x: Tensor, ancestors: Tensor, log_weights: Tensor) -> None:
        self.history.record(x, ancestors, log_weights)

    def draw_path(self, final_weights: Tensor) -> Tensor:
        return self.history.draw_path(final_weights, self.bound, self.series)


def run_filters(particles: Particles, count: int) -> Filtered:
    """Run `count` filters, drawing from torch's global generator."""
    plan, dtype, device = particles.plan, particles.bound.model.dtype, particles.bound.model.device
    size, before = plan.num_particles, particles.set_out()
    x = None if before is None else before[:, None].expand(count, size, *before.shape[1:])
    log_weights = torch.full((count, size), -math.log(size), dtype=dtype, device=device)
    weights, ess = log_weights.exp(), torch.full((count,), size, dtype=dtype, device=device)
    ancestors = unmoved = torch.arange(size, device=device).expand(count, size)
    log_likelihood = torch.zeros(count, dtype=torch.float64, device=device)
    increments, summaries = [], []

    for t in range(plan.start, plan.stop):
        if t > plan.start:
            assert x is not None
            if (twist := particles.twist(x, t)) is None:
                x, log_weights, ancestors = _resample(x, log_weights, weights, ess < size / 2, unmoved, plan, t)
            else:
                x, log_weights, ancestors = _resample_twisted(x, log_weights, twist, unmoved, plan, t)
        x, log_weights = particles.advance(x, log_weights, t)

        top = log_weights.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
        log_weights = log_weights - top
        weights = log_weights.exp()
        total = weights.sum(-1, keepdim=True)
        ess = (total[:, 0] / torch.linalg.vector_norm(weights, dim=-1)).square()
        log_weights -= total.log()
        increment = (top.double() + total.double().log())[:, 0]
        log_likelihood += increment

        if plan.path:
            particles.record(x, ancestors, log_weights)
        if plan.increments:
            increments.append(increment)
        if plan.summaries:
            summaries.append((ess.nan_to_num(0.0), *particles.moments(x, weights / total)))

    return Filtered(
        log_likelihood,
        _path_or_reference(particles.draw_path(weights), log_likelihood, plan) if plan.path else None,
        torch.stack(increments, 1) if increments else None,
        *(torch.stack(column, 1) for column in zip(*summaries)),
    )


def _advance(
    bound: BoundModel, series: Series, previous: Tensor | None, log_weights: Tensor, plan: FilterPlan, t: int
) -> tuple[Tensor, Tensor]:
    """Move the particles to step `t` and weight them."""
    y, step = series.at(t)
    batch = tuple(log_weights.shape)
    observed, num_substeps = series.present[t] and plan.temperature > 0, int(series.num_substeps[t])
    # A proposal has a weight only where one draw leads to the row.
    guided = observed and plan.temperature > GUIDING_TEMPERATURE and num_substeps == (previous is not None)
    guided = guided and bound.has_proposal(initial=previous is None)

    x = bound.draw_proposal(previous, y, step, batch) if guided else bound.advance(previous, step, batch, num_substeps)
    if plan.reference is not None and t < plan.reference_stop:
        x = torch.cat([plan.reference[:, t - plan.start, None], x[:, 1:]], 1)
    if guided:
        log_weights = log_weights + bound.proposal_correction(x, previous, y, step)
    if observed:
        log_weights = log_weights.add(bound.observation_density(y, x, step), alpha=plan.temperature)
    if x.is_floating_point():
        # Clamping keeps only NaN, so this marks NaN states without the cost of a mask.
        nan_or_zero = x.clamp(0, 0)
        log_weights = log_weights + (nan_or_zero.flatten(2).sum(-1) if x.dim() > 2 else nan_or_zero)
    return x, without_nan(log_weights)


def _resample(
    x: Tensor, log_weights: Tensor, weights: Tensor, due: Tensor, unmoved: Tensor, plan: FilterPlan, t: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Resample the filters that are `due`. The others carry their weights."""
    scheme = resampling.multinomial if plan.multinomial else resampling.systematic
    conditional, equal = t < plan.reference_stop, -math.log(plan.num_particles)
    if x.device.type != "cpu":
        ancestors = torch.where(due[:, None], scheme(weights, conditional), unmoved)
        return resampling.take(x, ancestors), log_weights.masked_fill(due[:, None], equal), ancestors

    rows = due.nonzero()[:, 0]
    if not len(rows):
        return x, log_weights, unmoved
    ancestors = scheme(weights.index_select(0, rows), conditional)
    return (
        x.index_copy(0, rows, resampling.take(x.index_select(0, rows), ancestors)),
        log_weights.index_fill(0, rows, equal),
        unmoved.index_copy(0, rows, ancestors) if plan.path else unmoved,
    )


def _resample_twisted(
    x: Tensor, log_weights: Tensor, twist: Tensor, unmoved: Tensor, plan: FilterPlan, t: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Resample by the weights times `exp(twist)`, and divide each child's weight by its parent's factor."""
    twisted = log_weights + twist
    log_total = twisted.logsumexp(-1, keepdim=True)
    twisted = twisted - log_total
    weights = twisted.exp()
    due = (weights.square().sum(-1) > 2 / plan.num_particles) & (plan.num_particles > 2)
    x, twisted, ancestors = _resample(x, twisted, weights, due, unmoved, replace(plan, path="traced"), t)
    return x, (twisted + log_total - twist.gather(1, ancestors)).to(log_weights.dtype), ancestors


def weighted_moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = along_rows(weights, x)
    x = torch.where(weights > 0, x.to(weights.dtype), 0.0)
    mean = (weights * x).sum(1)
    return mean, (weights * (x - mean[:, None]).square()).sum(1)


def _path_or_reference(path: Tensor, log_likelihood: Tensor, plan: FilterPlan) -> Tensor:
    if plan.reference is not None:
        covered = path[:, : plan.reference.shape[1]]
        covered.copy_(torch.where(along_rows(log_likelihood.isfinite(), covered), covered, plan.reference))
    return path
