"""Particle filters at given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_smc2.data import read_data
from torch_smc2.engines.choice import ENGINES, FILTERS, choose_filter, open_engine
from torch_smc2.engines.memory import check_memory, filter_bytes
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.model.base import StateSpaceModel, check_model
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.environment import isolated
from torch_smc2.model.placement import DeviceLike, check_device, check_dtype
from torch_smc2.randomness import Key
from torch_smc2.settings import check_choice, check_count


@dataclass(frozen=True)
class FilterResult:
    """The results of `particle_filter`. The members for each step are `None` without `per_step`.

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
    log_predictive: Tensor | None = None
    ess: Tensor | None = None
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
        y: The observations, with time on axis 0.
        parameters: Each parameter's values on the natural scale, `(P, *event)`. `{}`, for a model with none, is
            one filter.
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

    Example:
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
            model, read_data(y, covariates, times), check_dtype(dtype), check_device(device)
        )
        given, count = prepared.parameters.read_values(parameters)
        if missing := [name for name in prepared.parameters.sites if name not in given]:
            raise ValueError(
                f"parameters has no values for `{missing[0]}`. Give every parameter, or fix it by assignment."
            )
        state, name = prepared.spec.state, choose_filter(filter, prepared.spec)
        kept = per_step * count * len(series) * (16 + 24 * state.size)
        check_memory(filter_bytes(prepared, count, size) + kept, prepared.device, "num_state_particles")

        chosen = open_engine(engine, prepared, series, [name], densities=False, priors=False)
        plan = FilterPlan(size, len(series), increments=per_step, summaries=per_step)
        filtered = chosen.filter(name).run(prepared.parameters.flatten(given, (count,)), plan, key)
        mean = None if filtered.mean is None else state.split(filtered.mean)
        std = None if filtered.variance is None else state.split(filtered.variance.sqrt())
    return FilterResult(chosen.name, filtered.log_likelihood, filtered.increments, filtered.ess, mean, std, name)
