"""Log-likelihoods that carry a gradient in the parameters and in a model's live weights.

An exact filter gives its own gradient. For the others, Fisher's identity says that it is the posterior mean of the
gradient of log p(path, y), which the filters' paths estimate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_smc2.engines.discontinuities import BATCH, check_continuity
from torch_smc2.engines.protocol import Engine, FilterPlan
from torch_smc2.engines.tensor.differentiable import Sampler, differentiable_log_likelihood, gradient_only
from torch_smc2.engines.tensor.simulators import GraphSampler
from torch_smc2.errors import ModelError
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.path_density import observation_log_density, proposal_log_density, replay_path, state_log_density
from torch_smc2.model.series import Series
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.spec import STATE_DENSITY, Capability
from torch_smc2.randomness import Key

# Fewer filters than fill a vector are repeated and pooled, which costs little and steadies value and gradient.
_LEAST_FILTERS = 16
# Of the differentiable filter, which is a bootstrap filter even where a few guided particles give the value.
_LEAST_PARTICLES = 256


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of one series at flat `values`, `(P, num_values)`, under the weights of the user's `model`."""

    model: nn.Module
    engine: Engine
    filter: str
    values: Tensor
    num_particles: int
    moving: frozenset[str]
    """The parameters whose values require a gradient."""

    def compute(self, key: Key) -> Tensor:
        """Compute it in float64, `(P,)`, with a gradient if torch's grad mode is on."""
        prepared, runner = self.engine.model, self.engine.filter(self.filter)
        differentiates = torch.is_grad_enabled() and (self.values.requires_grad or bool(self._weights))
        trains_proposal = differentiates and bool(self._proposal_weights)
        uses_paths = trains_proposal or (
            differentiates and not runner.exact and prepared.spec.can(Capability.DRAW_DENSITY)
        )
        units = self.engine.series.depth if self.engine.name == "fused" else 1  # a vector holds one unit's filters
        copies = 1 if runner.exact else -(-_LEAST_FILTERS * units // len(self.values))
        path: Any = ("backward" if self.filter == "bootstrap" else "traced") if uses_paths else None
        length = len(self.engine.series)
        plan = FilterPlan(
            self.num_particles, length, path=path, gradient=differentiates and runner.exact, standalone=True
        )
        with torch.no_grad():
            inputs = self.filter_inputs()
            filtered = runner.run(inputs.repeat_interleave(copies, 0) if copies > 1 else inputs, plan, key.child(0))
        if runner.exact:
            result = filtered.log_likelihood
            if filtered.gradient is not None:
                result = _WithGradient.apply(result, filtered.gradient, self.values, *self._weights.values())
            shares = result.detach().isfinite().double()[:, None]
        else:
            estimates = filtered.log_likelihood.reshape(-1, copies)
            result, shares = estimates.logsumexp(1) - math.log(copies), estimates.softmax(1).nan_to_num(0.0)
            if differentiates:
                result = result + gradient_only(self._surrogate(filtered.path, shares, key.child(1)))
        if trains_proposal:
            objective = self._over_paths(proposal_log_density, filtered.path, shares)
            result = result + _OnlyThrough.apply([objective], *self._proposal_weights)
        return result

    @torch.no_grad()
    def filter_inputs(self) -> Tensor:
        """Hand the live weights over to the engine, and give the values to run its filter at."""
        for name, weight in self._weights.items():
            self.engine.model.frozen.weights[name].copy_(weight)
        # The tensor engine's bootstrap filter reads the weights just copied, however many there are.
        is_eager = (self.engine.name, self.filter) == ("tensor", "bootstrap")
        return self.values if is_eager else self._with_weights(self.values)

    def _surrogate(self, path: Tensor | None, shares: Tensor, key: Key) -> Tensor:
        """Compute something, `(P,)`, whose gradient estimates that of the log-likelihood."""
        spec = self.engine.model.spec
        if reason := spec.why_not(Capability.OBSERVATION_DENSITY):
            raise ModelError(
                f"log_likelihood has no gradient here, since {reason}. Give it a little noise, or call log_likelihood "
                "under `torch.no_grad()`."
            )
        if path is not None and spec.can(Capability.DRAW_DENSITY):
            self._check_continuity(has_density=True)
            joint = self._over_paths(self._log_joint, path, shares)
            if joint.isfinite().all():  # if not, a scale is zero somewhere
                return joint
        self._check_continuity(has_density=False)
        series, batch = self._series(), (len(self.values), max(self.num_particles, _LEAST_PARTICLES))
        samplers = self._samplers(self.values, series, batch)
        with key.seeded(self.values.device):
            return differentiable_log_likelihood(self._bind(self.values), series, batch, samplers)

    def _log_joint(self, bound: BoundModel, path: Tensor, series: Any, at_once: bool) -> Tensor:
        if self.engine.model.spec.can(*STATE_DENSITY):
            of_states = state_log_density(bound, path, series, at_once)
        else:
            path, of_states = replay_path(bound, path, series)
        return of_states + observation_log_density(bound, path, series, at_once)

    def _over_paths(self, density: Callable[..., Tensor], path: Any, shares: Tensor) -> Tensor:
        """Average a density of paths over the copies of each filter. Dead ones are left out, since NaN would spread."""
        rows, copies = shares.nonzero().unbind(1)
        total = shares.new_zeros(len(shares))
        if not len(rows):
            return total
        at_once = self.engine.model.spec.can(Capability.BATCHED_TIME)
        terms = density(
            self._bind(self.values[rows]), path[rows * shares.shape[1] + copies], self._series(rows), at_once
        )
        return total.index_add(0, rows, shares[rows, copies] * terms)

    def _series(self, rows: Tensor | None = None) -> Series:
        return self.engine.series.for_filters(len(self.values), rows)

    def _bind(self, values: Tensor) -> BoundModel:
        prepared = self.engine.model
        return BoundModel(self._live, prepared.parameters.unflatten(values[:, None]), prepared.spec)

    @cached_property
    def _live(self) -> FrozenModel:
        return FrozenModel(self.model, self.engine.model.dtype, self.engine.model.device, live=True)

    @cached_property
    def _weights(self) -> dict[str, Tensor]:
        names = self.engine.model.tracer.weights
        live = dict(self.model.named_parameters()) if names else {}
        return {name: live[name] for name in names}

    def _with_weights(self, values: Tensor) -> Tensor:
        if not self._weights:
            return values
        flat = torch.cat([weight.flatten().to(values) for weight in self._weights.values()])
        return torch.cat([values, flat.expand(len(values), -1)], 1)

    @cached_property
    def _proposal_weights(self) -> list[Tensor]:
        """The weights that only a proposal uses. The others must keep the likelihood's own gradient."""
        prepared = self.engine.model
        if not self._weights or not any(map(prepared.frozen.defines, ("proposal", "initial_proposal"))):
            return []
        if Likelihood not in prepared.derived:
            series, values = prepared.tracer.series, prepared.examples.values
            path = prepared.examples.x[:, :1].expand(-1, len(series), *prepared.spec.state.shape)
            joint = self._log_joint(self._bind(values), path, series, prepared.spec.can(Capability.BATCHED_TIME)).sum()
            slopes: Sequence[Tensor | None] = [None] * len(self._weights)
            if joint.requires_grad:
                slopes = torch.autograd.grad(joint, [*self._weights.values()], allow_unused=True)
            prepared.derived[Likelihood] = [name for name, slope in zip(self._weights, slopes) if slope is None]
        return [self._weights[name] for name in prepared.derived[Likelihood]]

    def _samplers(self, values: Tensor, series: Series, batch: tuple[int, int]) -> dict[str, Sampler]:
        """Make stand-ins for the model's own samplers, if the state depends on what is differentiated."""
        prepared, samplers = self.engine.model, dict[str, Sampler]()
        if not self._weights and self.moving.isdisjoint(prepared.spec.state_parameters):
            return samplers
        for method in (method for method in STATE_METHODS if prepared.frozen.defines(f"sample_{method}")):
            try:
                samplers[method] = GraphSampler(prepared, method, self._with_weights(values), series, batch)
            except Untraceable as refusal:
                raise ModelError(
                    f"log_likelihood has no gradient through sample_{method}, since {refusal}. Draw with "
                    f"`step.sample` in `{method}`, or call log_likelihood under `torch.no_grad()`."
                ) from refusal
        return samplers

    def _check_continuity(self, has_density: bool) -> None:
        """Run `check_continuity`, once for each model and choice of what to differentiate."""
        prepared, done = self.engine.model, (check_continuity, self.moving, has_density)
        if done in prepared.derived:
            return
        first = self.values.isfinite().all(1).long().argmax()[None]
        values, series = self.values.detach()[first].requires_grad_(), self._series(first)
        columns = [index for name in self.moving for index in prepared.parameters.sites[name].value_indices]

        def moves(tensor: Tensor) -> bool:
            if not tensor.requires_grad:
                return False
            leaves = [values, *self._weights.values()]
            slope, *rest = torch.autograd.grad(
                tensor, leaves, torch.rand_like(tensor), retain_graph=True, materialize_grads=True
            )
            return any(part.nan_to_num(0.0).any() for part in (slope[:, columns], *rest))

        def by_density(previous: Tensor | None, t: int, *_: Any) -> Tensor:
            with torch.no_grad():
                return bound.draw_state(previous, series.at(t)[1], BATCH)

        bound, own = self._bind(values), [name for name in STATE_METHODS if prepared.frozen.defines(f"sample_{name}")]
        samplers = dict.fromkeys(own, by_density) if has_density else self._samplers(values, series, BATCH)
        with Key(0).seeded(prepared.device):
            check_continuity(bound, series, samplers, moves)
        prepared.derived[done] = True


def first_order_only(result: Tensor) -> Tensor:
    """Make a second derivative of `result` raise, where it would silently lack the terms that filters hide."""
    if not result.requires_grad:
        return result
    copy = result.clone()
    copy.register_hook(lambda upstream: _Refusal.apply(upstream, result) if torch.is_grad_enabled() else None)
    return copy


class _Refusal(torch.autograd.Function):
    """Passes its first argument on, and raises if that is differentiated in what the second depends on."""

    @staticmethod
    def forward(context: Any, upstream: Tensor, _: Tensor) -> Tensor:
        return upstream.clone()

    @staticmethod
    def backward(context: Any, _: Tensor) -> None:
        raise ModelError(
            "log_likelihood has no second derivative. Take differences of an exact filter's gradient, in float64."
        )


class _WithGradient(torch.autograd.Function):
    """Attaches a filter's own gradient, whose columns are the values and then the weights."""

    @staticmethod
    def forward(context: Any, log_likelihood: Tensor, gradient: Tensor, *inputs: Tensor) -> Tensor:
        context.gradient = torch.where(log_likelihood.isfinite()[:, None], gradient, 0.0)
        context.forms = [(tensor.shape, tensor.dtype, tensor.device) for tensor in inputs]
        return log_likelihood.clone()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (shape, dtype, _), *weights = context.forms
        of_values, *rest = (upstream[:, None] * context.gradient).split(
            [shape[1], *(form[0].numel() for form in weights)], 1
        )
        of_weights = [
            part.sum(0).reshape(shape).to(device, dtype) for part, (shape, dtype, device) in zip(rest, weights)
        ]
        return None, None, of_values.to(dtype), *of_weights


class _OnlyThrough(torch.autograd.Function):
    """Adds nothing, and passes the gradient of a term to the given weights alone."""

    @staticmethod
    def forward(context: Any, hidden: Sequence[Tensor], *weights: Tensor) -> Tensor:
        context.term, context.weights = hidden[0], weights
        return torch.zeros_like(hidden[0])

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if not context.term.requires_grad:
            return (None,) * (1 + len(context.weights))
        return None, *torch.autograd.grad(context.term, context.weights, upstream, retain_graph=True, allow_unused=True)
