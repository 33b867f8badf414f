"""Set the guided filter aside while it misses part of the state's posterior where the particles are."""

import logging
import math
from dataclasses import replace

from torch import Tensor

from torch_smc2.engines.guide_check import CAUSE, is_misled
from torch_smc2.engines.protocol import Engine
from torch_smc2.randomness import Key
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.stage_warnings import warn_once
from torch_smc2.sampler.state import State

logger = logging.getLogger("torch_smc2")

# The guide is checked on so many rows before the first is taken in, and again at each multiple of them by this factor.
_FIRST_ROWS, _GROWTH = 6, 3
_PRIOR_DRAWS = 16


def check_guide(state: State, context: RunContext, position: Tensor, last: bool, key: Key) -> State:
    """Retire the default guided kernel or take it up again, given equally weighted particles of all ranks.

    Where it was named, or no other kernel can take its place, the last stage warns instead.
    """
    names = [tuner.filter for tuner in context.tuners]
    can_switch = context.settings.kernels is None and "bootstrap" in names
    if "guided" not in names or not (last or (can_switch and _is_due(state, names.index("guided")))):
        return state
    length = state.num_observations
    model, rows = context.model, length or min(_FIRST_ROWS, len(context.data))
    values = context.engine.constrain(position.to(model.device, model.dtype))[0]
    misled = any(context.ranks.share("misled" if is_misled(context.engine, values, rows, key, wary=can_switch) else ""))
    if not can_switch:
        message = (
            f'The posterior may be wrong: {CAUSE}. Use the default kernels and schedule, or PMMH(filter="bootstrap").'
        )
        return replace(state, warned=warn_once({"guide": message} if misled else {}, state.warned, context.ranks))

    guided, bootstrap = names.index("guided"), names.index("bootstrap")
    if misled and not state.tunings[guided].is_retired:
        logger.info("Setting the guide aside after %d rows, since it fits the state's posterior poorly.", length)
    tunings = list(state.tunings)
    tunings[guided] = replace(tunings[guided], is_retired=misled)
    best, reweighting = (
        bootstrap if misled and kernel == guided else kernel for kernel in (state.best_kernel, state.reweighting_kernel)
    )
    if not misled and state.tunings[guided].is_retired:  # It is to be tried as if it were new.
        tunings[guided] = replace(tunings[guided], sjd_per_move=0.0, idle_stages=0)
    return replace(state, tunings=tuple(tunings), best_kernel=best, reweighting_kernel=reweighting)


def is_misled_at_prior(engine: Engine) -> bool:
    """Check the guide once, on all the data, for a fit that must keep the filter with which it starts."""
    return is_misled(
        engine, engine.model.parameters.sample(_PRIOR_DRAWS, Key(0)), len(engine.series), Key(1), wary=True
    )


def _is_due(state: State, guided: int) -> bool:
    """A guide that fails at a vague prior is soon tried again."""
    earlier = state.history[-1].num_observations if state.history else 0
    epochs = [int(math.log(max(length / _FIRST_ROWS, 1), _GROWTH)) for length in (earlier, state.num_observations)]
    return not state.num_observations or epochs[0] < epochs[1] or (not epochs[1] and state.tunings[guided].is_retired)
