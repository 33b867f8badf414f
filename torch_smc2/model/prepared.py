"""A model made ready for a fit: copied, placed, described and checked against the data."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_smc2.data import Data, Panel, float32_problem
from torch_smc2.errors import ModelError, warn
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.advice import attributing_errors_to, refuse_batched_indexing
from torch_smc2.model.checks.data import check_data
from torch_smc2.model.checks.methods import NAN_OBSERVATION
from torch_smc2.model.discovery import Discovery, discover, two_rows_or_more
from torch_smc2.model.examples import ExampleInputs, central_values
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.hierarchy import Hierarchy
from torch_smc2.model.inspection import inspect_model
from torch_smc2.model.layout import Layout
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.series import Series, parts_of
from torch_smc2.model.spec import Capability, ModelSpec
from torch_smc2.model.structure.draws import why_noise_may_vanish
from torch_smc2.model.structure.finite import why_not_finite
from torch_smc2.model.structure.linear import why_not_linear
from torch_smc2.model.structure.smooth import why_not_smooth
from torch_smc2.model.tracing.tracer import Tracer
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

Observed = TypeVar("Observed", Data, Panel)

_LARGE_STATE = 1e6
_PROOFS: dict[Capability, Callable[[Tracer], str | None]] = {
    Capability.NOISE_EVERYWHERE: why_noise_may_vanish,
    Capability.KALMAN: partial(why_not_linear, whole=True),
    Capability.RAO_BLACKWELL: partial(why_not_linear, whole=False),
    Capability.FORWARD: why_not_finite,
    Capability.GUIDED: why_not_smooth,
}


@dataclass(frozen=True, eq=False)
class PreparedModel:
    """The library's copy of a model, with its description.

    Attributes:
        warnings: What its check had to say.
        derived: Whatever else has been worked out for this very copy, such as its engines.
    """

    parameters: Parameters
    spec: ModelSpec
    tracer: Tracer
    warnings: tuple[str, ...] = ()
    derived: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, spec: ModelSpec, tracer: Tracer, warnings: tuple[str, ...]) -> "PreparedModel":
        """Complete `spec` with what can be proved on the graphs of `tracer`, each when it is first asked."""
        proofs = {capability: cache(partial(prove, tracer)) for capability, prove in _PROOFS.items()}
        return cls(tracer.parameters, replace(spec, obstacles={**spec.obstacles, **proofs}), tracer, warnings)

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
    def examples(self) -> ExampleInputs:
        return self.tracer.examples

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.parameters, self.examples.values)

    def bind(self, values: Tensor) -> BoundModel:
        """The model at flat values `(P, num_values)`."""
        return BoundModel(self.frozen, self.parameters.unflatten(values[:, None]), self.spec)

    def series(self, data: Data | Panel) -> Series:
        return Series(data, self.spec.observation, self.spec.timing, self.device)

    def on(self, frozen: FrozenModel) -> "PreparedModel":
        """The same description for another copy of the model, perhaps on another device. It is traced anew."""
        old, parameters = self.tracer, Parameters(frozen, self.parameters.sites)
        examples = ExampleInputs(*(tensor.to(frozen.device) for tensor in old.examples))
        series = old.series
        if frozen.device != self.device:
            series = Series(series.data, series.observation, series.timing, frozen.device)
        return self.of(self.spec, Tracer(parameters, self.spec, examples, series, old.reads, old.live), self.warnings)

    def conform(self, data: Observed) -> Observed:
        """`data` with just the columns that the model reads, in the order and shape in which it reads them."""
        by_name = self.spec.named_covariates and not self.spec.reads_any("step.covariates")
        return _select(data, self.spec.observation, self.tracer.series.parts[0].covariate_columns if by_name else None)


def prepare(
    model: nn.Module,
    data: Observed,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
    *,
    observed: bool = True,
    live: bool = False,
) -> tuple[PreparedModel, Observed]:
    """Check a model against its data.

    Args:
        observed: Whether `data.y` holds observations. If not, it only counts the rows.
        live: Whether the model's weights are to be inputs of its graphs, so that they may change.

    Returns:
        The prepared model, and the data as it reads them.

    Raises:
        ModelError: If the model is wrong.
        DataError: If the data are, or do not suit it.
    """
    first = parts_of(data)[0]
    device = device or implied_device(model, first)
    may_widen = dtype is None and first.y_dtype is None
    dtype = dtype or implied_dtype(model, first)
    prepared: PreparedModel
    prepared, conformed = _prepare_in(model, data, dtype, device, observed, live)
    problem = precision_problem(prepared, conformed) if dtype is torch.float32 and observed else None
    if problem and may_widen:
        logger.info("Fitting in float64, since %s.", problem)
        prepared, conformed = _prepare_in(model, data, torch.float64, device, observed, live)
    elif problem:
        prepared = replace(prepared, warnings=(*prepared.warnings, float32_warning(problem)))
    if first.covariates is not None and not prepared.spec.reads_covariates:
        logger.warning("Covariates were given, but the model does not read `step.covariates`.")
    if observed:
        _check_observation_noise(prepared.spec)
        check_data(prepared, prepared.series(conformed))
    for message in prepared.warnings:
        warn(message)
    return prepared, conformed


def precision_problem(model: PreparedModel, data: Data | Panel) -> str | None:
    """Why float32 would blur these data, their times or the model's states, as a clause; or `None`."""
    for part in parts_of(data):
        if problem := float32_problem(part):
            return problem
        if model.spec.reads_any("step.time"):
            times = replace(
                part, y=part.y.new_zeros(len(part)), covariates=part.clock()[:, None], covariate_columns=None
            )
            if problem := float32_problem(times):
                return problem.replace("covariates", "times", 1)
    size = float(model.examples.x.double().abs().nan_to_num(0.0).flatten(0, 1).cpu().median(0).values.max())
    return f"the initial state is about {size:.3g}, and float32 is too coarse past 1e6" if size > _LARGE_STATE else None


def float32_warning(problem: str) -> str:
    return f"The fit is in float32, but {problem}. Pass dtype=torch.float64, or centre and scale the data."


def _check_observation_noise(spec: ModelSpec) -> None:
    if not any(map(spec.can, (Capability.OBSERVATION_DENSITY, Capability.KALMAN, Capability.RAO_BLACKWELL))):
        reason = spec.why_not(Capability.KALMAN)
        raise ModelError(f"{NAN_OBSERVATION} A zero scale needs the Kalman filter, but {reason}.")


def _prepare_in(
    model: nn.Module, data: Observed, dtype: torch.dtype, device: torch.device, observed: bool, live: bool
) -> tuple[PreparedModel, Observed]:
    parameters = Parameters(FrozenModel(model, dtype, device))
    values = central_values(parameters)
    attempt = partial(_describe, parameters, values, data, observed, live)
    try:
        return attempt()
    except ModelError as error:
        refuse_batched_indexing(error, len(values), attempt)
        raise


def _describe(
    parameters: Parameters, values: Tensor, data: Any, observed: bool, live: bool
) -> tuple[PreparedModel, Any]:
    discovery = discover(parameters, values, max(parts_of(data), key=len), observed)
    layout, device = discovery.signature.observation, parameters.model.device
    if not observed:
        data = _with_observations(parameters, discovery, data)

    def example_series(data: Data | Panel) -> Series:
        return Series(two_rows_or_more(max(parts_of(data), key=len)), layout, discovery.signature.timing, device)

    usable = parts_of(data)[0].covariate_columns
    spec, warnings = inspect_model(parameters, discovery, example_series(_select(data, layout, usable)))
    # A model that branches in Python may read other columns at other rows.
    by_name = spec.named_covariates and not spec.reads_any("step.covariates")
    data = _select(
        data, layout, (spec.named_covariates if spec.can(Capability.BATCHED_TIME) else usable) if by_name else None
    )
    tracer = Tracer(parameters, spec, discovery.examples, example_series(data), set().union(*spec.reads.values()), live)
    return PreparedModel.of(spec, tracer, warnings), data


def _select(data: Any, observation: Layout, covariate_columns: Any) -> Any:
    columns = observation.labels("y") if observation.named else None
    if isinstance(data, Panel):
        return data._select(columns, covariate_columns)._with_event_shape(observation.shape)
    return data.select(columns, covariate_columns).with_event_shape(observation.shape)


def _with_observations(parameters: Parameters, discovery: Discovery, data: Any) -> Any:
    """`data` with one draw of the model's own in every row, so that its densities can be checked."""
    if isinstance(data, Panel):
        first = _with_observations(parameters, discovery, parts_of(data)[0])
        return Panel._of(data.units, [replace(part, y=first.y, y_columns=first.y_columns) for part in parts_of(data)])
    signature, (values, x) = discovery
    blank = replace(data, y=data.y.new_zeros(len(data), *signature.observation.shape))
    step = Series(blank, signature.observation, signature.timing, parameters.model.device).at(0)[1]
    with Key(4).seeded(parameters.model.device), attributing_errors_to("observation"):
        y = BoundModel(parameters.model, parameters.unflatten(values[:, None]), signature).draw_observation(x, step)
    columns = tuple(signature.observation.labels("y")) if signature.observation.named else None
    return replace(blank, y=blank.y + y[0, 0].double().cpu().nan_to_num(), y_columns=columns)
