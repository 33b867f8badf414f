"""One unit of a panel as a fit of its own.

What was known at each of its rows is given all the other units, and is worked out when first asked for. The particles
are reweighted from all the unit's rows back to fewer, as `candidates.py` reweights them to more.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_smc2.chunks import Chunks
from torch_smc2.engines.protocol import Engine, FilterPlan
from torch_smc2.errors import warn
from torch_smc2.model.series import parts_of
from torch_smc2.panels.candidates import Candidates
from torch_smc2.panels.conditional import Conditional, Given, draw_from_prior
from torch_smc2.panels.fit import PanelFit
from torch_smc2.panels.sizes import own_size
from torch_smc2.panels.units import constrain
from torch_smc2.randomness import Key
from torch_smc2.results.fit import Fit
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.num_particles import clamp
from torch_smc2.weights import effective_sample_size, systematic_ancestors, weighted_mean, without_nan

# Candidates come from the prior, and from the unit's posterior widened by each of these, to cover every row between.
_WIDTHS = (1.0, 1.0, 1.7, 3.0, 6.0)
_PARTICLES, _CANDIDATE_RANGE, _MOST_STEPS, _LEAST_SIZE = 2000, (2, 16), 2**22, 32
_KEPT_VALUES, _MIN_ESS = 500, 30.0


def unit_fit(panel: PanelFit, unit: int) -> Fit:
    past = _Past(panel, unit)
    return Fit(
        live_model=panel.live_model,
        identity=panel.identity,
        model=panel.model,
        data=parts_of(panel.data)[unit],
        values=panel.values[unit],
        paths=past.engine.filter(panel.filter) if panel.paths is None else Chunks((), panel.paths[unit]),
        weights=panel.weights,
        filtered=past,
        past_values=lambda: past.worked_out.values,
        evidence=lambda: past.worked_out.evidence,
        engine=lambda: past.engine,
        reweighting_filter=panel.filter,
        key=panel.key,
        stream=1 + unit,
    )


@dataclass(frozen=True)
class _WorkedOut:
    filtered: Tensor
    values: dict[int, Tensor]
    evidence: tuple[float, float]


@dataclass(frozen=True)
class _Past:
    panel: PanelFit
    unit: int

    def whole(self) -> Tensor:
        return self.worked_out.filtered

    @cached_property
    def engine(self) -> Engine:
        return self.panel.unit_engine(self.unit)

    @cached_property
    def worked_out(self) -> _WorkedOut:
        panel, length, key = self.panel, len(self.engine.series), self.panel.key.child(-1 - self.unit)
        candidates = self._draw_candidates(key.child(0))
        size = max(own_size(panel.model, panel.filter, length, panel.noise_per_row), _LEAST_SIZE)
        filtered = candidates.filter(
            panel.filter, FilterPlan(size, length, increments=True, summaries=True), key.child(1)
        )
        assert filtered.increments is not None and filtered.mean is not None and filtered.variance is not None  # noqa: PT018
        log_weights = candidates.log_weights(filtered.increments)
        log_weights = without_nan(log_weights - log_weights[..., -1:].logsumexp(0))
        by_particle, weights = log_weights.logsumexp(0), log_weights.flatten(0, 1).softmax(0)
        ess = effective_sample_size(by_particle)
        if ess.min() < min(_MIN_ESS, len(by_particle) / 10):
            warn(
                f"What was known at the early rows of the unit {panel.data.units[self.unit]!r} rests on only "
                f"{float(ess.min()):.0f} effective particles, since the other units say too little about the shared "
                "parameters. Do not trust its filtered states, predictions or evidence: fit that series by itself."
            )

        means, variances = (moment.reshape(len(weights), length, -1) for moment in (filtered.mean, filtered.variance))
        mean = weighted_mean(means, weights[:, 1:])
        std = weighted_mean(variances + (means - mean).square(), weights[:, 1:]).sqrt()
        log_total = by_particle.logsumexp(0)
        summary = torch.cat([log_total.diff()[:, None], mean, std], 1)[None].cpu()
        rows = sorted({0, *(math.floor(1.3**power) for power in range(math.ceil(math.log(length, 1.3))))} - {length})
        offsets, flat = key.child(2).uniform(len(rows), device=weights.device), candidates.values.flatten(0, 1)
        values = {t: flat[systematic_ancestors(weights[:, t], _KEPT_VALUES, u)] for t, u in zip(rows, offsets)}
        error = math.sqrt(max(1 / float(ess[0]) - 1 / len(by_particle), 0.0))
        return _WorkedOut(summary, values, (float(log_total[-1] - log_total[0]), error))

    def _draw_candidates(self, key: Key) -> Candidates:
        panel, model, hierarchy = self.panel, self.panel.model, self.panel.model.hierarchy
        total, device = min(len(panel.weights), _PARTICLES), panel.weights.device
        rows = systematic_ancestors(panel.weights, total, key.child(0).uniform(1, device=device))
        position = model.parameters.unconstrain(panel.values[self.unit, rows])
        given, held = (
            Given.at(hierarchy.shared.unconstrain(panel.shared[rows]), hierarchy),
            hierarchy.own_part(position),
        )
        shared = given.position.to("cpu", torch.float64)
        moments = Moments.fit(shared, None, torch.eye(shared.shape[1], dtype=torch.float64, device="cpu"))
        fitted = Conditional.fit(given, held[None], moments, given.log_prior.new_full((1, total), 1 / total), total / 2)

        steps = total * len(self.engine.series) * model.spec.state.size
        count = clamp(_MOST_STEPS / steps, *_CANDIDATE_RANGE) if hierarchy.own_dimension else 1
        parts = [fitted.widened(width) for width in _WIDTHS]
        draws = [part.draw(given, key.child(2 + index), count) for index, part in enumerate(parts)]
        draws.append(draw_from_prior(hierarchy, given, count, key.child(1)))
        choice = (len(draws) * key.child(-1).uniform(1, count, total, 1, device=device)).long()
        own = torch.stack(draws).gather(0, choice.expand(1, *draws[0].shape))[0]
        own[0] = held
        values, log_prior = constrain(self.engine, given, own)
        densities = torch.stack([*(part.log_density(given, own) for part in parts), log_prior])
        candidates = Candidates(self.engine, own, values, without_nan(log_prior - densities.logsumexp(0)))
        return candidates if panel.paths is None else replace(candidates, reference=panel.paths[self.unit][rows])
