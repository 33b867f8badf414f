"""The warnings about a stage. Each kind is given once in a fit, by one rank."""

from torch_smc2.errors import warn
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.tuners import PMMHTuner

_COLLAPSED_ESS, _COLLAPSED_SHARE = 5.0, 0.05
# PMMH sticks badly once its variance is this many times the one aimed at.
_EXCESS_NOISE = 4.0


def about_stage(stage: Stage, ess: float, mixed_poorly: bool, state: State, context: RunContext) -> tuple[str, ...]:
    """Warn of what went wrong in this stage, and return all the kinds that have been warned of."""
    tempering = stage.temperature < 1
    where = (
        f"at temperature {stage.temperature:.3g}"
        if tempering
        else f"at {context.data.place(stage.num_observations - 1)}"
    )
    found = {}
    if ess < min(_COLLAPSED_ESS, _COLLAPSED_SHARE * context.total):
        found["collapse"] = (
            f"The particles nearly collapsed {where}: their effective number fell to {ess:.1f} of {context.total}. "
            "The moves may have repaired the posterior, but not the running evidence or `log_predictive`. If that "
            "observation is an outlier, mark it as missing or give the observation heavier tails; otherwise use "
            "priors nearer the data, or more parameter particles."
        )
    if mixed_poorly:
        found["mixing"] = (
            f"The particles mixed poorly {where}: {sum(stage.moves)} moves "
            f"(max_moves is {context.adaptation.max_moves}) "
            f"gave them a travel of {stage.travel:.2g} and left them unsettled. The posterior may be misplaced. "
            "Raise Adaptation(max_moves=...), use more state particles, or give the model a `proposal`."
        )
    tuner, size = context.tuners[stage.best], stage.num_state_particles[stage.best]
    capped = size == num_particles.size_cap(context.model, stage.num_observations)
    noisy = state.variance_coefficient > _EXCESS_NOISE * num_particles.PMMH_VARIANCE * size
    if isinstance(tuner, PMMHTuner) and tuner.automatic and capped and noisy and not tempering:
        found["size"] = (
            f"PMMH reached its cap of {size} state particles {where}, and its likelihood estimate is still too noisy "
            "to move well. Give the model a `proposal`, or set a larger number with PMMH(num_state_particles)."
        )
    new = [kind for kind in found if kind not in state.warned]
    if context.ranks.rank == 0:
        for kind in new:
            warn(found[kind])
    return (*state.warned, *new)
