"""The tensor engine: cuts a batch into chunks of bounded memory, and takes gradients from autograd."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torch_smc2.engines.costs import Costs
from torch_smc2.engines.protocol import (
    Density,
    Engine,
    Filtered,
    FilterPlan,
    LangevinPlan,
    Moved,
    free_memory,
    history_bytes,
)
from torch_smc2.engines.tensor.filtering import run_filters
from torch_smc2.engines.tensor.langevin import run_langevin
from torch_smc2.engines.tensor.noncentred import run_noncentred
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.model.step import Series
from torch_smc2.randomness import Key

Results = TypeVar("Results", Filtered, Density)

_CPU_CHUNK_BYTES = 2**29
# Short plans are chunked as if they had this length, so that they draw the same numbers wherever they stop.
_SHORT_PLAN = 128
# About how many tensors of a path's size autograd keeps.
_AUTOGRAD_COPIES = 64

_CPU_COSTS = Costs(15, 10, 20, 150e3, 80, 1.5e6, 500e3)
_ACCELERATOR_COSTS = Costs(0.05, 0.03, 0.1, 300e3, 0.3, 3e6, 1e6)


class TensorEngine(Engine):
    name = "tensor"

    def with_series(self, series: Series) -> "TensorEngine":
        return TensorEngine(self.model, series)

    @property
    def costs(self) -> Costs:
        costs = _CPU_COSTS if self.model.device.type == "cpu" else _ACCELERATOR_COSTS
        if self.model.findings.batches_time:
            return costs
        return replace(costs, density_call=costs.density_call * len(self.series))

    def filter(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        kept_steps = max(plan.length, _SHORT_PLAN) if plan.path else _SHORT_PLAN
        parts = []
        for rows in self._chunks(len(values), history_bytes(self.model, plan.num_particles, kept_steps)):
            before, reference = (None if given is None else given[rows] for given in (plan.before, plan.reference))
            chunk = values[rows]
            with key.child(rows.start).seeded(self.model.device):
                part = replace(plan, before=before, reference=reference)
                parts.append(run_filters(self.model.bind(chunk), self.series, len(chunk), part))
        return _concatenate(parts)

    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        values, log_prior = self.model.parameters.constrain(position)
        return values, log_prior.double()

    def density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        width = self.model.shapes.state.numel() + self.model.shapes.observation.numel()
        chunks = self._chunks(len(position), _AUTOGRAD_COPIES * path.shape[1] * width * self.model.dtype.itemsize)
        return _concatenate([self._density(position[rows], path[rows], temperature) for rows in chunks])

    def langevin(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> Moved:
        return run_langevin(lambda point: self.density(point, path, plan.temperature), position, plan, key)

    def noncentred(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> tuple[Moved, Tensor]:
        return run_noncentred(self, position, path, plan, key)

    @torch.enable_grad()
    def _density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        position = position.detach().requires_grad_()
        values, prior = self.constrain(position)
        arguments = self.model.bind(values), path, self.series, self.model.findings.batches_time
        found = Density(
            prior, state_log_density(*arguments), observation_log_density(*arguments), torch.zeros_like(position)
        )
        total = found.total(temperature).sum()
        if total.requires_grad:
            found = found._replace(gradient=torch.autograd.grad(total, position, materialize_grads=True)[0])
        return Density(*(term.detach() for term in found))

    def _chunks(self, count: int, bytes_each: int) -> Iterator[slice]:
        budget = _CPU_CHUNK_BYTES
        if self.model.device.type == "cuda":
            # The chunks set the random streams, so they follow the free memory only when it runs short.
            budget = torch.cuda.get_device_properties(self.model.device).total_memory // 8
            while budget > free_memory(self.model.device) // 2 and budget > bytes_each:
                budget //= 2
        size = max(1, budget // bytes_each)
        return (slice(start, start + size) for start in range(0, max(count, 1), size))


def _concatenate(parts: Sequence[Results]) -> Results:
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*(None if column[0] is None else torch.cat(column) for column in zip(*parts)))  # type: ignore[arg-type]
