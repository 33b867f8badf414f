"""The Kalman filter in torch operations, with its gradient from autograd."""

import math

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filter, Filtered, FilterPlan
from torch_smc2.engines.tensor.chunking import run_in_chunks
from torch_smc2.engines.tensor.linear import Gaussian, LinearModel
from torch_smc2.model.structure.linear import linear_system
from torch_smc2.randomness import Key


def unit_costs(device: torch.device) -> tuple[float, float]:
    """Give the nominal nanoseconds of a torch operation, and of each number that it works on."""
    return (3e3, 1.0) if device.type == "cpu" else (8e3, 0.01)


class KalmanFilter(Filter):
    name = "kalman"
    exact = True

    def __init__(self, engine: Engine) -> None:
        self.model, system = engine.model, linear_system(engine.model.tracer, whole=True)
        with torch.inference_mode(False):
            self.linear = LinearModel(system, engine.model, engine.series)
        self.carry_size = system.carry_size

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        assert plan.start == 0 or not (plan.path or plan.gradient)
        bytes_each = self.linear.bytes_each(plan.start, plan.stop) * (1 + plan.gradient * len(self.linear.system.gates))
        return run_in_chunks(self._run_chunk, values.to(self.model.dtype), plan, key, max(bytes_each, 1))

    def draw_last(self, values: Tensor, carry: Tensor, stop: int, key: Key) -> Tensor:
        state = self.model.spec.state
        return Gaussian.unpack(carry, state.size).draw(key).to(state.dtype).reshape(len(carry), *state.shape)

    def cost(self, count: int, plan: FilterPlan) -> float:
        operations, numbers = self.linear.operations(plan.start, plan.stop)
        operation, number = unit_costs(self.model.device)
        return (operations * operation + count * numbers * number) * (1 + 3 * plan.gradient + 2 * bool(plan.path))

    def _run_chunk(self, values: Tensor, plan: FilterPlan) -> Filtered:
        with torch.inference_mode(False), torch.set_grad_enabled(plan.gradient):
            inputs = values.detach().clone().requires_grad_(plan.gradient)
            filtered = self._filter(inputs, plan)
            alive, gradient = filtered.log_likelihood.isfinite(), torch.zeros_like(inputs)
            if filtered.log_likelihood.requires_grad:
                gradient = torch.autograd.grad(filtered.log_likelihood.sum(), inputs, materialize_grads=True)[0]
        filtered = Filtered._make(None if result is None else result.detach() for result in filtered)
        if plan.gradient:
            filtered = filtered._replace(gradient=torch.where(alive[:, None], gradient, 0.0))
        if plan.path:
            state = self.model.spec.state
            path = self.linear.draw_path(self._unpack(None, values), self.linear.over(values.detach(), 0, plan.stop))
            filtered = filtered._replace(path=path.to(state.dtype).reshape(*path.shape[:2], *state.shape))
        return filtered

    def _filter(self, values: Tensor, plan: FilterPlan) -> Filtered:
        count, state = len(values), self._unpack(plan.before, values)
        terms, means, variances = [state.mean.new_zeros(count, 0)], [], []
        for row in self.linear.over(values, plan.start, plan.stop):
            state, term = self.linear.step(state, row)
            terms.append(term.expand(count, 1))
            if plan.summaries:
                means.append(state.mean[..., 0])
                variances.append(state.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0))
        increments = torch.cat(terms, 1)
        increments = torch.where(increments.cumsum(1).isfinite(), increments, -math.inf)
        filtered = Filtered(increments.sum(1), increments=increments if plan.increments else None)
        if plan.summaries:
            shape = count, plan.length, *self.model.spec.state.shape
            mean, variance = (torch.cat(parts, 1).to(values.dtype).reshape(shape) for parts in (means, variances))
            filtered = filtered._replace(ess=values.new_full(shape[:2], math.inf), mean=mean, variance=variance)
        if plan.carry:
            alive = filtered.log_likelihood.isfinite()[:, None]
            filtered = filtered._replace(carry=torch.where(alive, state.packed()[:, 0], math.nan))
        return filtered

    def _unpack(self, carry: Tensor | None, values: Tensor) -> Gaussian:
        size = len(self.linear.system.linear)
        return (
            Gaussian.at(values.new_zeros(len(values), 1, size))
            if carry is None
            else Gaussian.unpack(carry[:, None], size)
        )
