"""A model with values for its parameters: the draws and densities that engines run or trace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import draw, guarded_sampling, loc_scale, log_density
from torch_smc2.errors import ModelError
from torch_smc2.model.frozen import FrozenModel, Scope
from torch_smc2.model.parameters import Values
from torch_smc2.model.step import Step


@dataclass(frozen=True)
class Shapes:
    """The event shapes of a model's state and observation."""

    state: torch.Size
    state_dtype: torch.dtype
    observation: torch.Size


def as_distribution(value: Any, method: str) -> Distribution:
    if not isinstance(value, Distribution):
        advice = f" To draw values yourself, override sample_{method} instead." if "proposal" not in method else ""
        raise ModelError(f"`{method}` must return a distribution, but returned {type(value).__name__}.{advice}")
    return value


class BoundModel:
    """The model at parameter values that have two batch dimensions, as do all arguments here.

    A previous state of `None` stands for the start of the series. Results have the whole batch shape. The model gets
    copies of states, since it may well say `x += drift`.
    """

    def __init__(
        self, model: FrozenModel, values: Values, state_dtype: torch.dtype | None, reads: set[str] | None = None
    ) -> None:
        self.model, self.state_dtype = model, state_dtype
        self._values = values
        self._scope = Scope(dict(values), reads=set() if reads is None else reads)

    @property
    def reads(self) -> set[str]:
        """The parameters that calls so far have read."""
        return self._scope.reads

    def draw_state(self, previous: Tensor | None, step: Step, batch: tuple[int, ...]) -> Tensor:
        if previous is None:
            return self._as_state(self._sample("sample_initial", torch.Size(batch), step, batch))
        return self._as_state(self._sample("sample_transition", _expand(previous, batch), step, batch))

    def draw_observation(self, x: Tensor, step: Step) -> Tensor:
        return self._sample("sample_observation", x, step, x.shape[:2]).to(self.model.dtype)

    def state_density(self, x: Tensor, previous: Tensor | None, step: Step) -> Tensor:
        if previous is None:
            return self._density("initial_log_prob", x.shape[:2], self._lent(x, "initial"), step)
        batch = (max(len(x), len(previous)), max(x.shape[1], previous.shape[1]))
        return self._density("transition_log_prob", batch, self._lent(x, "transition"), _own(previous), step)

    def observation_density(self, y: Tensor, x: Tensor, step: Step) -> Tensor:
        return self._density("observation_log_prob", x.shape[:2], y, _own(x), step)

    def has_proposal(self, initial: bool) -> bool:
        return self.model.defines("initial_proposal" if initial else "proposal")

    def draw_proposal(self, previous: Tensor | None, y: Tensor, step: Step, batch: tuple[int, ...]) -> Tensor:
        with self.model.within(self._scope):
            return self._as_state(draw(self._proposal(previous, y, step), batch))

    def proposal_correction(self, x: Tensor, previous: Tensor | None, y: Tensor, step: Step) -> Tensor:
        """The log-weight that makes up for having drawn `x` from the proposal."""
        with self.model.within(self._scope):
            log_proposal = log_density(self._proposal(previous, y, step), x)
        return self.state_density(x, previous, step) - log_proposal.to(self.model.dtype)

    def loc_scale(self, previous: Tensor | None, step: Step, like: Tensor) -> tuple[Tensor, Tensor]:
        """The location and scale of the next state, shaped `like` it. They are 0 and 1 where it has none."""
        name, arguments = ("initial", ()) if previous is None else ("transition", (_own(previous),))
        described = not self.model.defines(f"sample_{name}")
        found = loc_scale(self.distribution(name, *arguments, step)) if described else None
        location, scale = found or (torch.zeros_like(like), torch.ones_like(like))
        return location.to(like.dtype).expand_as(like), scale.to(like.dtype).expand_as(like)

    def distribution(self, method: str, *arguments: Any) -> Distribution:
        with self.model.within(self._scope):
            return as_distribution(getattr(self.model.module, method)(*arguments), method)

    def _proposal(self, previous: Tensor | None, y: Tensor, step: Step) -> Distribution:
        module = self.model.module
        if previous is None:
            return as_distribution(module.initial_proposal(y, step), "initial_proposal")
        return as_distribution(module.proposal(_own(previous), y, step), "proposal")

    def _sample(self, method: str, first: Any, step: Step, batch: tuple[int, ...]) -> Tensor:
        sampler: Callable[[Any, Step], Any] = getattr(self.model.module, method)
        first = _own(first) if isinstance(first, Tensor) else first
        if not self.model.defines(method):
            with self.model.within(self._scope):
                return sampler(first, step)
        # At the whole batch shape, `x + Normal(0, self.sd).sample()` gives each particle noise of its own.
        scope = Scope({name: _expand(value, batch) for name, value in self._values.items()}, reads=self.reads)
        with self.model.within(scope), guarded_sampling():
            value = _as_tensor(sampler(first, step._map(lambda tensor: _expand(tensor, batch))), method)
        if value.dim() < 2 or any(size not in (1, wanted) for size, wanted in zip(value.shape, batch)):
            raise ModelError(
                f"`{method}` returned shape {tuple(value.shape)} for a batch of shape {tuple(batch)}. It must return "
                "one value for each particle, with the batch dimensions first."
            )
        return _expand(value, batch)

    def _density(self, method: str, batch: tuple[int, ...], *arguments: Any) -> Tensor:
        with self.model.within(self._scope):
            value = _as_tensor(getattr(self.model.module, method)(*arguments), method)
        if value.dim() > 2 or any(size not in (1, wanted) for size, wanted in zip(value.shape[::-1], batch[::-1])):
            raise ModelError(
                f"`{method.removesuffix('_log_prob')}` gives log-densities of shape {tuple(value.shape)} for a batch "
                f"of shape {tuple(batch)}. A vector needs an event shape: call `.to_event(1)` on its distribution, or "
                "sum the log-density over its components."
            )
        return value.to(self.model.dtype).expand(batch)

    def _lent(self, x: Tensor, name: str) -> Tensor:
        """The state that is scored reaches the model only if it has a density of its own."""
        return _own(x) if self.model.defines(f"{name}_log_prob") else x

    def _as_state(self, x: Tensor) -> Tensor:
        return x.to(self.model.device, self.state_dtype or (self.model.dtype if x.is_floating_point() else x.dtype))


def _own(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


def _expand(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor if tensor.shape[:2] == batch else tensor.expand(*batch, *tensor.shape[2:])


def _as_tensor(value: Any, method: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise ModelError(f"`{method}` must return a tensor, but returned {type(value).__name__}.")
    return value
