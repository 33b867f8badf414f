"""The tensor engine: filters in torch operations, and gradients from autograd."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.costs import Costs
from torch_smc2.engines.protocol import Density, Engine, Filter, LangevinPlan, Moved, concatenate
from torch_smc2.engines.tensor.bootstrap import BootstrapFilter
from torch_smc2.engines.tensor.chunking import chunks
from torch_smc2.engines.tensor.each_unit import EachUnit
from torch_smc2.engines.tensor.forward import ForwardFilter
from torch_smc2.engines.tensor.guided import GuidedFilter
from torch_smc2.engines.tensor.kalman import KalmanFilter
from torch_smc2.engines.tensor.langevin import run_langevin
from torch_smc2.engines.tensor.noncentred import convert_path, run_noncentred
from torch_smc2.engines.tensor.rao_blackwell import RaoBlackwellFilter
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.model.series import Series
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key

# About how many tensors of a path's size autograd keeps.
_AUTOGRAD_COPIES = 64

_CPU_COSTS = Costs(15, 10, 20, 150e3, 80, 1.5e6)
_ACCELERATOR_COSTS = Costs(0.05, 0.03, 0.1, 300e3, 0.3, 3e6)


class TensorEngine(Engine):
    name = "tensor"
    filters = {
        "bootstrap": BootstrapFilter,
        "forward": ForwardFilter,
        "guided": GuidedFilter,
        "kalman": KalmanFilter,
        "rao_blackwell": RaoBlackwellFilter,
    }

    def filter(self, name: str = "bootstrap") -> Filter:
        if self.series.depth > 1 and name != "bootstrap" and name not in self._filters:
            self._filters[name] = EachUnit(self, name)
        return super().filter(name)

    @property
    def costs(self) -> Costs:
        costs = _CPU_COSTS if self.model.device.type == "cpu" else _ACCELERATOR_COSTS
        memory, substeps = self.model.spec.memory or 0, max(float(self.series.num_substeps.mean()), 1.0)
        return replace(
            costs,
            particle_step=costs.particle_step * substeps,
            backward_step=costs.backward_step * max(2 * memory - 1, 0),
            batch_step=costs.batch_step * substeps,
            density_call=costs.density_call * (1 if self.model.spec.can(Capability.BATCHED_TIME) else len(self.series)),
        )

    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        values, log_prior = self.model.parameters.constrain(position)
        return values, log_prior.double()

    def density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        width = self.model.spec.state.size + self.model.spec.observation.size
        bytes_each = _AUTOGRAD_COPIES * path.shape[1] * width * self.model.dtype.itemsize
        parts = chunks(len(position), bytes_each, self.model.device)
        index = torch.arange(len(position), device=position.device)
        return concatenate(
            [
                self._density(position[rows], path[rows], self.series.for_filters(len(index), index[rows]), temperature)
                for rows in parts
            ]
        )

    def langevin(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> Moved:
        return run_langevin(lambda point: self.density(point, path, plan.temperature), position, plan, key)

    def noncentred(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> tuple[Moved, Tensor]:
        return run_noncentred(self, position, path, plan, key)

    def convert_path(
        self, position: Tensor, held: Tensor, *, to_noise: bool, keep: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        return convert_path(self, position, held, to_noise)

    @torch.enable_grad()
    def _density(self, position: Tensor, path: Tensor, series: Series, temperature: float) -> Density:
        position = position.detach().requires_grad_()
        values, prior = self.constrain(position)
        arguments = self.model.bind(values), path, series, self.model.spec.can(Capability.BATCHED_TIME)
        terms = prior, state_log_density(*arguments), observation_log_density(*arguments)
        density = Density(*terms, torch.zeros_like(position))
        total = density.total(temperature).sum()
        if total.requires_grad:
            density = density._replace(gradient=torch.autograd.grad(total, position, materialize_grads=True)[0])
        return Density(*(term.detach() for term in density))
