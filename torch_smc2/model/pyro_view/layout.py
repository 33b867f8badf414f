"""What the Pyro model needs to know of a model, found once: NUTS and SVI call it thousands of times."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from torch_smc2.data import Data
from torch_smc2.distributions import is_discrete, support
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.distributions.supports import between
from torch_smc2.model.cache import _functions
from torch_smc2.model.frozen import Scope
from torch_smc2.model.known_values import digest_known_values
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.prepared import PreparedModel, prepare
from torch_smc2.model.simulation import prepare_without_data
from torch_smc2.model.step import Series, Step
from torch_smc2.randomness import Key


@dataclass(frozen=True)
class Layout:
    """The sites of a checked model.

    Attributes:
        order: The parameters to infer, each after those that its prior reads.
        derived: The number of event dimensions of each derived parameter.
        interleaves: Whether the transition reads `previous_y`.
        state_region: The support of one state, or `None` if states are discrete.
        observation_region: The same for one observation.
    """

    model: PreparedModel
    order: tuple[str, ...]
    derived: dict[str, int]
    interleaves: bool
    state_region: Constraint | None
    observation_region: Constraint | None


@dataclass(frozen=True)
class _Found:
    circumstances: tuple
    layout: Layout
    data: Data
    series: Series


_found: WeakKeyDictionary[nn.Module, _Found] = WeakKeyDictionary()


def find_layout(model: nn.Module, data: Data, observed: bool) -> tuple[Layout, Series]:
    """The layout and the series. Unless `observed`, `data.y` gives only the length, and the series holds zeros."""
    circumstances = _circumstances(model, data, observed)
    last = _found.get(model)
    if last is not None and last.circumstances == circumstances and last.data.same_as(data):
        return last.layout, last.series
    # Data that are not tensors choose their dtype by their values.
    reusable = last is not None and last.circumstances == circumstances and (data.y_dtype or not observed)
    if last is not None and reusable:
        prepared = last.layout.model
    else:
        prepared = prepare(model, data)[0] if observed else prepare_without_data(model, data.covariates)
    if observed:
        shaped = data.with_event_shape(prepared.shapes.observation)
        prepared.check_data(shaped)
    else:
        shaped = replace(data, y=data.y.new_zeros(len(data), *prepared.shapes.observation))
    series = prepared.series(shaped)
    layout = last.layout if last is not None and reusable else _measure(prepared, series)
    _found[model] = _Found(circumstances, layout, data, series)
    return layout, series


def _circumstances(model: nn.Module, data: Data, observed: bool) -> tuple:
    """All that the check depends on, but for the values of weights, which training changes at every call."""
    weights = {name: weight.shape for name, weight in model.named_parameters()}
    code = [item for module in model.modules() for item in _functions(module)]
    rows = data.y.shape[1:], None if data.covariates is None else data.covariates.shape[1:]
    placement = implied_dtype(model, data), implied_device(model, data), data.y_dtype
    return {**digest_known_values(model), **weights}, code, rows, placement, observed


def _measure(model: PreparedModel, series: Series) -> Layout:
    parameters, examples = model.parameters, model.examples
    values, order = parameters.unflatten(examples.values), []

    def infer(name: str, _prior: Distribution) -> Tensor:
        order.append(name)
        return values[name]

    with model.frozen.within(Scope({}, infer)):
        for name in parameters.sites:
            model.frozen.read(name)
    derived = {
        name: value.dim() - 1 for name, value in parameters.report(examples.values).items() if name not in values
    }

    bound, (first_y, first), (_, row) = model.bind(examples.values), series.at(0), series.at(min(1, len(series) - 1))
    later = Step(first.t + 1, row.covariates, first_y)  # also where the series has a single step
    with Key(5).seeded(model.device):
        bound.draw_state(examples.x, later, examples.x.shape[:2])
    # A model that branches on `step.t` may read more at other steps, so there any read of `previous_y` counts.
    interleaves = "previous_y" in (later._reads if model.findings.batches_time else model.findings.step_reads)

    states = []
    if model.has_density and model.frozen.defines("initial") and model.frozen.defines("transition"):
        states = [bound.distribution("initial", first), bound.distribution("transition", examples.x, later)]
    observations = [] if model.findings.observation is None else [model.findings.observation]
    state_region = _common_region(states) if model.shapes.state_dtype.is_floating_point else None
    return Layout(model, tuple(order), derived, interleaves, state_region, _common_region(observations))


def _common_region(examples: list[Distribution]) -> Constraint | None:
    """A support that holds for all particles and steps. Where it varies, the density is -inf outside it instead."""
    if any(map(is_discrete, examples)):
        return None
    regions = [innermost(support(example)) for example in examples]
    if not regions or any(map(constraints.is_dependent, regions)):
        return constraints.real
    if any(region.event_dim for region in regions):
        return regions[0] if all(region is regions[0] for region in regions) else constraints.real
    lowers, uppers = ({_constant(end) for end in ends} for ends in zip(*map(bounds, regions)))
    return between(*(ends.pop() if len(ends) == 1 else None for ends in (lowers, uppers)))


def _constant(end: Tensor | float | None) -> float | None:
    distinct = [] if end is None else torch.as_tensor(end, dtype=torch.float64).unique().tolist()
    return distinct[0] if len(distinct) == 1 else None
