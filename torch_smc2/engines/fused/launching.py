"""Compile a model's programs once, and lay out tensors for their entry points, whichever device runs them."""

import ctypes
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_smc2.engines.fused.arguments import Batch
from torch_smc2.engines.fused.backend import Job, Loader, Module
from torch_smc2.engines.fused.programs import Program
from torch_smc2.engines.protocol import Filtered, FilterPlan, Unavailable
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.randomness import Key

Writer = Callable[[PreparedModel, bool], Program]
"""Writes a program, given the model and whether some row is observed only in part."""


class Launcher:
    """Runs the programs of one model on one series. Each is named by the function that writes it."""

    def __init__(self, model: PreparedModel, series: Series, loader: Loader) -> None:
        self.model, self.series, self.loader = model, series, loader
        self.rows = model.tracer.rows.pack(series)
        self._programs: dict[Writer, Program | Untraceable] = model.derived.setdefault(
            (Program, series.has_partial_gaps), {}
        )
        self._modules: dict[Writer, Module] = {}
        self._unchecked: dict[Writer, None] | None = None

    def share_modules(self, other: "Launcher") -> None:
        """Use what the launcher of other data has loaded, if they need the same programs."""
        if self._programs is other._programs:
            self._modules = other._modules

    def program(self, writer: Writer) -> Program:
        """Write a program, or look it up.

        Raises:
            Unavailable: If the model cannot be traced.
        """
        if writer not in self._programs:
            try:
                with isolated():
                    self._programs[writer] = writer(self.model, self.series.has_partial_gaps)
            except Untraceable as refusal:
                self._programs[writer] = refusal
        if isinstance(program := self._programs[writer], Untraceable):
            raise Unavailable(f"{str(program).rstrip('.')}.") from program
        return program

    def compile(self, writers: Sequence[Writer]) -> None:
        """Compile several programs side by side, or raise `Unavailable`."""
        missing = {writer: self.program(writer) for writer in writers if writer not in self._modules}
        if len(missing) < 2:
            modules = [self._load(program) for program in missing.values()]
        else:
            with ThreadPoolExecutor() as pool:
                modules = list(pool.map(self._load, missing.values()))
        for writer, module in zip(missing, modules):
            module.check()
            self._modules[writer] = module

    def run(
        self,
        writer: Writer,
        job: Job,
        key: Key,
        scratch_size: int,
        inputs: Mapping[str, Tensor | None],
        outputs: Mapping[str, Tensor | None],
    ) -> None:
        """Point the job's arguments at the tensors of the same names, and run it. Inputs are cast to the fit's dtype.

        Args:
            scratch_size: The vectors that one tile claims.
            outputs: Contiguous tensors that are passed as they are, so also any input of another dtype.
        """
        self.compile([writer])
        table, place = self.program(writer).table, (self.model.device, self.model.dtype)
        arguments: ctypes.Structure = job.arguments
        arguments.batch = Batch(
            seed=key.value, table=table.data_ptr(), rows=self.rows.data_ptr(), scratch_size=scratch_size
        )
        if self.series.depth > 1 and job.count % self.series.depth == 0:  # the prior reads no data, and takes any batch
            arguments.batch.unit_filters = job.count // self.series.depth
            arguments.batch.unit_size = self.rows.numel() // self.series.depth
        held = {name: tensor.to(*place).contiguous() for name, tensor in inputs.items() if tensor is not None}
        for name, tensor in {**held, **outputs}.items():
            if tensor is not None:
                setattr(arguments, name, tensor.data_ptr())
        if job.count:
            self._modules[writer].run(job)
            if self._unchecked is None:
                self.program(writer).check_indices()
            else:
                self._unchecked[writer] = None

    @contextmanager
    def checking_at_the_end(self) -> Iterator[None]:
        """Check the indices of each program that ran in the block once, after it."""
        outer, ran = self._unchecked, dict[Writer, None]()
        self._unchecked = ran
        try:
            yield
        finally:
            self._unchecked = outer
        for writer in ran:
            self.program(writer).check_indices()

    def empty(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return torch.empty(shape, dtype=dtype or self.model.dtype, device=self.model.device)

    def empty_results(self, count: int, plan: FilterPlan, carry_size: int = 0) -> Filtered:
        """Allocate what `plan` asks of `count` filters. The path is in the fit's dtype: see `as_states`."""
        assert 0 <= plan.start <= plan.reference_stop <= plan.stop <= len(self.series)
        steps, event = (count, plan.length), self.model.spec.state.shape
        return Filtered(
            self.empty(count, dtype=torch.float64),
            self.empty(*steps, *event) if plan.path else None,
            self.empty(*steps, dtype=torch.float64) if plan.increments else None,
            self.empty(*steps) if plan.summaries else None,
            self.empty(*steps, *event) if plan.summaries else None,
            self.empty(*steps, *event) if plan.summaries else None,
            self.empty(count, carry_size, dtype=torch.float64) if plan.carry else None,
            self.empty(count, self.model.tracer.num_values) if plan.gradient else None,
        )

    def as_states(self, path: Tensor) -> Tensor:
        """Cast a path that compiled code wrote to the dtype of the state."""
        dtype = self.model.spec.state.dtype
        return path if dtype.is_floating_point else path.nan_to_num_(0.0).to(dtype)

    def _load(self, program: Program) -> Module:
        return self.loader(program.source, program.header, self.model.dtype)
