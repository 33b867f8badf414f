"""The adaptive move: try the kernels, score them, and finish with the best. Once as in the paper, once measured."""

import math
from dataclasses import dataclass, replace

import torch

from torch_smc2.sampler.mixing import MixingMonitor
from torch_smc2.sampler.move_step import MoveStep
from torch_smc2.sampler.pooling import plan_pooling, pooling_share
from torch_smc2.sampler.state import State
from torch_smc2.tuning.autocorrelation import JUMP_FLOOR, Autocorrelation, squared_jumps

_OPENING_STAGES = 5
# What is left of resampling's duplicates fades over later stages, but after the last one it stays.
_LAST_STAGE_FACTOR = 2.0
# The share of all work that may be lost to trying kernels that are behind.
_TRIAL_SHARE = 0.1
_MIN_TRIAL_LOSS = 0.25
# A kernel whose last jump distance, at its present cost, would beat the best by this factor is tried at once.
_RETEST_AT_ONCE = 1.5
# No move travels further than the first, and no PMMH kernel of automatic size further than another by the second.
_LONGEST_JUMP, _MARGINAL_SPREAD = 4.0, 2.0
# What the host spends on a stage beside its moves, in units of what it spends on a move.
_STAGE_OVERHEAD = 50
# Before a pooled run, kernels within this factor of the best are tried for this travel, or this share of the run.
_RIVAL_FACTOR, _LONG_TRIAL, _LONG_TRIAL_SHARE = 3.0, 2.0, 0.06


@dataclass(frozen=True)
class Outcome:
    """How the moves of a stage went.

    Attributes:
        scores: Of the kernels that were tried.
        mixed_poorly: Whether the stage ended far from its target.
        stalled: Whether further moves had stopped adding to its travel.
    """

    scores: dict[int, float]
    travel: float
    mixed_poorly: bool
    stalled: bool = False

    @property
    def best(self) -> int:
        return max(self.scores, key=self.scores.__getitem__)


def move_as_in_paper(move_step: MoveStep, stage: int) -> Outcome:
    """Move as in Botha et al., Section 4, with the number of moves extrapolated from the tries."""
    adaptation, origin = move_step.context.adaptation, move_step.position
    test_moves = min(adaptation.test_moves, adaptation.max_moves)

    def is_due(kernel: int) -> bool:
        tuning = move_step.tunings[kernel]
        lag_is_over = stage < _OPENING_STAGES or tuning.idle_stages + 1 >= tuning.score_ratio
        return {"always": True, "never": False, "lag": lag_is_over}[adaptation.test_alternates]

    jumps = {}
    for kernel in [0, *filter(is_due, move_step.kernels[1:])]:
        start = move_step.position
        move_step.run(kernel, test_moves)
        jumps[kernel] = squared_jumps(start, move_step.position, move_step.moments).clamp(min=JUMP_FLOOR)

    scores = {
        kernel: _least(jump, adaptation.jump_target) / move_step.score_cost(kernel) for kernel, jump in jumps.items()
    }
    best = max(scores, key=scores.__getitem__)
    shortfall = adaptation.jump_target - _least(torch.stack(list(jumps.values())).sum(0), adaptation.jump_target)
    wanted = math.ceil(shortfall / (_least(jumps[best], adaptation.jump_target) / test_moves))
    capped = wanted > max(move_step.moves_left, 0)
    if (remaining := min(wanted, move_step.moves_left)) > 0:
        move_step.run(best, remaining)

    move_step.switch_to(0)
    move_step.learn()
    _note_tries(move_step, scores, reference=0)
    travel = Autocorrelation(move_step.moments, origin).travel(origin, move_step.position)
    return Outcome(scores, travel, mixed_poorly=capped and travel < min(adaptation.jump_target, 2) / 2)


def move_by_measure(move_step: MoveStep, best_kernel: int, last: bool) -> Outcome:
    """Move in rounds, each with the kernel that scores best so far, until the particles have travelled far enough."""
    settings, adaptation = move_step.context.settings, move_step.context.adaptation
    flexible = not last and settings.kernels is None and "adaptation.jump_target" in settings.defaults
    test_moves = min(adaptation.test_moves, adaptation.max_moves)
    monitor = MixingMonitor(move_step, adaptation.jump_target * (_LAST_STAGE_FACTOR if last else 1), flexible)

    monitor.run(best_kernel, test_moves)
    untried = [] if adaptation.test_alternates == "never" else [k for k in move_step.kernels if k != best_kernel]
    for kernel in untried.copy():
        if adaptation.test_alternates == "always" or (move_step.moves_left > 0 and _is_due(monitor, kernel, 0.0)):
            untried.remove(kernel)
            monitor.run(
                kernel, test_moves if adaptation.test_alternates == "always" else min(test_moves, move_step.moves_left)
            )

    stalled = False
    while move_step.moves_left > 0 and not monitor.has_arrived():
        best, stalled = monitor.best, monitor.has_stalled()
        moves = min(monitor.moves_wanted(best), move_step.moves_left)
        cost_ahead = moves * move_step.move_cost(best)
        if due := [kernel for kernel in untried if stalled or _is_due(monitor, kernel, cost_ahead)]:
            untried.remove(due[0])
            monitor.run(due[0], min(test_moves, move_step.moves_left))
        elif stalled:
            break
        else:
            # Early estimates of a jump distance are rough, so a round is at most a few times what has been seen.
            monitor.run(best, min(moves, 3 * move_step.moves[best]))

    move_step.switch_to(0)
    _note_tries(move_step, monitor.scores, reference=monitor.best)
    return Outcome(monitor.scores, monitor.travel, monitor.fell_short(), stalled or move_step.moves_left > 0)


def move_and_pool(move_step: MoveStep, state: State) -> int:
    """Go on after the last stage for about as long as the fit has taken, and pool that run. Returns its kernel."""
    context, members = move_step.context, vars(move_step.population).values()
    fit_cost = state.cost + move_step.cost + (len(state.history) + 1) * _STAGE_OVERHEAD * context.engine.move_cost
    row_bytes = sum(rows[0].numel() * rows.element_size() for rows in members if rows is not None)
    move_step.refit()
    kernel, sjd_per_move = _best_for_a_long_run(move_step, pooling_share(fit_cost) * fit_cost)
    costs = fit_cost, move_step.move_cost(kernel)
    if plan := plan_pooling(*costs, sjd_per_move, move_step.moves_left, context.nominal_count * row_bytes):
        move_step.run(kernel, plan.spacing, plan.levels)
        move_step.learn()
    move_step.switch_to(0)
    return kernel


def _best_for_a_long_run(move_step: MoveStep, budget: float) -> tuple[int, float]:
    """Find a kernel and its travel for each move. Close rivals get a longer trial, as a few moves flatter Gibbs."""
    rates = {kernel: max(move_step.tunings[kernel].sjd_per_move, JUMP_FLOOR) for kernel in move_step.kernels}

    def score(kernel: int) -> float:
        return rates[kernel] / move_step.move_cost(kernel)

    rivals = [kernel for kernel in rates if _RIVAL_FACTOR * score(kernel) > max(map(score, rates))]
    for kernel in rivals if len(rivals) > 1 else ():
        affordable = _LONG_TRIAL_SHARE * budget / move_step.move_cost(kernel)
        if moves := min(math.ceil(min(_LONG_TRIAL / rates[kernel], affordable)), move_step.moves_left // 8):
            start = move_step.position
            move_step.run(kernel, moves)
            travel = Autocorrelation(move_step.moments, start).travel(start, move_step.position)
            rates[kernel] = max(travel, JUMP_FLOOR) / moves
    best = max(rivals, key=score)
    return best, rates[best]


def _is_due(monitor: MixingMonitor, kernel: int, cost_ahead: float) -> bool:
    move_step, best = monitor.move_step, monitor.best
    tuning, cost, best_score = move_step.tunings[kernel], move_step.score_cost(kernel), monitor.scores[best]
    expected, longest = tuning.sjd_per_move, _LONGEST_JUMP
    if all(move_step.context.tuners[index].automatic for index in (kernel, best)):
        # Both are sized for the same noise, so they differ mostly in cost.
        alike = best_score * move_step.score_cost(best)
        expected, longest = expected or alike, min(longest, _MARGINAL_SPREAD * alike)
    if longest / cost < best_score:
        return False
    test_cost = (move_step.context.adaptation.test_moves + 1) * move_step.move_cost(kernel)
    return should_retest(expected / cost or None, best_score, test_cost, tuning.idle_cost + move_step.cost + cost_ahead)


def should_retest(score: float | None, best_score: float, test_cost: float, cost_of_others: float) -> bool:
    """Decide whether to test a trailing kernel again. Replaces the lag of Botha et al., Section 4.2."""
    relative_score = 1.0 if score is None else score / best_score
    expected_waste = test_cost * max(1 - relative_score, _MIN_TRIAL_LOSS)
    return relative_score > _RETEST_AT_ONCE or expected_waste <= _TRIAL_SHARE * cost_of_others


def _note_tries(move_step: MoveStep, scores: dict[int, float], reference: int) -> None:
    for kernel, tuning in enumerate(move_step.tunings):
        if kernel in scores:
            sjd_per_move, score_ratio = (
                scores[kernel] * move_step.score_cost(kernel),
                scores[reference] / scores[kernel],
            )
            tuning = replace(tuning, sjd_per_move=sjd_per_move, score_ratio=score_ratio, idle_stages=0, idle_cost=0.0)
        else:
            tuning = replace(tuning, idle_stages=tuning.idle_stages + 1, idle_cost=tuning.idle_cost + move_step.cost)
        move_step.tunings[kernel] = tuning


def _least(jumps: torch.Tensor, without_parameters: float) -> float:
    return float(jumps.min()) if len(jumps) else without_parameters
