"""The fused engine: its filters, and the compiled densities and parameter updates that kernels need."""

import logging
from collections.abc import Collection
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_smc2.engines.costs import Costs
from torch_smc2.engines.fused import cost_model, metropolis
from torch_smc2.engines.fused.arguments import PathArguments, PriorArguments
from torch_smc2.engines.fused.backend import Job, Loader
from torch_smc2.engines.fused.bootstrap import BootstrapFilter, filter_program
from torch_smc2.engines.fused.densities import has_prior, noncentred_program, path_program, prior_program
from torch_smc2.engines.fused.devices import costs_on, loader_for, speedup_on
from torch_smc2.engines.fused.forward import ForwardFilter
from torch_smc2.engines.fused.guided import GuidedFilter
from torch_smc2.engines.fused.kalman import KalmanFilter
from torch_smc2.engines.fused.launching import Launcher
from torch_smc2.engines.fused.rao_blackwell import RaoBlackwellFilter
from torch_smc2.engines.metropolis import Proposal, Proposed, Scored, Trajectory
from torch_smc2.engines.protocol import Density, Engine, LangevinPlan, Moved, Unavailable
from torch_smc2.engines.tensor.langevin import run_langevin
from torch_smc2.engines.tensor.noncentred import convert_path, run_noncentred
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

_PRIOR_COST, _MOVE_COST = 10.0, 300e3


class FusedEngine(Engine):
    """Each class in `filters` has a `writer` of its program. Whatever cannot be compiled raises `Unavailable`."""

    name = "fused"
    filters: ClassVar[dict[str, Any]] = {
        "bootstrap": BootstrapFilter,
        "forward": ForwardFilter,
        "guided": GuidedFilter,
        "kalman": KalmanFilter,
        "rao_blackwell": RaoBlackwellFilter,
    }

    def __init__(self, model: PreparedModel, series: Series, loader: Loader | None = None) -> None:
        super().__init__(model, series)
        self.launcher = Launcher(model, series, loader or loader_for(model.device))
        self._has_densities = False

    def with_series(self, series: Series) -> "FusedEngine":
        engine = FusedEngine(self.model, series, self.launcher.loader)
        engine.launcher.share_modules(self.launcher)
        engine._has_densities = self._has_densities
        return engine

    def prepare(self, filters: Collection[str], *, densities: bool, priors: bool) -> None:
        self._has_densities = densities
        writers = [*(self.filters[name].writer for name in filters), *[path_program] * densities]
        for writer in writers:
            self.launcher.program(writer)
        self.launcher.compile(
            writers + [prior_program] * (priors and has_prior(self.model)) + [metropolis.move_program] * priors
        )

    @cached_property
    def cpu_costs(self) -> Costs:
        """The costs of the bootstrap filter and of path densities on one CPU thread."""
        writers = [filter_program, *[path_program] * self._has_densities]
        counts = {name: count for w in writers for name, count in self.launcher.program(w).instructions.items()}
        return cost_model.cpu_costs(counts, self.model.spec, float(self.series.num_substeps.mean()), self.model.dtype)

    @property
    def costs(self) -> Costs:
        return costs_on(self.model.device, self.model.dtype, self.cpu_costs)

    @property
    def device_kind(self) -> str:
        return f"{super().device_kind}, as fast as {speedup_on(self.model.device, self.model.dtype)} cores"

    @property
    def move_cost(self) -> float:
        return _MOVE_COST

    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if not has_prior(self.model):
            values, log_prior = self.model.parameters.constrain(position)
            return values, log_prior.double()
        values = self.launcher.empty(len(position), self.model.parameters.num_values)
        log_prior = self.launcher.empty(len(position), dtype=torch.float64)
        self._run_prior({"position": position}, {"values": values, "log_prior": log_prior})
        return values, log_prior

    def pull_back(self, position: Tensor, cotangent: Tensor) -> Tensor:
        if not has_prior(self.model):
            return super().pull_back(position, cotangent)
        gradient = self.launcher.empty(*position.shape)
        self._run_prior({"position": position, "cotangent": cotangent}, {"gradient": gradient})
        return gradient

    def propose(self, position: Tensor, proposal: Proposal, key: Key) -> Proposed:
        return metropolis.propose(self.launcher, position, proposal, key)

    def leapfrog(
        self, position: Tensor, momentum: Tensor | None, gradient: Tensor, trajectory: Trajectory, last: bool, key: Key
    ) -> tuple[Proposed, Tensor]:
        return metropolis.leapfrog(self.launcher, position, momentum, gradient, trajectory, last, key)

    def accept(self, current: Scored, candidate: Scored, proposed: Proposed, power: float) -> tuple[Scored, Tensor]:
        return metropolis.accept(self.launcher, current, candidate, proposed, power)

    def density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        if has_prior(self.model):
            return self._density(position, path, temperature)
        values, log_prior = self.constrain(position)
        density = self._density(values, path, temperature)  # the compiled code then differentiates in the values
        return density._replace(prior=log_prior, gradient=self.pull_back(position, density.gradient))

    def langevin(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> Moved:
        if not has_prior(self.model):
            return run_langevin(lambda point: self.density(point, path, plan.temperature), position, plan, key)
        blocks, empty = len(plan.scales), self.launcher.empty
        moved = Moved(empty(*position.shape), empty(len(position), blocks, dtype=torch.float64))
        arguments = PathArguments(blocks=blocks, steps=plan.steps, temperature=plan.temperature, jitter=plan.jitter)
        inputs = {"position": position, "path": path, "scales": plan.scales}
        self._run_path(arguments, key, inputs, {"moved": moved.position, "acceptance": moved.acceptance})
        return moved

    def noncentred(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> tuple[Moved, Tensor]:
        if not self.compile_noncentred():
            return run_noncentred(self, position, path, plan, key)
        (count, length), empty = path.shape[:2], self.launcher.empty
        moved = Moved(empty(*position.shape), empty(count, 1, dtype=torch.float64))
        outputs = {"moved": moved.position, "acceptance": moved.acceptance, "moved_path": empty(*path.shape)}
        arguments = PathArguments(length=length, steps=plan.steps, temperature=plan.temperature, jitter=plan.jitter)
        job = Job("smc_noncentred", arguments, count, 1, self.cpu_costs.noncentred(count, length, plan.steps))
        inputs = {"position": position, "path": path, "scales": plan.scales}
        self.launcher.run(noncentred_program, job, key, 2 * length * self.model.spec.state.size, inputs, outputs)
        return moved, self.launcher.as_states(outputs["moved_path"])

    def convert_path(
        self, position: Tensor, held: Tensor, *, to_noise: bool, keep: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        if not self.compile_noncentred():
            return convert_path(self, position, held, to_noise)
        (count, length), empty = held.shape[:2], self.launcher.empty
        log_density, other = empty(count, dtype=torch.float64), empty(*held.shape) if keep else None
        arguments = PathArguments(length=length, is_noise=not to_noise, temperature=1.0)
        job = Job("smc_noncentred", arguments, count, 1, self.cpu_costs.noncentred(count, length, -1))
        inputs, outputs = {"position": position, "path": held}, {"terms": log_density, "moved_path": other}
        self.launcher.run(noncentred_program, job, Key(0), 2 * length * self.model.spec.state.size, inputs, outputs)
        return log_density, other if other is None or to_noise else self.launcher.as_states(other)

    def checking_at_the_end(self) -> AbstractContextManager[None]:
        return self.launcher.checking_at_the_end()

    def compile_noncentred(self) -> bool:
        return self._has_noncentred

    @cached_property
    def _has_noncentred(self) -> bool:
        try:
            self.launcher.compile([noncentred_program])
        except Unavailable as reason:
            logger.info("Non-centred updates are not compiled: %s", reason)
            return False
        return True

    def _density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        terms, gradient = (
            self.launcher.empty(len(position), 3, dtype=torch.float64),
            self.launcher.empty(*position.shape),
        )
        inputs, outputs = {"position": position, "path": path}, {"terms": terms, "gradient": gradient}
        self._run_path(PathArguments(temperature=temperature), Key(0), inputs, outputs)
        return Density(terms[:, 0], terms[:, 1], terms[:, 2], gradient)

    def _run_prior(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> None:
        count = len(inputs["position"])
        job = Job("smc_prior", PriorArguments(), count, 1, _PRIOR_COST * count)
        self.launcher.run(prior_program, job, Key(0), 0, inputs, outputs)

    def _run_path(
        self, arguments: PathArguments, key: Key, inputs: dict[str, Tensor], outputs: dict[str, Tensor]
    ) -> None:
        count, length = inputs["path"].shape[:2]
        assert count == len(inputs["position"])
        assert 0 < length <= len(self.series)
        arguments.length = length
        cost = (1 + arguments.blocks * arguments.steps) * self.cpu_costs.density(
            count, length, self.model.parameters.dimension
        )
        job = Job("smc_path", arguments, count, length, cost)
        self.launcher.run(path_program, job, key, length * self.model.spec.state.size, inputs, outputs)
