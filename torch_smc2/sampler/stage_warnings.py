"""The warnings about a stage. Each kind is given once in a fit, by one rank."""

from torch_smc2.errors import warn
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.context import Setup
from torch_smc2.sampler.state import State
from torch_smc2.tuning import num_particles
from torch_smc2.tuning.tuners import MarginalTuner

_COLLAPSED_ESS, _COLLAPSED_SHARE = 5.0, 0.05
# PMMH sticks badly once its variance is this many times the one aimed at.
_EXCESS_NOISE = 4.0


def about_stage(stage: Stage, ess: float, starved: bool, state: State, setup: Setup) -> tuple[str, ...]:
    """Warn of what went wrong in this stage, and return all the kinds that have been warned of."""
    tempering = stage.temperature < 1
    where = (
        f"at temperature {stage.temperature:.3g}" if tempering else f"at {setup.data.place(stage.num_observations - 1)}"
    )
    found = {}
    if ess < min(_COLLAPSED_ESS, _COLLAPSED_SHARE * setup.total):
        found["collapse"] = (
            f"The particles nearly collapsed {where}: their effective number fell to {ess:.1f} of {setup.total}. "
            "The moves may have repaired the posterior, but not the running evidence or `log_predictive`. If that "
            "observation is an outlier, mark it as missing or give the observation heavier tails; otherwise use "
            "priors nearer the data, or more parameter particles."
        )
    if starved:
        found["mixing"] = (
            f"The particles mixed poorly {where}: {sum(stage.moves)} moves (max_moves is {setup.adaptation.max_moves}) "
            f"gave them a travel of {stage.travel:.2g} and left them unsettled. The posterior may be misplaced. "
            "Raise Adaptation(max_moves=...), use more state particles, or give the model a `proposal`."
        )
    tuner, size = setup.tuners[stage.best], stage.num_state_particles[stage.best]
    capped = size == num_particles.size_cap(setup.model, stage.num_observations)
    noisy = state.noise > _EXCESS_NOISE * num_particles.PMMH_VARIANCE * size
    if isinstance(tuner, MarginalTuner) and tuner.automatic and capped and noisy and not tempering:
        found["size"] = (
            f"PMMH reached its cap of {size} state particles {where}, and its likelihood estimate is still too noisy "
            "to move well. Give the model a `proposal`, or set a larger number with PMMH(num_state_particles)."
        )
    new = [kind for kind in found if kind not in state.warned]
    if setup.ranks.rank == 0:
        for kind in new:
            warn(found[kind])
    return (*state.warned, *new)
