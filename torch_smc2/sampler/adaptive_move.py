"""The adaptive move: try the kernels, score them, and finish with the best. Once as in the paper, once measured."""

import math
from dataclasses import dataclass, replace

import torch

from torch_smc2.sampler.mixing import Journey
from torch_smc2.sampler.move_step import Mover
from torch_smc2.tuning.autocorrelation import JUMP_FLOOR, Odometer, squared_jumps

_OPENING_STAGES = 5
# The share of all work that may be lost to trying kernels that are behind.
_TRIAL_SHARE = 0.1
_MIN_TRIAL_LOSS = 0.25
# A kernel whose last pace, at its present price, would beat the best by this factor is tried at once.
_CLEAR_PROMISE = 1.5


@dataclass(frozen=True)
class Outcome:
    """`scores` has the kernels that were tried. `starved` says that the stage ended far from its target."""

    scores: dict[int, float]
    travel: float
    starved: bool

    @property
    def best(self) -> int:
        return max(self.scores, key=self.scores.__getitem__)


def move_as_in_paper(mover: Mover, stage: int) -> Outcome:
    """Botha, Kohn, South and Drovandi's move, with the number of moves extrapolated from the tries."""
    adaptation, origin = mover.setup.adaptation, mover.position
    test_moves = min(adaptation.test_moves, adaptation.max_moves)

    def is_due(kernel: int) -> bool:
        tuning = mover.tunings[kernel]
        lag_is_over = stage < _OPENING_STAGES or tuning.idle_stages + 1 >= tuning.handicap
        return {"always": True, "never": False, "lag": lag_is_over}[adaptation.test_alternates]

    jumps = {}
    for kernel in [0, *filter(is_due, range(1, len(mover.tunings)))]:
        start = mover.position
        mover.run(kernel, test_moves)
        jumps[kernel] = squared_jumps(start, mover.position, mover.geometry).clamp(min=JUMP_FLOOR)

    scores = {kernel: _least(jump, adaptation.jump_target) / mover.price(kernel) for kernel, jump in jumps.items()}
    best = max(scores, key=scores.__getitem__)
    shortfall = adaptation.jump_target - _least(torch.stack(list(jumps.values())).sum(0), adaptation.jump_target)
    wanted = math.ceil(shortfall / (_least(jumps[best], adaptation.jump_target) / test_moves))
    capped = wanted > max(mover.moves_left, 0)
    if (remaining := min(wanted, mover.moves_left)) > 0:
        mover.run(best, remaining)

    mover.switch_to(0)
    mover.learn()
    _note_tries(mover, scores, reference=0)
    travel = Odometer(mover.geometry, origin).travel(origin, mover.position)
    return Outcome(scores, travel, starved=capped and travel < min(adaptation.jump_target, 2) / 2)


def move_by_measure(mover: Mover, leader: int, target: float) -> Outcome:
    """Move in rounds, each with the kernel that scores best so far, until the particles have travelled `target`."""
    adaptation = mover.setup.adaptation
    test_moves = min(adaptation.test_moves, adaptation.max_moves)
    journey = Journey(mover, target)

    journey.run(leader, test_moves)
    untried = [] if adaptation.test_alternates == "never" else [k for k in range(len(mover.tunings)) if k != leader]
    while untried and adaptation.test_alternates == "always":
        journey.run(untried.pop(0), test_moves)

    while mover.moves_left > 0 and not journey.has_arrived():
        best, stalled = journey.best, journey.has_stalled()
        moves = min(journey.moves_wanted(best), mover.moves_left)
        outlook = journey.scores[best], moves * mover.move_work(best)
        if due := [kernel for kernel in untried if stalled or _is_worth_trying(mover, kernel, *outlook)]:
            untried.remove(due[0])
            journey.run(due[0], min(test_moves, mover.moves_left))
        elif stalled:
            break
        else:
            # Early estimates of a kernel's pace are rough, so a round is at most a few times what has been seen.
            journey.run(best, min(moves, 3 * mover.moves[best]))

    mover.switch_to(0)
    _note_tries(mover, journey.scores, reference=journey.best)
    return Outcome(journey.scores, journey.travel, starved=journey.fell_short())


def _is_worth_trying(mover: Mover, kernel: int, best_score: float, work_ahead: float) -> bool:
    """Whether the work that a try is expected to waste is small beside the work done without the kernel."""
    tuning = mover.tunings[kernel]
    promise = tuning.pace / mover.price(kernel) / best_score if tuning.pace else 1.0
    loss = (mover.setup.adaptation.test_moves + 1) * mover.move_work(kernel) * max(1 - promise, _MIN_TRIAL_LOSS)
    return promise > _CLEAR_PROMISE or loss <= _TRIAL_SHARE * (tuning.idle_work + mover.work + work_ahead)


def _note_tries(mover: Mover, scores: dict[int, float], reference: int) -> None:
    for kernel, tuning in enumerate(mover.tunings):
        if kernel in scores:
            pace, handicap = scores[kernel] * mover.price(kernel), scores[reference] / scores[kernel]
            tuning = replace(tuning, pace=pace, handicap=handicap, idle_stages=0, idle_work=0.0)
        else:
            tuning = replace(tuning, idle_stages=tuning.idle_stages + 1, idle_work=tuning.idle_work + mover.work)
        mover.tunings[kernel] = tuning


def _least(jumps: torch.Tensor, without_parameters: float) -> float:
    return float(jumps.min()) if len(jumps) else without_parameters
