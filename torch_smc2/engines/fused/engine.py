"""The fused engine: lays out tensors for the compiled entry points, whichever device runs them."""

import copy
import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torch_smc2.engines.costs import Costs
from torch_smc2.engines.fused import cost_model
from torch_smc2.engines.fused.arguments import Batch, FilterArguments, PathArguments, PriorArguments, scratch_size
from torch_smc2.engines.fused.backend import Job, Loader, Module, Unavailable
from torch_smc2.engines.fused.devices import loader_for
from torch_smc2.engines.fused.programs import filter_program, noncentred_program, path_program
from torch_smc2.engines.protocol import GUIDING_TEMPERATURE, Density, Engine, Filtered, FilterPlan, LangevinPlan, Moved
from torch_smc2.engines.tensor.langevin import run_langevin
from torch_smc2.engines.tensor.noncentred import run_noncentred
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.step import Series
from torch_smc2.model.tracing.calls import pack_rows
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

_FILTER, _PATH, _NONCENTRED = "filter.h", "path.h", "noncentred.h"
_PRIOR_COST = 10.0


class FusedEngine(Engine):
    """Raises `Unavailable` if the model cannot be compiled. Path densities are compiled only with `densities`."""

    name = "fused"

    def __init__(
        self,
        model: PreparedModel,
        series: Series,
        *,
        densities: bool,
        priors: bool = True,
        loader: Loader | None = None,
    ) -> None:
        super().__init__(model, series)
        self._loader = loader or loader_for(model.device, model.dtype)
        try:
            self._programs = {_FILTER: filter_program(model, series, prior=priors)}
            if densities:
                self._programs[_PATH] = path_program(model, series)
        except Untraceable as reason:
            raise Unavailable(f"{str(reason).rstrip('.')}.") from reason
        self._modules = self._load()
        self._rows = pack_rows(series)
        self._partial_gaps = series.observed is not None
        self._state_size = model.shapes.state.numel()
        cost = {name: count for program in self._programs.values() for name, count in program.work.items()}
        self._cpu_costs = cost_model.cpu_costs(cost, self._state_size, model.dtype)

    def with_series(self, series: Series) -> "FusedEngine":
        if self._partial_gaps != (series.observed is not None):
            engine = FusedEngine(self.model, series, densities=_PATH in self._programs, loader=self._loader)
            if _NONCENTRED in self._programs:
                engine.compile_noncentred()
            return engine
        engine = copy.copy(self)
        engine.series, engine._rows = series, pack_rows(series)
        return engine

    @property
    def costs(self) -> Costs:
        return self._cpu_costs if self.model.device.type == "cpu" else cost_model.cuda_costs(self._cpu_costs)

    def filter(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        count, steps, event = len(values), (len(values), plan.length), self.model.shapes.state
        assert 0 <= plan.start <= plan.reference_stop <= plan.stop <= len(self._rows)
        found = Filtered(
            self._empty(count, dtype=torch.float64),
            self._empty(*steps, *event) if plan.path else None,
            self._empty(*steps, dtype=torch.float64) if plan.increments else None,
            *(
                [self._empty(*steps), self._empty(*steps, *event), self._empty(*steps, *event)]
                if plan.summaries
                else []
            ),
        )
        backward = plan.path == "backward"
        arguments = FilterArguments(
            self._batch(_FILTER, key, scratch_size(plan, self._state_size)),
            size=plan.num_particles,
            start=plan.start,
            stop=plan.stop,
            reference_stop=plan.reference_stop,
            multinomial=plan.multinomial,
            backward=backward,
            guided=plan.temperature > GUIDING_TEMPERATURE,
            temperature=plan.temperature,
        )
        cost = self._cpu_costs.filter(count, plan.num_particles, plan.length, backward)
        inputs = {"values": values, "before": plan.before, "reference": plan.reference}
        self._run(_FILTER, Job("smc_filter", arguments, count, plan.num_particles, cost), inputs, found._asdict())
        if found.path is None or self.model.shapes.state_dtype.is_floating_point:
            return found
        return found._replace(path=found.path.nan_to_num_(0.0).to(self.model.shapes.state_dtype))

    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if not self._programs[_FILTER].has_prior:
            values, log_prior = self.model.parameters.constrain(position)
            return values, log_prior.double()
        count, size = len(position), self.model.parameters.num_values
        values, log_prior = self._empty(count, size), self._empty(count, dtype=torch.float64)
        job = Job("smc_prior", PriorArguments(self._batch(_FILTER, Key(0), 0)), count, 1, _PRIOR_COST * count)
        self._run(_FILTER, job, {"position": position}, {"values": values, "log_prior": log_prior})
        return values, log_prior

    def density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        if self._programs[_PATH].has_prior:
            return self._density(position, path, temperature)
        # Only the prior is left to autograd: the compiled code differentiates in the values.
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            values, log_prior = self.model.parameters.constrain(position)
            found = self._density(values.detach(), path, temperature)
            (gradient,) = torch.autograd.grad(log_prior.sum() + (values * found.gradient).sum(), position)
        return found._replace(prior=log_prior.detach().double(), gradient=gradient)

    def langevin(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> Moved:
        if not self._programs[_PATH].has_prior:
            return run_langevin(lambda point: self.density(point, path, plan.temperature), position, plan, key)
        blocks = len(plan.scales)
        moved = Moved(self._empty(*position.shape), self._empty(len(position), blocks, dtype=torch.float64))
        settings = {"blocks": blocks, "steps": plan.steps, "temperature": plan.temperature, "jitter": plan.jitter}
        job = self._path_job(position, path, key, 1 + blocks * plan.steps, **settings)
        inputs = {"position": position, "path": path, "scales": plan.scales}
        self._run(_PATH, job, inputs, {"moved": moved.position, "acceptance": moved.acceptance})
        return moved

    def noncentred(self, position: Tensor, path: Tensor, plan: LangevinPlan, key: Key) -> tuple[Moved, Tensor]:
        if _NONCENTRED not in self._programs:
            return run_noncentred(self, position, path, plan, key)
        count, length = path.shape[:2]
        moved = Moved(self._empty(*position.shape), self._empty(count, 1, dtype=torch.float64))
        outputs = {"moved": moved.position, "acceptance": moved.acceptance, "moved_path": self._empty(*path.shape)}
        batch = self._batch(_NONCENTRED, key, 2 * length * self._state_size)
        arguments = PathArguments(
            batch, length=length, steps=plan.steps, temperature=plan.temperature, jitter=plan.jitter
        )
        job = Job("smc_noncentred", arguments, count, 1, self._cpu_costs.noncentred(count, length, plan.steps))
        self._run(_NONCENTRED, job, {"position": position, "path": path, "scales": plan.scales}, outputs)
        return moved, outputs["moved_path"]

    def compile_noncentred(self) -> bool:
        if _NONCENTRED not in self._programs and self.model.has_loc_scale and self._programs[_FILTER].has_prior:
            try:
                program = noncentred_program(self.model, self.series)
                module = self._loader(program.source, _NONCENTRED, self.model.dtype)
            except (Untraceable, Unavailable) as reason:
                logger.info("Non-centred updates are not compiled: %s", reason)
            else:
                self._programs[_NONCENTRED], self._modules[_NONCENTRED] = program, module
        return _NONCENTRED in self._programs

    def _density(self, position: Tensor, path: Tensor, temperature: float) -> Density:
        terms, gradient = self._empty(len(position), 3, dtype=torch.float64), self._empty(*position.shape)
        job = self._path_job(position, path, Key(0), 1, temperature=temperature)
        self._run(_PATH, job, {"position": position, "path": path}, {"terms": terms, "gradient": gradient})
        return Density(terms[:, 0], terms[:, 1], terms[:, 2], gradient)

    def _path_job(self, position: Tensor, path: Tensor, key: Key, evaluations: int, **settings: Any) -> Job:
        count, length = path.shape[:2]
        assert count == len(position)
        assert 0 < length <= len(self._rows)
        arguments = PathArguments(self._batch(_PATH, key, length * self._state_size), length=length, **settings)
        cost = evaluations * self._cpu_costs.density(count, length, position.shape[1])
        return Job("smc_path", arguments, count, length, cost)

    def _batch(self, algorithm: str, key: Key, scratch: int) -> Batch:
        table = self._programs[algorithm].table
        return Batch(seed=key.value, table=table.data_ptr(), rows=self._rows.data_ptr(), scratch_size=scratch)

    def _run(self, algorithm: str, job: Job, inputs: dict[str, Any], outputs: dict[str, Any]) -> None:
        place = self.model.device, self.model.dtype
        held = {name: tensor.to(*place).contiguous() for name, tensor in inputs.items() if tensor is not None}
        for name, tensor in {**held, **outputs}.items():
            if tensor is not None:
                setattr(job.arguments, name, tensor.data_ptr())
        if job.count:
            self._modules[algorithm].run(job)

    def _empty(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return torch.empty(shape, dtype=dtype or self.model.dtype, device=self.model.device)

    def _load(self) -> dict[str, Module]:
        def load(algorithm: str) -> Module:
            return self._loader(self._programs[algorithm].source, algorithm, self.model.dtype)

        if len(self._programs) == 1:
            return {_FILTER: load(_FILTER)}
        with ThreadPoolExecutor() as pool:
            return dict(zip(self._programs, pool.map(load, self._programs)))
