"""The evidence of a panel from an importance sample, which also gives a second opinion on the shared parameters."""

import math

import torch
from torch import Tensor

from torch_smc2.errors import warn
from torch_smc2.panels.conditional import Conditional, Given
from torch_smc2.panels.sizes import own_size
from torch_smc2.panels.state import PanelContext, PanelState
from torch_smc2.panels.units import Units
from torch_smc2.randomness import Key
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.tuning.mixture import fit_mixture
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import clamp
from torch_smc2.weights import effective_sample_size, systematic_ancestors, weighted_mean, without_nan

# A pass runs this many filters of each unit. The sample ends after so many passes, or once it is this precise.
_FILTERS, _PASSES, _GOOD_ERROR = 1024, 8, 0.05
# The variance that the units' importance samples may add to a log-weight, and the most candidates that it is worth.
_VARIANCE, _MOST_CANDIDATES = 0.7, 64
_MIN_ESS, _DISAGREEMENT_Z, _DISAGREEMENT_SD = 15.0, 4.5, 0.25


def estimate_evidence(whole: PanelState, context: PanelContext, ranks: Ranks) -> tuple[float, float]:
    """Estimate log p(y) and its standard error, given the particles of all ranks.

    Where the weights are too uneven to trust, this is the running estimate, whose variance follows from how few
    ancestors each stage had left (Chan and Lai 2013).
    """
    total, has_shared = context.total, whole.shared.shape[1] > 0
    running = whole.log_evidence, math.sqrt(whole.evidence_variance + has_shared * (1 / whole.diversity - 1 / total))
    offsets, present = context.engine.series.offsets, context.engine.series.present
    if not any(present[first : first + length].any() for first, length in zip(offsets, whole.lengths)):
        return 0.0, 0.0
    units, key = Units(context.engine, whole.entered, whole.lengths), whole.key.child(-4)
    given, weights = Given.at(whole.shared, context.model.hierarchy), whole.log_weights.softmax(0)
    position = whole.shared.to("cpu", torch.float64)
    moments = Moments.fit(position, weights.cpu(), whole.covariance)
    conditional = Conditional.fit(given, whole.own[units.members], moments, weights[None], whole.diversity / 2)
    tuning = whole.tuning
    sizes = [
        2 * own_size(units.model, tuning.filter, len(engine.series), tuning.noise_per_row) for engine in units.engines
    ]

    def weigh(draws: Tensor, candidates: int, key: Key) -> tuple[Tensor, Tensor]:
        """Give the log-prior of each draw, and its candidates' log-weights, `(draws, candidates, units)`."""
        mine = Given.at(draws[ranks.rows(len(draws))].to(whole.shared), units.model.hierarchy)
        each = mine.take(torch.arange(len(mine.position), device=weights.device).repeat_interleave(candidates))
        own = conditional.draw(each, ranks.own(key).child(0))
        values, log_prior = units.constrain(each, own)
        log_likelihood = units.filter(tuning.filter, values, sizes, ranks.own(key).child(1))[0]
        log_weights = without_nan(log_prior + log_likelihood - conditional.log_density(each, own))
        log_weights = log_weights.T.unflatten(0, (-1, candidates))
        return ranks.read(mine.log_prior, len(draws)), ranks.read(log_weights, len(draws))

    if not has_shared:
        log_weights = torch.cat([weigh(position[:1].expand(_FILTERS, 0), 1, each)[1][:, 0] for each in key.split(2)])
        ess = effective_sample_size(log_weights)
        estimate = float((log_weights.logsumexp(0) - math.log(len(log_weights))).sum())
        error = math.sqrt(max(float((1 / ess - 1 / len(log_weights)).sum()), 0.0))
        return (estimate, error) if ess.min() >= _MIN_ESS else running

    equal = position[systematic_ancestors(weights.cpu(), total, key.child(-1).uniform(1, device=position.device))]
    trial = weigh(equal[torch.linspace(0, total - 1, max(8, ranks.size), device="cpu").long()], 16, key.child(-2))[1]
    noise = float((16 * trial.softmax(1).square().sum(1).nan_to_num(1.0) - 1).mean(0).sum())
    if noise > 3 * _VARIANCE * _MOST_CANDIDATES:
        return running
    candidates, proposal = clamp(noise / _VARIANCE, 1, _MOST_CANDIDATES), fit_mixture(equal, moments.covariance)
    positions, parts = [], []
    for pass_key in key.split(_PASSES):
        draws = (
            proposal.draw(max(_FILTERS // candidates, ranks.size), pass_key.child(0)).to(whole.shared.dtype).double()
        )
        log_prior, log_weights = weigh(draws, candidates, pass_key.child(1))
        log_likelihood = (log_weights.logsumexp(1) - math.log(candidates)).sum(1)
        positions.append(draws)
        parts.append(without_nan(log_prior + log_likelihood - proposal.log_density(draws)))
        sample = torch.cat(parts)
        size = float(effective_sample_size(sample))
        if (error := math.sqrt(max(1 / size - 1 / len(sample), 0.0)) if size else math.inf) < _GOOD_ERROR:
            break
    if size < _MIN_ESS:
        return running
    if ranks.rank == 0:
        _compare(weighted_mean(torch.cat(positions), sample.softmax(0)), size, moments, whole, context)
    return float(sample.logsumexp(0)) - math.log(len(sample)), error


def _compare(mean: Tensor, ess: float, particles: Moments, whole: PanelState, context: PanelContext) -> None:
    """Warn if the sample's means differ from the particles' by more than the errors of both allow."""
    distance = (mean - particles.mean).abs() / particles.covariance.diagonal().sqrt()
    if distance.max() > max(_DISAGREEMENT_SD, _DISAGREEMENT_Z * math.sqrt(2 / ess + 4 / whole.diversity)):
        warn(
            f"An independent importance sample disagrees with the posterior: its mean of "
            f"`{context.model.hierarchy.shared.name_at(int(distance.argmax()))}` is {float(distance.max()):.1f} "
            "standard deviations away. The particles have probably mixed poorly. Fit again with more parameter "
            "particles, or a larger Adaptation(jump_target=...)."
        )
