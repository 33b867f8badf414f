"""From a state to what the user sees of it."""

from dataclasses import replace

from torch import nn

from torch_smc2.errors import warn
from torch_smc2.results.fit import Fit
from torch_smc2.results.posterior import Posterior
from torch_smc2.sampler.context import RunContext
from torch_smc2.sampler.evidence import best_marginal_kernel, estimate_evidence
from torch_smc2.sampler.ranks import Ranks
from torch_smc2.sampler.state import State


def with_evidence(state: State, context: RunContext) -> State:
    if state.evidence is not None:
        return state
    position, log_weights = (context.ranks.gather(rows, context.total) for rows in (state.position, state.log_weights))
    evidence = estimate_evidence(state, context, context.ranks, position, log_weights.softmax(0))
    return replace(state, evidence=evidence)


def make_posterior(state: State, context: RunContext, live_model: nn.Module) -> Posterior:
    """Make what the user sees of a fit. `state` holds the particles of all ranks."""
    if state.temperature < 1:
        warn(
            f"Tempering stopped at a temperature of {state.temperature:.3g}, so this is not yet the posterior. Repeat "
            "the call to `run` to finish it."
        )
    position, weights = state.position, state.log_weights.softmax(0)
    fit = Fit(
        live_model=live_model,
        identity=context.identity,
        model=context.model,
        data=context.data.head(state.num_observations),
        values=context.engine.constrain(position)[0],
        paths=context.exact_filter if context.exact else state.paths,
        weights=weights,
        filtered=state.filtered,
        past_values=lambda: {t: context.engine.constrain(rows)[0] for t, rows in state.past_positions.items()},
        # One rank alone may ask for it, so a late estimate must not wait for the others.
        evidence=lambda: state.evidence or estimate_evidence(state, context, Ranks(), position, weights),
        engine=lambda: context.engine,
        reweighting_filter=context.tuners[state.reweighting_kernel].filter,
        key=state.key.child(-2),
    )
    name = context.tuners[best_marginal_kernel(state, context)].filter
    return Posterior(fit, state.history, context.kernels, state.filter_cost, context.engine.name, name)
