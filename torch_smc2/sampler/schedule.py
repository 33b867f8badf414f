"""The order of a fit's steps, from the prior to the last stage."""

from collections.abc import Iterator

from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.resample_move import resample_and_move
from torch_smc2.sampler.state import State
from torch_smc2.sampler.targets.annealing import DataAnnealing
from torch_smc2.sampler.targets.protocol import TargetSequence
from torch_smc2.sampler.targets.tempering import LikelihoodTempering, PathTempering


def advance(state: State, context: RunContext, end_with_move: bool) -> Iterator[State]:
    """Yield each state on the way to one that holds all of `context.data`. The next depends on the last alone."""
    while True:
        sequence = _sequence(state, context)
        complete = state.num_observations == len(context.data) and state.temperature == 1
        if state.needs_move or (complete and end_with_move and state.weighted):
            state = resample_and_move(state, context, sequence, last=complete and end_with_move)
        elif complete:
            return
        else:
            state = sequence.reweight(state)
        yield state


def _sequence(state: State, context: RunContext) -> TargetSequence:
    """Find the sequence that `state` is in. A tempered fit goes on by data annealing after its last stage."""
    holds_estimates = state.log_likelihood is not None and not context.exact
    if (
        state.temperature < 1
        or holds_estimates
        or (not state.num_observations and context.settings.schedule == "tempering")
    ):
        return LikelihoodTempering(context) if context.tuners[0].marginal else PathTempering(context)
    return DataAnnealing(context)
