"""The warnings about a stage. Each kind is given once in a fit, by one rank."""

from collections.abc import Mapping

from torch_smc2.errors import warn
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.adaptive_move import Outcome
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles

_COLLAPSED_ESS, _COLLAPSED_SHARE = 5.0, 0.05
# PMMH sticks badly once its variance is this many times the one aimed at.
_EXCESS_NOISE = 4.0


def about_stage(stage: Stage, ess: float, outcome: Outcome, state: State, context: RunContext) -> tuple[str, ...]:
    """Warn of what went wrong in this stage, and return all the kinds that have been warned of."""
    tempering = stage.temperature < 1
    where = (
        f"at temperature {stage.temperature:.3g}"
        if tempering
        else f"at {context.data.place(stage.num_observations - 1)}"
    )
    messages = {}
    if ess < min(_COLLAPSED_ESS, _COLLAPSED_SHARE * context.total):
        messages["collapse"] = (
            f"The particles nearly collapsed {where}: their effective number fell to {ess:.1f} of {context.total}. "
            "The moves may have repaired the posterior, but not the running evidence or `log_predictive`. If that "
            "observation is an outlier, mark it as missing or give the observation heavier tails; otherwise use "
            "priors nearer the data, or more parameter particles."
        )
    if outcome.mixed_poorly:
        cure = "Raise Adaptation(max_moves=...), use more state particles, or give the model a `proposal`."
        if outcome.stalled:
            cure = (
                "More moves did not help, as happens between separate modes. If two labels can swap, such as those of "
                "regimes, give them an ordered prior; otherwise use more parameter particles or state particles."
            )
        messages["mixing"] = (
            f"The particles mixed poorly {where}: {sum(stage.moves)} moves gave them a travel of {stage.travel:.2g} "
            f"and left them unsettled. The posterior may be misplaced. {cure}"
        )
    tuner, size = context.tuners[stage.best], stage.num_state_particles[stage.best]
    capped = size == num_particles.size_cap(context.model, stage.num_observations)
    noisy = state.tunings[stage.best].variance_coefficient > _EXCESS_NOISE * num_particles.PMMH_VARIANCE * size
    if tuner.automatic and capped and noisy and not tempering:
        messages["size"] = (
            f"PMMH reached its cap of {size} state particles {where}, and its likelihood estimate is still too noisy "
            "to move well. Give the model a `proposal`, or set a larger number with PMMH(num_state_particles)."
        )
    return warn_once(messages, state.warned, context.ranks)


def warn_once(messages: Mapping[str, str], warned: tuple[str, ...], ranks: Ranks) -> tuple[str, ...]:
    """Give the messages whose kinds are not among those `warned` of, and return all the kinds."""
    new = [kind for kind in messages if kind not in warned]
    if ranks.rank == 0:
        for kind in new:
            warn(messages[kind])
    return (*warned, *new)
