"""Filters and likelihoods at given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_smc2.data import read_observed
from torch_smc2.engines.choice import ENGINES, EXACT_FILTERS, FILTERS, choose_filter, open_engine
from torch_smc2.engines.gradients import Likelihood, first_order_only
from torch_smc2.engines.guide_check import CAUSE, is_misled_lately
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.engines.protocol import Engine, Filtered, FilterPlan
from torch_smc2.errors import warn
from torch_smc2.model.base import InForward, StateSpaceModel, check_model
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.environment import isolated
from torch_smc2.model.placement import DeviceLike, check_device, check_dtype
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.panels.likelihood import by_unit, filter_units
from torch_smc2.randomness import Key
from torch_smc2.settings import check_choice, check_count


@dataclass(frozen=True)
class FilterResult:
    """The results of `particle_filter`. The members for each step are `None` without `per_step`.

    For a panel, `log_likelihood` is `(P, units)`, and each member for the steps is a dict by the units' labels.

    Attributes:
        engine: `"fused"` or `"tensor"`.
        log_likelihood: `(P,)` in float64. Its exponential is unbiased for p(y); it is -inf for a filter that died.
        log_predictive: `(P, T)`, the estimate of log p(y[t] | y[:t]).
        ess: `(P, T)`, the effective number of state particles; infinite for an exact filter.
        filtered_mean: `(P, T, *event)` or a dict, of the state at t given y[:t + 1]; NaN once a filter has died.
        filtered_std: The same for the standard deviation.
        filter: The name of the filter that ran.
    """

    engine: str
    log_likelihood: Tensor
    log_predictive: Any = None
    ess: Any = None
    filtered_mean: Any = None
    filtered_std: Any = None
    filter: str = "bootstrap"


def particle_filter(
    model: StateSpaceModel,
    y: Any,
    parameters: Mapping[str, Any],
    num_state_particles: int,
    *,
    covariates: Any = None,
    times: Any = None,
    filter: str = "bootstrap",
    per_step: bool = False,
    engine: str = "auto",
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    seed: int | None = None,
) -> FilterResult:
    """Run one filter for each row of `parameters`.

    Args:
        model: The model. The bootstrap filter uses its `proposal`, if it has one.
        y: The observations, with time on axis 0; or a `Panel`.
        parameters: Each parameter's values on the natural scale, `(P, *event)`. `{}`, for a model with none, is
            one filter. On a panel, those of a `PerUnit` parameter are `(P, units, *event)` or `(units, *event)`.
        num_state_particles: The size of each filter.
        covariates: One row for each observation.
        times: The time of each row, as numbers or dates.
        filter: `"bootstrap"`, `"kalman"`, `"forward"`, `"rao_blackwell"`, `"guided"`, or `"auto"` for the best that
            the model allows.
        per_step: Whether to keep the predictive density, ESS and moments of every step.
        engine: As for `SMC2`, as are `device`, `dtype` and `seed`.

    Raises:
        ModelError: If the model fails its check, or does not allow that filter.
        DataError: If the data do not suit it.

    Examples:
        >>> from torch_smc2.models import LocalLevel
        >>> values = {"level_sd": torch.tensor([0.5, 1.0]), "noise_sd": torch.tensor([1.0, 1.0])}
        >>> particle_filter(LocalLevel(), [0.3, 0.1, 0.8], values, 100, engine="tensor", seed=0).log_likelihood.shape
        torch.Size([2])
    """
    check_model(model)
    check_choice("engine", engine, *ENGINES)
    check_choice("filter", filter, "auto", *FILTERS)
    size = check_count("num_state_particles", num_state_particles)
    key = Key.from_seed(seed)
    with isolated():
        prepared, series = prepare_again(
            model, read_observed(y, covariates, times), check_dtype(dtype), check_device(device)
        )
        values, _ = _read_values(prepared, series, parameters)
        count = values.shape[-2]
        state, name = prepared.spec.state, choose_filter(filter, prepared.spec)
        kept = per_step * count * len(series) * (16 + 24 * state.size)
        check_memory(filter_bytes(prepared, count, size) + kept, prepared.device, "num_state_particles")

        chosen = open_engine(engine, prepared, series, [name], densities=False, priors=False)
        if name == "guided":
            tried = (chosen, values) if series.units is None else (chosen.with_series(series.part(0)), values[0])
            name = _instead_of_guided(filter) if is_misled_lately(*tried) else name

        def run(engine: Engine, values: Tensor, key: Key) -> Filtered:
            plan = FilterPlan(size, len(engine.series), increments=per_step, summaries=per_step, standalone=True)
            return engine.filter(name).run(values, plan, key)

        def steps_of(filtered: Filtered) -> tuple[Any, ...]:
            mean = None if filtered.mean is None else state.split(filtered.mean)
            std = None if filtered.variance is None else state.split(filtered.variance.sqrt())
            return filtered.increments, filtered.ess, mean, std

        if series.units is None:
            filtered = run(chosen, values, key)
            return FilterResult(chosen.name, filtered.log_likelihood, *steps_of(filtered), filter=name)  # type: ignore[misc]
        units = filter_units(chosen, values, key, run)
        steps = [dict(zip(series.units, column)) for column in zip(*map(steps_of, units))] if per_step else []
        return FilterResult(chosen.name, torch.stack([unit.log_likelihood for unit in units], 1), *steps, filter=name)  # type: ignore[arg-type, misc]


def log_likelihood(
    model: StateSpaceModel | DistributedDataParallel,
    y: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    covariates: Any = None,
    times: Any = None,
    filter: str = "auto",
    num_state_particles: int | str = "auto",
    engine: str = "auto",
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    seed: int | None = None,
) -> Tensor:
    """Compute log p(y | parameters), with a gradient in `parameters` and in the model's live `nn.Parameter`s.

    With an exact filter, value and gradient are exact. Otherwise the value's exponential is unbiased, and the
    gradient's bias vanishes as the state particles grow. Weights that only a `proposal` uses get the gradient that fits
    it to the posterior (Gu, Ghahramani and Turner 2015). The model is checked and compiled at the first call, and again
    only if something other than the values of its weights changes. It may be wrapped in `DistributedDataParallel`,
    which then averages the gradients over the ranks.

    Args:
        parameters: Each parameter's values on the natural scale, `(*event)` or `(P, *event)`.
        num_state_particles: The size of each filter. `"auto"` grows with the length of the series. Fewer than 16 rows
            of values share 16 filters between them.
        model: As for `particle_filter`, as are the other arguments.

    Returns:
        In float64: a scalar, or `(P,)` if some values have that axis. A panel adds a last axis of units.

    Raises:
        ModelError: If the model fails its check, does not allow that filter, or has no gradient.
        DataError: If the data do not suit it.

    Examples:
        >>> from torch_smc2.models import LocalLevel
        >>> sd = torch.tensor(2.0, requires_grad=True)
        >>> log_likelihood(LocalLevel(), [0.3, 0.1, 0.8], {"level_sd": sd, "noise_sd": 1.0}, engine="tensor").backward()
        >>> bool(sd.grad < 0)
        True
    """
    if isinstance(model, DistributedDataParallel):
        check_model(model.module)
        settings: Any = {"covariates": covariates, "times": times, "filter": filter, "engine": engine, "seed": seed}
        settings |= {"num_state_particles": num_state_particles, "device": device, "dtype": dtype}
        return model(InForward(lambda inner: log_likelihood(inner, y, parameters, **settings)))
    check_model(model)
    check_choice("engine", engine, *ENGINES)
    check_choice("filter", filter, "auto", *FILTERS)
    size = None if num_state_particles == "auto" else check_count("num_state_particles", num_state_particles)
    if torch.jit.is_tracing():
        raise ValueError("log_likelihood cannot be traced: it is compiled already. Give Pyro `jit_compile=False`.")
    given, with_gradient = {} if parameters is None else parameters, torch.is_grad_enabled()
    if with_gradient and any(map(_requires_grad, (y, covariates))):
        warn("log_likelihood has no gradient in y or the covariates. Compute what is to be trained inside the model.")
    with isolated():
        data = read_observed(y, covariates, times)
        prepared, series = prepare_again(model, data, check_dtype(dtype), check_device(device), live=True)
        name = choose_filter(filter, prepared.spec)
        longest = max(map(len, series.parts))
        chosen, named_size = _engine_again(engine, prepared, series, name), size
        size = named_size or _automatic_size(name, longest)
        if name not in EXACT_FILTERS:
            check_memory(
                filter_bytes(prepared, 1, size, longest * with_gradient), prepared.device, "num_state_particles"
            )
        # An exact likelihood leaves torch's generator alone.
        key = Key.from_seed(0 if name in EXACT_FILTERS and seed is None and not prepared.tracer.weights else seed)
        with torch.set_grad_enabled(with_gradient):
            values, is_batch = _read_values(prepared, series, given)

            moving = frozenset(name for name in prepared.spec.parameters if _requires_grad(given.get(name)))

            def compute(engine: Engine, values: Tensor, key: Key) -> Tensor:
                likelihood = Likelihood(model, engine, name, values, size, moving)
                if name == "guided" and is_misled_lately(engine, likelihood.filter_inputs()):
                    other = _instead_of_guided(filter)
                    likelihood = replace(
                        likelihood, filter=other, num_particles=named_size or _automatic_size(other, longest)
                    )
                return likelihood.compute(key)

            result = compute(chosen, values, key) if series.units is None else by_unit(chosen, values, key, compute)
            return first_order_only(result if is_batch else result[0])


def _instead_of_guided(asked: str) -> str:
    if asked == "guided":
        warn(f"Using the bootstrap filter, which may need more state particles, since {CAUSE}.")
    return "bootstrap"


def _requires_grad(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _read_values(model: PreparedModel, series: Series, given: Mapping[str, Any]) -> tuple[Tensor, bool]:
    """Flatten a user's values to `(P, num_values)`, or `(units, P, num_values)`. Also say whether they had a P."""
    if series.units is not None:
        return model.hierarchy.read_all(given, len(series.units))
    values = model.parameters.read_all(given)
    return values, any(np.ndim(given[name]) > len(site.shape) for name, site in model.spec.parameters.items())


def _engine_again(engine: str, model: PreparedModel, series: Series, filter: str) -> Engine:
    """Open an engine, or reuse the last call's. Its choice holds on other data, so a fallback is logged only once."""
    last = model.derived.get((engine, filter))
    if last is None or last.series is not series:
        last = open_engine(engine, model, series, [filter], densities=False, priors=False, previous=last)
    model.derived[engine, filter] = last
    return last


def _automatic_size(filter: str, length: int) -> int:
    """The variance of the estimate grows with the length, and a guide takes most of it away."""
    return min(max(length // 16, 16), 256) if filter == "guided" else min(max(2 * length, 128), 4096)
