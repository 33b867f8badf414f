"""The Rao-Blackwellised filter in torch operations (Chen and Liu 2000; Doucet, Godsill and Andrieu 2000).

Particles draw the rest of the state as a bootstrap filter would, and each holds a Kalman filter of the linear part.
Paths are whole states: a reference lends only its rest, and the linear part is drawn afresh given the rest.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Engine, Filter, Filtered, FilterPlan
from torch_smc2.engines.tensor.bootstrap import SHORT_PLAN, Particles, run_filters, weighted_moments
from torch_smc2.engines.tensor.chunking import run_in_chunks
from torch_smc2.engines.tensor.kalman import unit_costs
from torch_smc2.engines.tensor.linear import Gaussian, LinearModel
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.structure.linear import linear_system
from torch_smc2.randomness import Key
from torch_smc2.weights import without_nan

# A step's temporaries come to about this many copies of the particles.
_WORKING_COPIES = 16


class RaoBlackwellFilter(Filter):
    name = "rao_blackwell"

    def __init__(self, engine: Engine) -> None:
        self.model, self.costs = engine.model, engine.costs
        with torch.inference_mode(False):
            self.linear = LinearModel(linear_system(engine.model.tracer, whole=False), engine.model, engine.series)

    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        assert plan.temperature == 1

        def run_chunk(values: Tensor, plan: FilterPlan) -> Filtered:
            return run_filters(_GaussianParticles(self.model, self.linear, values, plan), len(values))

        system, kept_steps = self.linear.system, max(plan.length, SHORT_PLAN)
        numbers = kept_steps * (len(system.rest) + 1) + _WORKING_COPIES * (system.size + 1) ** 2
        bytes_each = 8 * plan.num_particles * numbers + kept_steps * self.linear.bytes_each(0, 1)
        traced = replace(plan, path="traced") if plan.path else plan
        return run_in_chunks(run_chunk, values.to(self.model.dtype), traced, key, bytes_each)

    def cost(self, count: int, plan: FilterPlan) -> float:
        operations, numbers = self.linear.operations(plan.start, plan.stop)
        operation, number = unit_costs(self.model.device)
        algebra = operations * operation * (2 + 2 * bool(plan.path)) + count * plan.num_particles * numbers * number
        return algebra + self.costs.filter(count, plan.num_particles, plan.length)


class _GaussianParticles(Particles):
    """A particle is a row of float64: the rest of its state, and then the mean and the covariance of the other part."""

    def __init__(self, model: PreparedModel, linear: LinearModel, values: Tensor, plan: FilterPlan) -> None:
        super().__init__(model.bind(values[:, : model.parameters.num_values]), linear.series, plan, model.spec)
        self.linear, self.values, self.state = linear, values, model.spec.state
        self.rest_columns, self.linear_columns = list(linear.system.rest), list(linear.system.linear)
        before = values.new_zeros(len(values), self.state.size) if plan.before is None else plan.before
        self.before = before.reshape(len(values), 1, self.state.size).to(values.dtype)

    def set_out(self) -> Tensor:
        return self._pack(self.before[..., self.rest_columns], Gaussian.at(self.before[..., self.linear_columns]))[:, 0]

    def advance(self, previous: Tensor | None, log_weights: Tensor, t: int) -> tuple[Tensor, Tensor]:
        assert previous is not None
        old, gaussian = self._unpack(previous)
        rest = self._draw_rest(old, t)
        gaussian, term = self.linear.step(gaussian, self.linear.at(self.values, t, rest, old))
        log_weights = log_weights + term.to(log_weights.dtype) + rest.clamp(0, 0).sum(-1)  # clamping keeps only NaN
        return self._pack(rest, gaussian), without_nan(log_weights)

    def moments(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        rest, gaussian = self._unpack(x)
        mean, variance = weighted_moments(self._join(rest.double(), gaussian.mean[..., 0]), weights.double())
        within = gaussian.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0)
        variance[:, self.linear_columns] += weighted_moments(within, weights.double())[0]
        return mean.to(rest.dtype).reshape(-1, *self.state.shape), variance.to(rest.dtype).reshape(
            -1, *self.state.shape
        )

    def record(self, x: Tensor, ancestors: Tensor, log_weights: Tensor) -> None:
        super().record(self._unpack(x)[0].clone(), ancestors, log_weights)

    def draw_path(self, final_weights: Tensor) -> Tensor:
        rest = super().draw_path(final_weights)
        from_before = torch.cat([self.before[..., self.rest_columns], rest], 1)
        rows = self.linear.over(self.values, self.plan.start, self.plan.stop, from_before)
        linear = self.linear.draw_path(Gaussian.at(self.before[..., self.linear_columns]), rows)
        return self._as_states(self._join(rest, linear))

    def _draw_rest(self, old: Tensor, t: int) -> Tensor:
        """Draw by the model's own code. The rest is proved not to depend on the linear part, so zeros stand for it."""
        plan, batch = self.plan, tuple(old.shape[:2])
        previous = self._as_states(self._join(old, old.new_zeros(*batch, len(self.linear_columns)))) if t else None
        x = self.bound.advance(previous, self.series.at(t)[1], batch, int(self.series.num_substeps[t]))
        if plan.reference is not None and t < plan.reference_stop:
            x = torch.cat([plan.reference[:, t - plan.start, None], x[:, 1:]], 1)
        return x.reshape(*batch, self.state.size)[..., self.rest_columns].to(old.dtype)

    def _join(self, rest: Tensor, linear: Tensor) -> Tensor:
        whole = rest.new_empty(*rest.shape[:2], self.state.size)
        whole[..., self.rest_columns], whole[..., self.linear_columns] = rest, linear.to(rest.dtype)
        return whole

    def _as_states(self, flat: Tensor) -> Tensor:
        return flat.to(self.state.dtype).reshape(*flat.shape[:2], *self.state.shape)

    def _pack(self, rest: Tensor, gaussian: Gaussian) -> Tensor:
        parts = rest.double(), gaussian.mean[..., 0], gaussian.covariance.flatten(-2)
        return torch.cat([part.expand(*rest.shape[:2], -1) for part in parts], -1)

    def _unpack(self, x: Tensor) -> tuple[Tensor, Gaussian]:
        size = len(self.linear_columns)
        rest, mean, covariance = x.split([len(self.rest_columns), size, size * size], -1)
        return rest.to(self.values.dtype), Gaussian(mean[..., None], covariance.unflatten(-1, (size, size)))
