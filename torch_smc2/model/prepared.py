"""A model made ready for a fit: copied, placed, measured and checked against the data."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_smc2.data import Data, float32_problem
from torch_smc2.distributions import never_possible
from torch_smc2.errors import DataError, ModelError, warn
from torch_smc2.model.binding import BoundModel, Shapes
from torch_smc2.model.checks.methods import Check, Findings
from torch_smc2.model.examples import ExampleInputs, attributing_errors_to, central_values, draw_examples
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.step import Series
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

_LARGE_STATE = 1e6
_MAX_GUESSED_COVARIATES = 64


@dataclass(frozen=True, eq=False)
class PreparedModel:
    """All that engines and results need to know of a model."""

    parameters: Parameters
    shapes: Shapes
    examples: ExampleInputs
    findings: Findings

    @property
    def frozen(self) -> FrozenModel:
        return self.parameters.model

    @property
    def dtype(self) -> torch.dtype:
        return self.frozen.dtype

    @property
    def device(self) -> torch.device:
        return self.frozen.device

    @property
    def has_density(self) -> bool:
        return self.findings.why_no_density is None

    @property
    def has_loc_scale(self) -> bool:
        """Whether the transition has a density, and a location and a scale by which a path follows its noise."""
        return self.has_density and self.findings.has_location_and_scale

    def bind(self, values: Tensor) -> BoundModel:
        """The model at flat values `(P, num_values)`."""
        return BoundModel(self.frozen, self.parameters.unflatten(values[:, None]), self.shapes.state_dtype)

    def series(self, data: Data) -> Series:
        return Series.from_data(data, self.dtype, self.device)

    def on(self, frozen: FrozenModel) -> "PreparedModel":
        """The same findings for another copy of the model, perhaps on another device."""
        examples = ExampleInputs(*(tensor.to(frozen.device) for tensor in self.examples))
        return replace(self, parameters=Parameters(frozen, self.parameters.sites), examples=examples)

    def check_data(self, data: Data, start: int = 0) -> None:
        """Refuse values and gaps that the model cannot have, from row `start` on."""
        y, findings = data.y[start:], self.findings
        missing = y.isnan().reshape(len(y), -1)
        if "previous_y" in findings.step_reads | self._try_every_step(data, start) and missing.any():
            raise DataError(
                f"{_first(data, start, y.isnan())} is missing, but the model reads `step.previous_y`, so it cannot "
                "have gaps. Fill the gap, or carry the last observation in the state."
            )
        partial = missing.any(-1) & ~missing.all(-1)
        if findings.why_no_partial_gaps and partial.any():
            place = _first(data, start, (missing & partial[:, None]).reshape(y.shape))
            raise DataError(f"{place} is missing while other components are there, but {findings.why_no_partial_gaps}.")
        if findings.observation is not None and findings.batches_time:
            impossible = never_possible(findings.observation, y.to(self.device)).cpu()
            if impossible.any():
                raise DataError(
                    f"{_first(data, start, impossible)} is {y[impossible][0].tolist()}, which the "
                    f"{type(findings.observation).__name__} in `observation` can never give. Correct it, mark it as "
                    "missing with NaN, or use another distribution."
                )

    def _try_every_step(self, data: Data, start: int) -> set[str]:
        """Run one particle at each step, where a table may run out or another branch be taken. Returns the reads."""
        reads: set[str] = set()
        if not self.findings.step_reads & {"t", "covariates"} and self.findings.batches_time:
            return reads
        series, bound = self.series(data), self.bind(self.examples.values[:1])

        def attempt(first: int, stop: int) -> None:
            y, step = series.over(slice(first, stop))
            step._reads = reads
            x = self.examples.x[:1, :1].expand(1, stop - first, *self.shapes.state)
            with attributing_errors_to("transition"):
                x = bound.draw_state(x, step, x.shape[:2])
            if series.present_on_host[first:stop].any():
                with attributing_errors_to("observation"):
                    bound.observation_density(y, x, step)

        steps = range(max(start, 1), len(data))
        with Key(6).seeded(self.device):
            if steps and self.findings.batches_time:
                with suppress(ModelError):
                    attempt(steps.start, steps.stop)
                    return reads
            for t in steps:
                try:
                    attempt(t, t + 1)
                except ModelError as error:
                    raise ModelError(f"At {data.place(t)}, {error}") from error.__cause__
        return reads


def prepare(
    model: nn.Module, data: Data, dtype: torch.dtype | None = None, device: torch.device | None = None
) -> tuple[PreparedModel, Data]:
    """Check a model against its data. Also returns the data in the shape of the model's observations."""
    device = device or implied_device(model, data)
    may_widen = dtype is None and data.y_dtype is None
    dtype = dtype or implied_dtype(model, data)
    problem = float32_problem(data) if dtype is torch.float32 else None
    if not (problem and may_widen):
        prepared, shaped = _prepare_in(model, data, dtype, device)
        if dtype is torch.float32:
            problem = problem or _large_states(prepared.examples)
    if problem and may_widen:
        logger.info("Fitting in float64, since %s.", problem)
        prepared, shaped = _prepare_in(model, data, torch.float64, device)
    elif problem:
        warn_of_float32(problem)
    if shaped.covariates is not None and "covariates" not in prepared.findings.step_reads:
        logger.warning("Covariates were given, but the model does not read `step.covariates`.")
    prepared.check_data(shaped)
    return prepared, shaped


def warn_of_float32(problem: str) -> None:
    warn(f"The fit is in float32, but {problem}. Pass dtype=torch.float64, or centre and scale the data.")


def _prepare_in(model: nn.Module, data: Data, dtype: torch.dtype, device: torch.device) -> tuple[PreparedModel, Data]:
    parameters = Parameters(FrozenModel(model, dtype, device))
    values = central_values(parameters)
    reads: set[str] = set()
    try:
        data, examples, shapes = _find_shapes(parameters, values, data, reads)
    except ModelError as error:
        _blame_covariates(parameters, values, data, reads, error)
        raise
    findings = Check(parameters, shapes, examples, _two_steps_or_more(data, parameters.model)).run()
    return PreparedModel(parameters, shapes, examples, findings), data


def _find_shapes(
    parameters: Parameters, values: Tensor, data: Data, reads: set[str]
) -> tuple[Data, ExampleInputs, Shapes]:
    """A single column may be a scalar or a vector of one, and `previous_y` has that shape, so try both."""
    given = tuple(data.y.shape[1:])
    candidates = [(), (1,)] if given in ((), (1,)) else [given, ()]
    errors = []
    for event in candidates:
        trial = replace(data, y=data.y.reshape(len(data), -1)[:, : torch.Size(event).numel()].reshape(-1, *event))
        try:
            examples, shapes, found = _try_shapes(parameters, values, trial, reads)
        except ModelError as error:
            errors.append(error)
            continue
        if found == event:
            return data.with_event_shape(found), examples, shapes
        data.with_event_shape(found)  # raises unless it is the next candidate
    raise errors[0] if errors else ModelError("The shape of `observation` changes with that of `step.previous_y`.")


def _try_shapes(
    parameters: Parameters, values: Tensor, data: Data, reads: set[str]
) -> tuple[ExampleInputs, Shapes, tuple]:
    model = parameters.model
    series = _two_steps_or_more(data, model)
    (y, first), (_, later) = series.at(0), series.at(1)
    first._reads = later._reads = reads
    examples, shapes = draw_examples(parameters, values, first, later)
    bound = BoundModel(model, parameters.unflatten(values[:, None]), shapes.state_dtype)
    with attributing_errors_to("observation"):
        if model.defines("observation_log_prob"):
            bound.observation_density(y, examples.x, first)
            return examples, shapes, tuple(y.shape[2:])
        distribution = bound.distribution("observation", examples.x, first)
        if distribution.event_shape == y.shape[2:] or len(distribution.batch_shape) > 2:
            bound.observation_density(y, examples.x, first)
    return examples, shapes, tuple(distribution.event_shape)


def _blame_covariates(parameters: Parameters, values: Tensor, data: Data, reads: set[str], error: ModelError) -> None:
    """Raise a `DataError` if the model failed for want of covariates, or of another number of them."""
    if "covariates" not in reads:
        return
    if data.covariates is None:
        raise DataError("The model reads `step.covariates`, but no covariates were given. Pass them.") from error
    if data.covariates.dim() != 2:
        return
    head = data.head(2)
    for width in range(2, _MAX_GUESSED_COVARIATES):
        try:
            _find_shapes(parameters, values, replace(head, covariates=head.y.new_ones(len(head), width)), set())
        except (ModelError, DataError):
            continue
        raise DataError(
            f"The covariates have {data.covariates.shape[1]} columns, with which the model fails; it runs with {width}."
        ) from error


def _two_steps_or_more(data: Data, model: FrozenModel) -> Series:
    if len(data) == 1:
        data = Data(data.y[[0, 0]], None if data.covariates is None else data.covariates[[0, 0]])
    return Series.from_data(data, model.dtype, model.device)


def _large_states(examples: ExampleInputs) -> str | None:
    size = float(examples.x.double().abs().nan_to_num(0.0).flatten(0, 1).median(0).values.max())
    return f"the initial state is about {size:.3g}, and float32 is too coarse past 1e6" if size > _LARGE_STATE else None


def _first(data: Data, start: int, marked: Tensor) -> str:
    t, *component = marked.nonzero()[0].tolist()
    return data.place(start + t, component)
