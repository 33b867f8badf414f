"""The calls of a model that are traced."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import degenerate, draw, is_gaussian, log_density
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.layout import as_entries
from torch_smc2.model.step import Step

BATCH = (1, 1)


class Arguments(NamedTuple):
    """What a call is given. `previous` is `None` in a call of `initial` or `initial_proposal`."""

    x: Tensor
    previous: Tensor | None
    y: Tensor
    step: Step
    extra: Any = None


@dataclass(frozen=True, eq=False)
class Call:
    """A function of a model whose results, flattened and joined, are a graph's outputs.

    Attributes:
        method: The user's method that a refusal names.
        function: `None` stands for the prior, from a position to its log-density and then the values.
        masked: Whether the observation may lack components.
        width: The size of `Arguments.extra`, which follows the state in the source "x".
    """

    method: str
    function: Callable[[BoundModel, Arguments], Tensor | tuple[Tensor, ...]] | None
    masked: bool = False
    width: int = 0
    number: int = field(default_factory=count().__next__)

    @property
    def label(self) -> str:
        return f"`{self.method}`" if self.function else "the prior"


def _of_state(function: Callable, methods: tuple[str, str] = ("initial", "transition")) -> dict[str, Call]:
    """The same function as a call at the first step and at a later one."""
    return {key: Call(method, function) for key, method in zip(("initial", "transition"), methods)}


def _state_and_draws(model: BoundModel, given: Arguments) -> tuple[Tensor, ...]:
    draws: list[Tensor] = []

    def choose(distribution: Distribution, _: str | None) -> Tensor:
        draws.append(draw(distribution, BATCH))
        return draws[-1].clone()

    return model.run(given.previous, given.step, BATCH, choose), *draws


def _degenerate(model: BoundModel, given: Arguments) -> Tensor:
    masks = [torch.zeros(BATCH, dtype=torch.bool, device=model.model.device)]

    def choose(distribution: Distribution, _: str | None) -> Tensor:
        masks.append(masks[-1] | degenerate(distribution))
        return draw(distribution, BATCH)

    model.run(given.previous, given.step, BATCH, choose)
    return masks[-1]


def _measure(model: BoundModel, given: Arguments, deltas: bool = False) -> tuple[Tensor, ...]:
    distributions, layout = model.observations(given.x, given.step), model.signature.observation
    y, observed = (as_entries(layout.split(packed)) for packed in (given.y, given.step._row["mask"]))
    gaussian = [name for name, d in distributions.items() if is_gaussian(d) or (deltas and isinstance(d, Delta))]
    with model.model.within(model._scope):
        draws = [draw(distributions[name], BATCH) for name in gaussian]
        others = [log_density(d, y[name], observed[name]) for name, d in distributions.items() if name not in gaussian]
    return sum(others, given.y.new_zeros(BATCH)), *draws, *(y[name] for name in gaussian)


_PROPOSALS = ("initial_proposal", "proposal")

PRIOR = Call("prior", None)
DRAW = _of_state(lambda model, given: model.draw_state(given.previous, given.step, BATCH))
STATE_AND_DRAWS = _of_state(_state_and_draws)
DEGENERATE = _of_state(_degenerate)
DENSITY = _of_state(lambda model, given: model.state_density(given.x, given.previous, given.step))
# These three give a log-density and then a state: see `BoundModel.replay`.
REPLAY = _of_state(lambda model, given: model.replay(given.x, given.previous, given.step)[::-1])
TO_NOISE = _of_state(lambda model, given: model.replay(given.x, given.previous, given.step, to_noise=True)[::-1])
FROM_NOISE = _of_state(lambda model, given: model.replay(given.x, given.previous, given.step, from_noise=True)[::-1])
PROPOSE = _of_state(lambda model, given: model.draw_proposal(given.previous, given.y, given.step, BATCH), _PROPOSALS)
CORRECT = _of_state(lambda model, given: model.proposal_correction(*given[:4]), _PROPOSALS)
OBSERVE = Call("observation", lambda model, given: model.observation_density(given.y, given.x, given.step))
OBSERVE_PARTIAL = Call("observation", OBSERVE.function, masked=True)
# The log-density of the entries that are not Gaussian; then a draw of those that are, and their values in the data.
MEASURE = Call("observation", _measure, masked=True)
# The same, with each `Delta` taken for a Gaussian without noise.
MEASURE_DELTAS = Call("observation", partial(_measure, deltas=True), masked=True)
