"""The evidence from an importance sample, which also gives a second opinion on the posterior."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine
from torch_smc2.errors import warn
from torch_smc2.kernels.protocol import Target
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.guide_check import check_guide
from torch_smc2.sampler.pilot import measure_variance_coefficient
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State
from torch_smc2.sampler.tail_check import check_tails
from torch_smc2.student import StudentMixture
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.mixture import fit_mixture
from torch_smc2.tuning.moments import Moments
from torch_smc2.weights import along_rows, effective_sample_size, systematic_ancestors, weighted_mean, without_nan

_BATCH_RANGE, _MAX_DRAWS = (64, 500), 4000
_VARIANCE = 1.5
_LARGEST_SIZE = 8192
# The sample ends once it is this precise and has taken this share of the fit's work, or so many nominal nanoseconds.
_GOOD_ERROR, _COST_SHARE, _LEAST_BUDGET = 0.1, 0.1, 20e6
# After this many times that work it also ends with a larger error.
_PATIENCE, _FAIR_ERROR = 3, 0.2
_MIN_ESS = 10.0

_DISAGREEMENT_Z, _DISAGREEMENT_SD = 4.5, 0.25
# Resampled particles are related, so they count for fewer.
_DEPENDENCE = 4.0


@dataclass(frozen=True)
class _Sample:
    position: Tensor
    log_weights: Tensor

    @property
    def ess(self) -> float:
        return float(effective_sample_size(self.log_weights))

    @property
    def error(self) -> float:
        return math.sqrt(max(1 / self.ess - 1 / len(self.log_weights), 0.0)) if self.ess else math.inf


def estimate_evidence(
    state: State, context: RunContext, ranks: Ranks, position: Tensor, weights: Tensor
) -> tuple[float, float]:
    """Estimate log p(y) and its standard error, given the particles of all ranks. NaN marks the running estimate."""
    engine = context.engine
    if not engine.series.present[: state.num_observations].any():
        return 0.0, 0.0
    if state.temperature < 1:
        return state.log_evidence, math.nan
    target = Target(engine, state.num_observations)
    position, weights = position.to("cpu", torch.float64), weights.cpu()
    pick_key, noise_key, draw_key, tail_key = state.key.child(-1).split(4)
    equal = position[systematic_ancestors(weights, len(weights), pick_key.uniform(1, device=weights.device))]
    moments = Moments.fit(position, weights, state.covariance)
    if state.weighted:  # The guide has not been tried on the latest rows.
        state = check_guide(state, replace(context, ranks=ranks), equal, True, noise_key.child(-1))
    kernel, size = best_marginal_kernel(state, context), 1
    tuner, variance_coefficient = context.tuners[kernel], state.tunings[kernel].variance_coefficient
    if not tuner.exact:
        if state.weighted or not variance_coefficient or kernel != state.best_kernel:
            variance_coefficient, _ = measure_variance_coefficient(
                target, tuner, equal, variance_coefficient, ranks, noise_key
            )
        size = num_particles.clamp(variance_coefficient / _VARIANCE, 2 * tuner.least_size, _LARGEST_SIZE)
        moving_size = state.tunings[kernel].num_state_particles if kernel == state.best_kernel else size
        check_tails(target, tuner.filter, min(moving_size, size), equal, ranks, tail_key)

    proposal, budget = fit_mixture(equal, moments.covariance), max(_COST_SHARE * state.cost, _LEAST_BUDGET)
    sample = _draw_sample(target, tuner.filter, proposal, size, budget, ranks, draw_key)
    if sample.ess < _MIN_ESS:
        return state.log_evidence, math.nan
    if ranks.rank == 0:
        _compare(sample, moments, float(weights.square().sum().reciprocal()), engine)
    return float(sample.log_weights.logsumexp(0)) - math.log(len(sample.log_weights)), sample.error


def best_marginal_kernel(state: State, context: RunContext) -> int:
    """Find the kernel whose filter stands for the fit: the best if it is marginal, else the cheapest that is."""
    if context.tuners[state.best_kernel].marginal:
        return state.best_kernel
    target = Target(context.engine, state.num_observations)
    costs = {
        index: tuner.cost(tuning, target, context.nominal_count)
        for index, (tuner, tuning) in enumerate(zip(context.tuners, state.tunings))
        if tuner.marginal and not tuning.is_retired
    }
    return min(costs, key=costs.__getitem__, default=0)


def _draw_sample(
    target: Target, name: str, proposal: StudentMixture, size: int, budget: float, ranks: Ranks, key: Key
) -> _Sample:
    """Draw from a distribution fitted to the particles, and weight each draw by a fresh filter."""
    model = target.engine.model
    smallest, largest = (target.filter_cost(max(count // ranks.size, 1), size, name) for count in _BATCH_RANGE)
    # Fewer filters save nothing where the cost is that of launching them.
    affordable = _BATCH_RANGE[1] * budget / largest if largest > 2 * smallest else _BATCH_RANGE[1]
    batch = max(num_particles.clamp(affordable, *_BATCH_RANGE), ranks.size)
    batch_cost = target.filter_cost(batch // ranks.size, size, name)
    positions, log_weights = [], []
    for batch_key in key.split(-(-_MAX_DRAWS // batch)):
        draw_key, filter_key = batch_key.split(2)
        position = proposal.draw(batch, draw_key).to(model.dtype)
        values, log_prior = target.engine.constrain(position[ranks.rows(batch)].to(model.device))
        log_target = log_prior + target.filter(values, size, ranks.own(filter_key), name).log_likelihood
        log_proposal = proposal.log_density(position)
        positions.append(position.double())
        log_weights.append(without_nan(ranks.read(log_target, batch) - log_proposal))
        sample = _Sample(torch.cat(positions), torch.cat(log_weights))
        spent = len(positions) * batch_cost / budget
        if spent > 1 and sample.error < (_FAIR_ERROR if spent > _PATIENCE else _GOOD_ERROR):
            break
    return sample


def _compare(sample: _Sample, particles: Moments, ess: float, engine: Engine) -> None:
    """Warn if the sample's means differ from the particles' by more than the errors of both allow."""
    weights = sample.log_weights.softmax(0)
    mean = weighted_mean(sample.position, weights)
    deviations = (sample.position - mean).square()
    variance = torch.maximum(weighted_mean(deviations, weights), particles.covariance.diagonal())
    # With few effective draws the weights' own estimate of the error is too often too small.
    own_error = torch.maximum(
        weighted_mean(along_rows(weights, deviations) * deviations, weights), variance / sample.ess
    )
    gap = (mean - particles.mean).abs()
    z = gap / (own_error + _DEPENDENCE * variance / ess).sqrt()
    distance = gap / variance.sqrt()
    disagrees = (z > _DISAGREEMENT_Z) & (distance > _DISAGREEMENT_SD)
    if disagrees.any():
        worst = int((distance * disagrees).argmax())
        warn(
            f"An independent importance sample disagrees with the posterior: its mean of "
            f"`{engine.model.parameters.name_at(worst)}` is {float(distance[worst]):.1f} standard deviations away. The "
            "particles have probably mixed poorly. Fit again with more parameter particles, or a larger "
            "Adaptation(jump_target=..., max_moves=...)."
        )
