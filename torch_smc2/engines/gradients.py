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

from torch_smc2.distributions import support
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.engines.protocol import Engine, FilterPlan
from torch_smc2.engines.tensor.differentiable import Sampler, differentiable_log_likelihood, gradient_only
from torch_smc2.errors import ModelError
from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.graph.nodes import leaves
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.discovery import family_name
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.path_density import observation_log_density, proposal_log_density, replay_path, state_log_density
from torch_smc2.model.series import Series
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.spec import STATE_DENSITY, Capability
from torch_smc2.model.tracing import calls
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
        plan = FilterPlan(
            self.num_particles, len(self.engine.series), path=path, gradient=differentiates and runner.exact
        )
        with torch.no_grad():
            for name, weight in self._weights.items():
                prepared.frozen.weights[name].copy_(weight)
            # The tensor engine's bootstrap filter reads the weights just copied, however many there are.
            inputs = self.values if (self.engine.name, self.filter) == ("tensor", "bootstrap") else self._with_weights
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

    def _surrogate(self, path: Tensor | None, shares: Tensor, key: Key) -> Tensor:
        """Compute something, `(P,)`, whose gradient estimates that of the log-likelihood."""
        spec = self.engine.model.spec
        if reason := spec.why_not(Capability.OBSERVATION_DENSITY):
            raise ModelError(
                f"log_likelihood has no gradient here, since {reason}. Give it a little noise, or call log_likelihood "
                "under `torch.no_grad()`."
            )
        self._refuse_moving_supports()
        if path is not None and spec.can(Capability.DRAW_DENSITY):
            joint = self._over_paths(self._log_joint, path, shares)
            if joint.isfinite().all():  # if not, a scale is zero somewhere
                return joint
        samplers = {method: self._pathwise(method) for method in STATE_METHODS if self._needs_pathwise(method)}
        with key.seeded(self.values.device):
            batch = len(self.values), max(self.num_particles, _LEAST_PARTICLES)
            return differentiable_log_likelihood(self._bind(self.values), self._series(), batch, samplers)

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

    @property
    def _with_weights(self) -> Tensor:
        if not self._weights:
            return self.values
        flat = torch.cat([weight.flatten().to(self.values) for weight in self._weights.values()])
        return torch.cat([self.values, flat.expand(len(self.values), -1)], 1)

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

    def _needs_pathwise(self, method: str) -> bool:
        """Say whether a sampler of the model's own lies between what is differentiated and the likelihood."""
        prepared = self.engine.model
        if not prepared.frozen.defines(f"sample_{method}"):
            return False
        moves_state = self.values.requires_grad and prepared.spec.state_parameters
        try:
            with prepared.tracer.trace(calls.DRAW[method]).lowered() as outputs:
                trains = any(index >= prepared.parameters.num_values for index in leaves(outputs, "values"))
        except Untraceable:
            trains = bool(self._weights)
        return bool(moves_state or trains)

    def _pathwise(self, method: str) -> Sampler:
        """Differentiate through the graph of such a sampler, whose own draws may well drop their gradient."""
        prepared, series, values = self.engine.model, self._series(), self._with_weights[:, None]
        if reason := prepared.spec.why_not(Capability.GUIDED):
            raise ModelError(
                f"log_likelihood has no gradient through sample_{method}, which must be smooth in Gaussian noise: "
                f"{reason}. Draw with `step.sample` in `{method}`, or call log_likelihood under `torch.no_grad()`."
            )
        with prepared.tracer.trace(calls.DRAW[method]).lowered() as outputs:
            interpreter = Interpreter(outputs, prepared.tracer.known, prepared.dtype, prepared.device)
        rows, batch = prepared.tracer.rows.pack(series), (len(values), max(self.num_particles, _LEAST_PARTICLES))

        def sample(previous: Tensor | None, t: int, substep: int) -> Tensor:
            sources = {
                "values": values,
                "row": series.by_filter(rows, t)[:, None],
                "substep": rows.new_full((1,), substep),
            }
            sources |= {} if previous is None else {"previous": previous.reshape(*batch, -1)}
            x = interpreter.stacked(batch, lambda *_: torch.randn(batch, device=rows.device), **sources)
            return x.reshape(*batch, *prepared.spec.state.shape)

        return sample

    def _refuse_moving_supports(self) -> None:
        """Raise if a bound of a support depends on what is differentiated, for then Fisher's identity fails."""
        prepared = self.engine.model
        examples = [item for returned in prepared.spec.distributions.values() for item in returned.values()]
        families = {draw.family for draws in prepared.spec.draws.values() for draw in draws if draw.entry is None}
        if not any(map(_has_own_bounds, examples)) and families.isdisjoint({"Uniform", "Pareto", "GeneralizedPareto"}):
            return
        bound, x, seen = self._bind(self.values[:1]), prepared.examples.x[:1, :1], []

        def choose(distribution: Any, _: str | None) -> Tensor:
            seen.append(distribution)
            return distribution.expand(torch.Size([1, 1])).sample()

        with Key(0).seeded(prepared.device):
            bound.run(None, prepared.tracer.series.at(0)[1], (1, 1), choose)
            x = bound.run(x, step := prepared.tracer.series.at(1)[1], (1, 1), choose)
        seen += bound.observations(x, step).values() if prepared.spec.distributions["observation"] else []
        if moving := [item for item in seen if _has_own_bounds(item, lambda end: end.requires_grad)]:
            raise ModelError(
                f"log_likelihood has no gradient here, since the support of a {family_name(moving[0])} moves with the "
                "parameters or weights. Use a family with a fixed support, or call it under `torch.no_grad()`."
            )


def _has_own_bounds(distribution: Any, counts: Callable[[Tensor], bool] = lambda _: True) -> bool:
    region = innermost(support(distribution))
    return not region.is_discrete and any(isinstance(end, Tensor) and counts(end) for end in bounds(region))


class _WithGradient(torch.autograd.Function):
    """Attaches a filter's own gradient, whose columns are the values and then the weights."""

    @staticmethod
    def forward(context: Any, log_likelihood: Tensor, gradient: Tensor, *inputs: Tensor) -> Tensor:
        context.gradient = torch.where(log_likelihood.isfinite()[:, None], gradient, 0.0)
        context.forms = [(tensor.shape, tensor.dtype, tensor.device) for tensor in inputs]
        return log_likelihood.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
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
