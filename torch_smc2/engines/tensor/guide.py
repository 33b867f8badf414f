"""Fit the guides of a batch of filters: a proposal for each draw, and a twist for each row.

An iterated extended Kalman filter gives a first path, which follows the data even where the dynamics are chaotic.
Newton's method then moves it to the centre of the posterior: a backward pass expands around the path, and a forward
pass follows the proposals that result. Each filter stops by itself, so its guide does not depend on the others.

All is in float64 and in the guide's coordinates. A vector is a column `(P, size, 1)`, and a number is `(P, 1, 1)`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_smc2.engines import guides
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.engines.tensor.smooth import Context, Draws, Expansion, SmoothModel


class NoiseProposal(NamedTuple):
    """The noise is `centre + shift + gain (prediction - anchor) + root z`, for a standard normal z.

    The prediction is the next state had the noise been `centre`, so each particle corrects for where it is really
    heading. `root` is upper triangular.
    """

    anchor: Tensor
    centre: Tensor
    shift: Tensor
    gain: Tensor
    root: Tensor

    def mean(self, prediction: Tensor, step_size: float = 1.0) -> Tensor:
        correction = self.gain @ (prediction - self.anchor)
        return self.centre + step_size * self.shift + correction.nan_to_num(0.0, 0.0, 0.0)

    def without_guidance(self) -> "NoiseProposal":
        """Give the model's own noise."""
        anchor, centre, shift, gain, root = map(torch.zeros_like, self)
        return NoiseProposal(anchor, centre, shift, gain, root + _identity(root))


class Twist(NamedTuple):
    """`slope' d - d' curvature d / 2` approximates the log-likelihood of later rows, where d is `x - anchor`."""

    anchor: Tensor
    slope: Tensor
    curvature: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate it at the columns of `x`, giving `(P, N)`."""
        offset = x - self.anchor
        return (offset * (self.slope - 0.5 * self.curvature @ offset)).sum(1).nan_to_num(0.0, 0.0, 0.0)


@dataclass
class Draw:
    """One draw, with the path's noise in it and state after it."""

    method: Draws
    context: Context
    noise: Tensor
    state: Tensor
    proposal: NoiseProposal = None  # type: ignore[assignment]


@dataclass
class Row:
    """`spreads` has the standard deviations of the sites' signals; `None` where nothing is observed."""

    draws: list[Draw]
    spreads: Tensor | None
    twist: Twist = None  # type: ignore[assignment]


Parts = TypeVar("Parts", NoiseProposal, Twist)


class Guide:
    """Holds a `Row` for each step of `plan`."""

    def __init__(self, model: SmoothModel, values: Tensor, plan: FilterPlan) -> None:
        self.model, self.temperature, self.rows = model, plan.temperature, list[Row]()
        values, shape = values.double(), (len(values), 1, model.size)
        before = model.coordinates(values.new_zeros(shape) if plan.before is None else plan.before.reshape(shape))
        self._filter_forward(values, before, plan)
        starts, horizon = [before, *(row.draws[-1].state for row in self.rows)], guides.horizon(plan) - plan.start
        if horizon:
            self._improve(self.rows[:horizon], before)
        for start, row in zip(starts[horizon:], self.rows[horizon:]):
            self._improve([row], start)
        for t, row in zip(range(plan.start, guides.restricted_stop(plan)), self.rows):
            for draw in () if model.recovers(t) else row.draws:
                draw.proposal = draw.proposal.without_guidance()

    def _filter_forward(self, values: Tensor, x: Tensor, plan: FilterPlan) -> None:
        covariance = x.new_zeros(len(x), self.model.size, self.model.size)
        for t in range(plan.start, plan.stop):
            row = Row([], None)
            for method, context in self.model.draws(values, t):
                noise = x.new_zeros(len(x), method.size, 1)
                predicted, a, b = method.linearise(context, x, noise)
                covariance = a @ covariance @ a.mT + b @ b.mT
                # Where the prediction overflows, the filter stays where it is and starts its covariance afresh.
                covariance = torch.where(_is_finite(predicted, covariance), covariance, _identity(covariance))
                x = torch.where(predicted.isfinite(), predicted, x)
                row.draws.append(Draw(method, context, noise, x))
            if self.model.series.present[t] and self.temperature > 0:
                x, covariance, row.spreads = self._update(row.draws[-1].context, x, covariance)
                row.draws[-1].state = x
            self.rows.append(row)

    def _update(self, context: Context, mean: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Find the mode given a row, by Newton steps that backtrack. A point is `mean + prior @ force`."""
        x, trial, covariance, force = mean, mean, prior, torch.zeros_like(mean)
        trial_force, score, spreads = force, force[:, :1], force[:, :1]
        is_open = torch.ones_like(score, dtype=torch.bool)
        for tries in range(guides.MAX_UPDATES):
            sites = self.model.expand(context, trial, self.temperature)
            cross, residual = prior @ sites.direction.mT, sites.direction @ (mean - trial)
            system = sites.curvature * (sites.direction @ cross)
            inverse = torch.linalg.inv_ex(system + _identity(system)).inverse
            next_force = sites.direction.mT @ inverse @ (sites.slope - sites.curvature * residual)
            posterior = prior - cross @ inverse @ (sites.curvature * cross.mT)
            following = mean + prior @ next_force
            change = sites.direction @ (following - trial)
            reached = sites.value - 0.5 * trial_force.mT @ (trial - mean)
            promised = sites.value + change.mT @ (sites.slope - 0.5 * sites.curvature * change)
            promised = promised - 0.5 * next_force.mT @ (following - mean)

            better = is_open & (reached > score) if tries else is_open
            done = better if self.model.is_gaussian else better & ~(promised - reached > guides.TOLERANCE)
            sound = better & _is_finite(following)
            x, force = torch.where(better, trial, x), torch.where(better, trial_force, force)
            x, covariance = torch.where(done & sound, following, x), torch.where(sound, posterior, covariance)
            spreads, score = (
                torch.where(better, _spreads(sites, posterior), spreads),
                torch.where(better, reached, score),
            )
            if not (is_open := is_open & ~done).any():
                break
            trial = torch.where(better, following, x.lerp(trial, guides.BACKTRACK))
            trial_force = torch.where(better, next_force, force.lerp(trial_force, guides.BACKTRACK))
        return x, covariance, spreads

    def _improve(self, rows: list[Row], start: Tensor) -> None:
        """Run Newton's method on some rows, from the state before them."""
        score = torch.full_like(start[:, :1], -math.inf)
        active, left = score < 0, score
        for index in range(guides.MAX_ROUNDS + 1):
            expected = self._pass_backward(rows, start, active)
            # The first path has the mode of a single row already, and an affine draw is the same wherever expanded.
            if len(rows) == len(rows[0].draws) == 1 and rows[0].draws[0].method.is_affine:
                return
            left = torch.where(active, expected, left)
            # The first path jumps from each prediction to its update, so it has no score and always needs a round.
            pending = active = active & (expected > guides.TOLERANCE) if index else active
            # Smoothed sites aim at the mean, whose density is below the mode's.
            slack = (2 * expected).clamp(max=len(rows) * guides.SLACK * self.model.smooths)
            for tries in range(guides.MAX_BACKTRACKS if index < guides.MAX_ROUNDS else 0):
                if not pending.any():
                    break
                reached = self._pass_forward(rows, start, pending, guides.BACKTRACK**tries)
                accepted = pending & (reached > score - slack)
                score, pending = torch.where(accepted, reached, score), pending & ~accepted
            if not (active := active & ~pending).any():
                break
        failed = ~((score > -math.inf) & (left < guides.MOST_LEFT + len(rows) / 2))
        for row in rows if failed.any() else ():
            row.twist = _where(failed, Twist(*map(torch.zeros_like, row.twist)), row.twist)
            for draw in row.draws:
                draw.proposal = _where(failed, draw.proposal.without_guidance(), draw.proposal)

    def _pass_backward(self, rows: list[Row], start: Tensor, active: Tensor) -> Tensor:
        """Write the proposals and twists of the active filters. Returns what a full step is expected to gain."""
        ahead = Twist(start, torch.zeros_like(start), start.new_zeros(len(start), self.model.size, self.model.size))
        anchors = [start, *(draw.state for row in rows for draw in row.draws)][:-1]
        total = torch.zeros_like(start[:, :1])
        for row in reversed(rows):
            if row.spreads is not None:
                sites = self.model.expand(row.draws[-1].context, row.draws[-1].state, self.temperature, row.spreads)
                ahead = ahead._replace(
                    slope=ahead.slope + sites.direction.mT @ sites.slope,
                    curvature=ahead.curvature + sites.direction.mT @ (sites.curvature * sites.direction),
                )
            for draw in reversed(row.draws):
                proposal, ahead, expected = _step_back(draw, anchors.pop(), ahead)
                draw.proposal, total = _where(active, proposal, draw.proposal), total + expected
            row.twist = _where(active, ahead, row.twist)
        return total

    def _pass_forward(self, rows: list[Row], x: Tensor, pending: Tensor, step_size: float) -> Tensor:
        """Replace the path of the pending filters by the proposals' means. Returns its log-density with the data."""
        covariance, score = x.new_zeros(len(x), self.model.size, self.model.size), torch.zeros_like(x[:, :1])
        for row in rows:
            for draw in row.draws:
                noise = draw.proposal.mean(draw.method.predict(draw.context, x, draw.proposal.centre), step_size)
                x, a, b = draw.method.linearise(draw.context, x, noise)
                if self.model.smooths:
                    a, b = a + b @ (draw.proposal.gain @ a), b @ draw.proposal.root
                    covariance = a @ covariance @ a.mT + b @ b.mT
                draw.state, draw.noise = torch.where(pending, x, draw.state), torch.where(pending, noise, draw.noise)
                score = score - 0.5 * noise.mT @ noise
            if row.spreads is not None:
                sites = self.model.expand(row.draws[-1].context, x, self.temperature)
                spreads = _spreads(sites, covariance).fmin(guides.MAX_WIDENING * row.spreads)
                row.spreads, score = torch.where(pending, spreads, row.spreads), score + sites.value
        return score


def _step_back(draw: Draw, anchor: Tensor, ahead: Twist) -> tuple[NoiseProposal, Twist, Tensor]:
    """Integrate out the noise of a draw. Also returns what the proposal's shift is expected to gain.

    A draw whose numbers are not finite keeps the model's own noise, and hides the later rows from the earlier ones.
    """
    reached, a, b = draw.method.linearise(draw.context, anchor, draw.noise)
    slope, pb = ahead.slope + ahead.curvature @ (draw.state - reached), ahead.curvature @ b
    precision = b.mT @ pb
    lower, failed = torch.linalg.cholesky_ex(precision + _identity(precision))
    root = torch.linalg.solve_triangular(lower.mT, _identity(lower), upper=True)
    whitened = root.mT @ (b.mT @ slope - draw.noise)
    shift, gain = root @ whitened, -root @ (root.mT @ pb.mT)
    closed = a + b @ (feedback := gain @ a)
    slope = closed.mT @ (slope - pb @ shift) - feedback.mT @ (draw.noise + shift)
    curvature, expected = closed.mT @ ahead.curvature @ closed + feedback.mT @ feedback, 0.5 * whitened.mT @ whitened
    proposal, twist = NoiseProposal(reached, draw.noise, shift, gain, root), Twist(anchor, slope, curvature)
    sound = _is_finite(expected, *twist) & (failed == 0)[:, None, None]
    if sound.all():
        return proposal, twist, expected
    flat = Twist(*map(torch.zeros_like, twist))
    return _where(sound, proposal, proposal.without_guidance()), _where(sound, twist, flat), expected.where(sound, 0.0)


def _spreads(sites: Expansion, covariance: Tensor) -> Tensor:
    return (sites.direction @ covariance * sites.direction).sum(-1, keepdim=True).clamp(min=0).sqrt()


def _where(mask: Tensor, new: Parts, old: Parts | None) -> Parts:
    return new if old is None else type(new)(*(torch.where(mask, *pair) for pair in zip(new, old)))


def _is_finite(*tensors: Tensor) -> Tensor:
    return torch.stack([tensor.sum((1, 2), keepdim=True) for tensor in tensors]).isfinite().all(0)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
