"""The forward algorithm in torch operations (Rabiner 1989), with backward sampling and the gradient."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filter, Filtered, FilterPlan
from torch_smc2.engines.tensor.chunking import run_in_chunks
from torch_smc2.engines.tensor.resampling import pick
from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.finite import Edges, finite_chain, weighted_gradient
from torch_smc2.model.tracing import calls
from torch_smc2.randomness import Key
from torch_smc2.weights import without_nan

# Nominal nanoseconds for the operations of one step, and for one edge or state of one filter.
_STEP_COST, _ELEMENT_COST = 150e3, 20.0


class _Term:
    """A log-density at fixed points, such as all edges, and its gradient with the points weighted."""

    def __init__(self, model: PreparedModel, call: calls.Call, x: Tensor, previous: Tensor) -> None:
        self.model, self.traced = model, model.tracer.trace(call)
        self.x, self.previous = (points.to(model.device, model.dtype) for points in (x, previous))
        with self.traced.lowered() as (log_density, *_):
            self._value = Interpreter([log_density], model.tracer.known, model.dtype, model.device)

    def __call__(self, values: Tensor, **step: Any) -> Tensor:
        [value] = self._value(values=values[:, None], x=self.x, previous=self.previous, **step)
        return without_nan(value.double()).expand(len(values), len(self.x))

    def gradient(self, values: Tensor, weights: Tensor, **step: Any) -> Tensor:
        previous = torch.cat([self.previous.expand(len(values), -1, -1), weights[..., None].to(values.dtype)], -1)
        return self._gradient.stacked(weights.shape, values=values[:, None], x=self.x, previous=previous, **step).sum(1)

    @cached_property
    def _gradient(self) -> Interpreter:
        model = self.model
        with self.traced.lowered() as (log_density, *_):
            slopes = weighted_gradient(log_density, model.tracer.num_values, model.spec.state.size)
        return Interpreter(slopes, model.tracer.known, model.dtype, model.device)


class _Kernel:
    """The edges of `initial` or `transition` on the fit's device."""

    def __init__(self, model: PreparedModel, states: Tensor, edges: Edges) -> None:
        self.sources, self.targets, self.varies = (
            edges.sources.to(model.device),
            edges.targets.to(model.device),
            edges.varies,
        )
        previous = states[edges.sources]
        self.term = _Term(model, edges.call, torch.cat([previous, edges.outcomes], -1), previous)


class _Link(NamedTuple):
    """One draw of the state, as the backward pass needs it. `shares` is each edge's probability given its target."""

    t: int
    substep: int
    kernel: _Kernel
    shares: Tensor


class ForwardFilter(Filter):
    name, exact = "forward", True

    def __init__(self, engine: Engine) -> None:
        model, self.series = engine.model, engine.series
        chain, self.model, self.rows = finite_chain(model.tracer), model, model.tracer.rows.pack(engine.series)
        self.states, self.carry_size = chain.states.to(model.device), len(chain.states)
        self.initial, self.transition = (
            _Kernel(model, chain.states, edges) for edges in (chain.initial, chain.transition)
        )
        call = calls.OBSERVE_PARTIAL if self.series.has_partial_gaps else calls.OBSERVE
        self.observe = _Term(model, call, chain.states, chain.states)

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        kept = int(self.series.num_substeps[: plan.stop].sum()) if plan.path or plan.gradient else 0
        width = 64 + kept + 4 * self.model.tracer.num_values * plan.gradient
        return run_in_chunks(self._run, values, plan, key, 8 * width * (len(self.transition.sources) + self.carry_size))

    def cost(self, count: int, plan: FilterPlan) -> float:
        steps = plan.length + int(self.series.num_substeps[plan.start : plan.stop].sum())
        elements = count * (len(self.transition.sources) + self.carry_size)
        return (3 if plan.gradient else 1) * steps * (_STEP_COST + elements * _ELEMENT_COST)

    def draw_last(self, values: Tensor, carry: Tensor, stop: int, key: Key) -> Tensor:
        return draw_from_carry(self.model, carry, key)

    def _run(self, values: Tensor, plan: FilterPlan) -> Filtered:
        log_p = self.states.new_zeros(len(values), self.carry_size) if plan.before is None else plan.before
        links, increments, moments, log_edges = [], [], [], dict[_Kernel, Tensor]()
        for t in range(plan.start, plan.stop):
            for substep in range(-(t == 0), self.series.num_substeps[t]):
                kernel = self.initial if substep < 0 else self.transition
                if kernel.varies or kernel not in log_edges:
                    log_edges[kernel] = kernel.term(values, **self._step(t, substep))
                log_p, shares = _predict(log_p[:, kernel.sources] + log_edges[kernel], kernel.targets, self.carry_size)
                links += [_Link(t, substep, kernel, shares)] * bool(plan.path or plan.gradient)
            log_p = log_p + self.observe(values, **self._step(t)) if self.series.present[t] else log_p
            increments.append(log_p.logsumexp(-1))
            log_p = without_nan(log_p - increments[-1][:, None])
            if plan.summaries:
                moments.append(self._moments(log_p.softmax(-1)))

        steps = torch.stack(increments, 1)
        mean, variance = (torch.stack(column, 1) for column in zip(*moments)) if moments else (None, None)
        return Filtered(
            steps.sum(1),
            self._draw_path(log_p.exp(), links) if plan.path else None,
            steps if plan.increments else None,
            torch.full_like(steps, math.inf, dtype=self.model.dtype) if moments else None,
            mean,
            variance,
            log_p if plan.carry else None,
            self._gradient(values, log_p.exp(), links) if plan.gradient else None,
        )

    def _draw_path(self, filtered: Tensor, links: list[_Link]) -> Tensor:
        state, path = pick(filtered), dict[int, Tensor]()
        for link in reversed(links):
            path.setdefault(link.t, state)
            state = link.kernel.sources[pick(link.shares * (link.kernel.targets == state))]
        layout = self.model.spec.state
        indices = torch.cat(list(path.values())[::-1], 1)
        return self.states[indices].reshape(indices.shape + layout.shape).to(layout.dtype)

    def _gradient(self, values: Tensor, smoothed: Tensor, links: list[_Link]) -> Tensor:
        gradient, scored = values.new_zeros(len(values), self.model.tracer.num_values), None
        for t, substep, kernel, shares in reversed(links):
            if t != scored and self.series.present[t]:
                gradient += self.observe.gradient(values, smoothed, **self._step(t))
            weights, scored = shares * smoothed[:, kernel.targets], t
            gradient += kernel.term.gradient(values, weights, **self._step(t, substep))
            smoothed = torch.zeros_like(smoothed).index_add_(1, kernel.sources, weights)
        return gradient

    def _moments(self, probabilities: Tensor) -> tuple[Tensor, ...]:
        mean = probabilities @ self.states
        variance = (probabilities[..., None] * (self.states - mean[:, None]).square()).sum(1)
        return tuple(
            moment.reshape(len(mean), *self.model.spec.state.shape).to(self.model.dtype) for moment in (mean, variance)
        )

    def _step(self, t: int, substep: int = 0) -> dict[str, Tensor]:
        return {"row": self.rows[t], "substep": self.rows.new_full((1,), max(substep, 0))}


def draw_from_carry(model: PreparedModel, carry: Tensor, key: Key) -> Tensor:
    """Draw a packed state from each row of log-probabilities."""
    states, layout = finite_chain(model.tracer).states.to(model.device), model.spec.state
    with key.seeded(model.device):
        return states[pick(carry.exp())].reshape(len(carry), *layout.shape).to(layout.dtype)


def _predict(log_flows: Tensor, targets: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Sum what flows along the edges into each state, in logarithms. Also returns each edge's share of its target."""
    top = log_flows.new_full((len(log_flows), size), -math.inf)
    top = top.scatter_reduce_(1, targets.expand_as(log_flows), log_flows, "amax").nan_to_num(neginf=0.0)
    flows = (log_flows - top[:, targets]).exp()
    totals = torch.zeros_like(top).index_add_(1, targets, flows)
    return top + totals.log(), (flows / totals[:, targets]).nan_to_num(0.0)
