"""Test a guide and hand-written densities where a panel's particles are, on a few units at each stage."""

import logging
from dataclasses import replace

from torch_smc2.engines.guide_check import CAUSE, is_misled
from torch_smc2.engines.protocol import Engine
from torch_smc2.kernels import ParticleGibbs
from torch_smc2.kernels.protocol import Population
from torch_smc2.model.spec import Capability
from torch_smc2.panels.state import PanelContext, PanelState
from torch_smc2.randomness import Key
from torch_smc2.sampler.density_check import defines_a_proposal, unsound_error, why_unsound

logger = logging.getLogger("torch_smc2")

_UNITS, _UNITS_AT_THE_END = 2, 8


def checked(state: PanelState, context: PanelContext, is_last: bool, key: Key) -> PanelState:
    """Note whether the guide misleads. If so, all the units that it has moved must move again.

    Raises:
        ModelError: If the fit relies on a density that is not that of the model's sampler.
    """
    units = _units_to_check(state, is_last, key.child(0))
    _check_densities(state, context, units, key.child(1))
    misleading = _find_misleading_unit(state, context, units, key.child(2))
    if misleading is not None and state.tuning.filter == "guided":
        state = replace(state, unsettled=tuple(state.entered))
    return replace(state, tuning=replace(state.tuning, misleading_unit=misleading))


def _units_to_check(state: PanelState, is_last: bool, key: Key) -> list[int]:
    """Pick units at random, after any that misled the guide before."""
    shuffled = sorted(state.entered, key=lambda unit: key.child(unit).value)
    earlier = [unit for unit in state.entered if unit == state.tuning.misleading_unit]
    return list(dict.fromkeys([*earlier, *shuffled[: _UNITS_AT_THE_END if is_last else _UNITS]]))


def _find_misleading_unit(state: PanelState, context: PanelContext, units: list[int], key: Key) -> int | None:
    """Find one of `units` on which the guide misses part of the state's posterior."""
    for unit in units if "guided" in context.filters else ():
        engine, population = _of_unit(state, context, unit)
        values = engine.constrain(population.position)[0]
        misled = is_misled(engine, values, state.lengths[unit], key.child(unit), wary=context.chooses_filter)
        if any(context.ranks.share("misled" if misled else "")):
            logger.info("In unit %r, %s.", context.data.units[unit], CAUSE)
            return unit
    return None


def _check_densities(state: PanelState, context: PanelContext, units: list[int], key: Key) -> None:
    model, has_gibbs = context.model, any(isinstance(kernel, ParticleGibbs) for kernel in context.kernels)
    if context.exact or model.spec.can(Capability.LIBRARY_DENSITY) or not (has_gibbs or defines_a_proposal(model)):
        return
    for unit in units:
        if reason := why_unsound(*_of_unit(state, context, unit), context.ranks, key.child(unit)):
            raise unsound_error(f"in unit {context.data.units[unit]!r} {reason}")


def _of_unit(state: PanelState, context: PanelContext, unit: int) -> tuple[Engine, Population]:
    position = context.model.hierarchy.join(state.shared, state.own[unit])
    return context.engine.with_series(context.engine.series.part(unit)), Population(position, state.paths[unit])
