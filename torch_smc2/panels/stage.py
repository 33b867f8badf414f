"""Resample a panel's particles, and move them with the kernel that travels furthest for its cost."""

import math
from dataclasses import replace
from functools import partial
from statistics import fmean

import torch

from torch_smc2.engines.choice import EXACT_FILTERS, choose_filter
from torch_smc2.engines.guide_check import CAUSE
from torch_smc2.kernels import PMMH, ParticleGibbs
from torch_smc2.panels import checks
from torch_smc2.panels import sizes as sizing
from torch_smc2.panels.conditional import Given
from torch_smc2.panels.forms import Marginal
from torch_smc2.panels.mixing import Coordinates, Mixing, travel
from torch_smc2.panels.pooling import pool_chains
from torch_smc2.panels.rounds import GibbsRound, MarginalRound, Round
from torch_smc2.panels.sizes import Sizes
from torch_smc2.panels.state import PanelContext, PanelState, resampled
from torch_smc2.panels.units import Units
from torch_smc2.panels.updates import Chains
from torch_smc2.randomness import Key
from torch_smc2.results.stage import Stage
from torch_smc2.sampler.pooling import plan_pooling
from torch_smc2.sampler.stage_warnings import warn_once
from torch_smc2.weights import systematic_ancestors

# The last stage alone sets the error of the result, so it travels this many times further.
_LAST_TRAVEL = 2.0
# A kernel that trails is tried again once the target has grown by the first factor, or the second if it trails far.
_RETRY_GROWTH, _FAR_BEHIND = (2, 8), 3.0
_COLLAPSED_DIVERSITY, _POOR_CORRELATION = 5.0, 0.7


def resample_and_move(state: PanelState, context: PanelContext, ends_run: bool) -> PanelState:
    """Make one stage. With no shared parameter, the units that are settled already stay as they are."""
    ranks, total, adaptation = context.ranks, context.total, context.settings.adaptation
    pick_key, size_key, move_key, pool_key, check_key = state.key.split(5)
    variance, has_shared = state.evidence_variance, state.shared.shape[1] > 0
    if has_shared:
        state, variance = _resampled(state, context, pick_key), variance + 1 / state.diversity - 1 / total
    is_last = state.num_observations == len(context.engine.series)
    state = checks.checked(state, context, is_last, check_key)

    units = Units(context.engine, state.entered if has_shared else state.unsettled, state.lengths)
    chains = Chains(state, context, units, move_key)
    given, coordinates = _survey(chains, state.diversity)
    sizes = _choose_sizes(state, chains, given, size_key)
    units.filter_cost = 0.0
    rounds = _rounds(context, units, sizes)
    costs = [each.cost(units, context.nominal_count) for each in rounds]

    aim = math.exp(-adaptation.jump_target * (_LAST_TRAVEL if is_last else 1) / 2)
    mixing = Mixing(coordinates, aim, 1 + (state.diversity < total / 10) + 2 * (state.diversity < 20))
    rates, tried_at = list(state.tuning.rates), list(state.tuning.tried_at)
    moves, acceptance = [0] * len(rounds), [list[float]() for _ in rounds]
    due = _due_for_a_try(state, costs, adaptation.test_alternates)
    context.progress.begin_stage(state, state.diversity)  # type: ignore[arg-type]
    while not mixing.is_done and mixing.rounds < adaptation.max_moves:
        index = due.pop() if due else _best(rates, costs)
        chains.acceptance = acceptance[index]
        rounds[index].apply(chains)
        effective = 1 / (mixing.correlation**2 / state.diversity + 1 / total)
        rate = mixing.record(_survey(chains, effective)[1], chains.conditional.shared)
        rates[index] = (rates[index] + rate) / 2 if moves[index] else rate
        moves[index], tried_at[index] = moves[index] + 1, state.num_observations
        context.progress.moved(context.kernels[index], fmean(acceptance[index] or [math.nan]))

    best = _best(rates, costs)
    if ends_run and context.pools:
        chains.acceptance = acceptance[best]
        # A round's cost is in proportion to the rows. Taking them in cost about one more round a stage.
        before = sum((1 + sum(stage.moves)) * stage.num_observations for stage in state.history)
        fit_cost = costs[best] * (before / state.num_observations + mixing.rounds)
        size = sum(held.nbytes for held in (chains.own, *chains.held)) // len(state.shared) * context.nominal_count
        if plan := plan_pooling(fit_cost, costs[best], rates[best], adaptation.max_moves - mixing.rounds, size):
            pool_chains(chains, partial(_repeat, chains, rounds, best, plan.spacing), plan.levels, ranks.own(pool_key))
            moves[best] += plan.spacing * 2**plan.levels

    stage = Stage(
        num_observations=state.num_observations,
        temperature=1.0,
        ess=state.diversity,
        log_evidence=state.log_evidence,
        best=best,
        moves=tuple(moves),
        acceptance=tuple(fmean(each) if each else math.nan for each in acceptance),
        scores=tuple(rate / cost if count else math.nan for rate, cost, count in zip(rates, costs, moves)),
        num_state_particles=tuple(each.size for each in rounds),
        travel=travel(mixing.correlation),
    )
    paths, own = units.unstack(chains.stacked_paths()), state.own.clone()
    own[units.members] = chains.own
    learnt = {"filter": sizes.filter, "noise_per_row": sizes.noise_per_row, "steps": chains.steps}
    return state.succeeded_by(
        shared=chains.given.position,
        own=own,
        paths=tuple(paths.get(unit, path) for unit, path in enumerate(state.paths)),
        log_weights=torch.full_like(state.log_weights, -math.log(total)),
        covariance=chains.conditional.shared.covariance,
        tuning=replace(state.tuning, rates=tuple(rates), tried_at=tuple(tried_at), **learnt),  # type: ignore[arg-type]
        diversity=float(total),
        unsettled=(),
        needs_move=False,
        evidence_variance=variance,
        history=(*state.history, stage),
        filter_cost=state.filter_cost + round(float(context.summed(torch.tensor(units.filter_cost).double()))),
        warned=warn_once(_concerns(stage, mixing, state, context, is_last), state.warned, ranks),
    )


def _resampled(state: PanelState, context: PanelContext, key: Key) -> PanelState:
    weights = context.ranks.read(state.log_weights, context.total).softmax(0)
    ancestors = systematic_ancestors(weights, context.total, key.uniform(1, device=weights.device))
    members = resampled(state, [ancestors if length else None for length in state.lengths], context.ranks)
    return replace(state, shared=context.ranks.take(state.shared, ancestors), **members)


def _repeat(chains: Chains, rounds: list[Round], index: int, count: int) -> None:
    for _ in range(count):
        rounds[index].apply(chains)
        chains.context.progress.moved(chains.context.kernels[index], fmean(chains.acceptance or [math.nan]))


def _survey(chains: Chains, effective: float) -> tuple[Given, Coordinates]:
    """Refit the proposals, and note where the particles are. The mean of a path stands for the path."""
    given, own = chains.refit(effective)
    features = [own.mT.flatten(0, 1)]
    if chains.held:
        chains.switch(chains.form if isinstance(chains.form, Marginal) else None)
        means = torch.cat([path.flatten(1).to(own.dtype).mean(1) for path in chains.held])
        features.append(chains.context.everyones(means.reshape(len(own), -1)))
    return given, Coordinates(given.position.to("cpu", torch.float64), torch.cat(features))


def _choose_sizes(state: PanelState, chains: Chains, given: Given, key: Key) -> Sizes:
    """Measure each filter that may be used, on the same few particles on every rank, and take the cheapest."""
    context, units, tuning = chains.context, chains.units, state.tuning
    if context.exact:
        return Sizes.fixed(tuning.filter, 1, units)
    rows = torch.linspace(0, context.total - 1, sizing.PROBED_PARTICLES, device=given.position.device).long()
    values = units.constrain(given.take(rows), context.everyones(chains.own)[:, rows])[0]
    names = context.filters if context.chooses_filter else (tuning.filter,)
    if tuning.misleading_unit is not None:
        names = tuple(name for name in names if name != "guided") or names
    count = context.nominal_count
    measured = [sizing.measure(units, name, values, tuning.noise_per_row, count, key) for name in names]
    return min(measured, key=lambda sizes: sum(units.cost(sizes.filter, count, n) for n in (sizes.own, sizes.shared)))


def _rounds(context: PanelContext, units: Units, sizes: Sizes) -> list[Round]:
    model, roles, rounds = context.model, context.roles, list[Round]()
    is_default = context.settings.kernels is None
    for kernel in context.kernels:
        if isinstance(kernel, ParticleGibbs):
            # A filter that uses the model's structure renews a path better than backward sampling does.
            marginal = Marginal(sizes.filter, sizes.own) if is_default and sizes.filter != "bootstrap" else None
            rounds.append(GibbsRound(roles, kernel, marginal, model))
            continue
        assert isinstance(kernel, PMMH)
        name, own = choose_filter(kernel.filter, model.spec), sizes
        if not is_default and (kernel.num_state_particles != "auto" or name in EXACT_FILTERS):
            own = Sizes.fixed(name, kernel.num_state_particles, units)  # type: ignore[arg-type]
        elif not is_default:
            own = replace(sizes, filter=name)
        rounds.append(MarginalRound(roles, own, kernel.resampling == "multinomial", model.hierarchy.own_dimension > 0))
    return rounds


def _best(rates: list[float], costs: list[float]) -> int:
    return max(range(len(rates)), key=lambda index: rates[index] / costs[index])


def _due_for_a_try(state: PanelState, costs: list[float], rule: str) -> list[int]:
    """List the kernels to try whatever their scores. A round travels about as far on a larger panel."""
    rates, tried_at = list(state.tuning.rates), state.tuning.tried_at
    if rule != "lag":
        return list(range(len(costs))) if rule == "always" else [0]
    best = _best(rates, costs)
    is_far = [rates[best] / costs[best] > _FAR_BEHIND * rate / cost for rate, cost in zip(rates, costs)]
    grown = [state.num_observations >= _RETRY_GROWTH[far] * then for far, then in zip(is_far, tried_at)]
    return [index for index in range(len(costs)) if grown[index] and (index != best or not tried_at[index])]


def _concerns(stage: Stage, mixing: Mixing, state: PanelState, context: PanelContext, is_last: bool) -> dict[str, str]:
    series, messages = context.engine.series, {}
    cut = [unit for unit in state.entered if state.lengths[unit] < len(series.parts[unit]) and unit in state.unsettled]
    where = (
        f"at {series.place(series.offsets[cut[-1]] + state.lengths[cut[-1]] - 1)}"
        if cut
        else f"after {len(state.entered)} units"
    )
    if is_last and (misleading := state.tuning.misleading_unit) is not None and not context.chooses_filter:
        messages["guide"] = (
            f"The posterior may be wrong: in unit {context.data.units[misleading]!r} {CAUSE}. Use the default kernels, "
            'or PMMH(filter="bootstrap").'
        )
    if stage.ess < min(_COLLAPSED_DIVERSITY, context.total / 20):
        messages["collapse"] = (
            f"The particles nearly collapsed {where}: their effective number fell to {stage.ess:.1f} of "
            f"{context.total}. The moves may have repaired the posterior, but not the running evidence. If that "
            "observation is an outlier, mark it as missing or give the observation heavier tails; otherwise use priors "
            "nearer the data, or more parameter particles."
        )
    if (is_last and mixing.correlation > max(_POOR_CORRELATION, mixing.aim)) or not mixing.is_done:
        messages["mixing"] = (
            f"The particles mixed poorly {where}: {mixing.rounds} rounds of moves gave them a travel of "
            f"{stage.travel:.2g}. The posterior may be misplaced. If two labels can swap, such as those of regimes, "
            "give them an ordered prior; otherwise use more parameter particles, or raise Adaptation(max_moves=...)."
        )
    return messages
