"""Particle filters at given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_smc2.data import read_data
from torch_smc2.engines.choice import ENGINES, open_engine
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
    """What `particle_filter` found. The last four members are `None` without `per_step`.

    Attributes:
        engine: `"fused"` or `"tensor"`.
        log_likelihood: `(P,)` in float64. Its exponential is unbiased for p(y); it is -inf for a filter that died.
        log_predictive: `(P, T)`, the estimate of log p(y[t] | y[:t]).
        ess: `(P, T)`, the effective number of state particles.
        filtered_mean: `(P, T, *event)`, of the state at t given y[:t + 1]; NaN once a filter has died.
        filtered_std: The same for the standard deviation.
    """

    engine: str
    log_likelihood: Tensor
    log_predictive: Tensor | None = None
    ess: Tensor | None = None
    filtered_mean: Tensor | None = None
    filtered_std: Tensor | None = None


def particle_filter(
    model: StateSpaceModel,
    y: Any,
    parameters: Mapping[str, Any],
    num_state_particles: int,
    *,
    covariates: Any = None,
    per_step: bool = False,
    engine: str = "auto",
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    seed: int | None = None,
) -> FilterResult:
    """Run one particle filter for each row of `parameters`.

    Args:
        model: The model. If it has a `proposal`, the filters are guided by it.
        y: The observations, with time on axis 0.
        parameters: Each parameter's values on the natural scale, `(P, *event)`. `{}`, for a model with none, is
            one filter.
        num_state_particles: The size of each filter.
        covariates: One row for each observation.
        per_step: Whether to keep the predictive density, ESS and moments of every step.
        engine: As for `SMC2`, as are `device`, `dtype` and `seed`.
    """
    check_model(model)
    check_choice("engine", engine, *ENGINES)
    size = check_count("num_state_particles", num_state_particles)
    key = Key.from_seed(seed)
    with isolated():
        prepared, data = prepare_again(model, read_data(y, covariates), check_dtype(dtype), check_device(device))
        given, count = prepared.parameters.read_values(parameters)
        if missing := [name for name in prepared.parameters.sites if name not in given]:
            raise ValueError(
                f"parameters has no values for `{missing[0]}`. Give every parameter, or fix it by assignment."
            )
        kept = per_step * count * len(data) * (16 + 24 * prepared.shapes.state.numel())
        check_memory(filter_bytes(prepared, count, size) + kept, prepared.device, "num_state_particles")

        chosen = open_engine(engine, prepared, prepared.series(data), densities=False, priors=False)
        plan = FilterPlan(size, len(data), increments=per_step, summaries=per_step)
        found = chosen.filter(prepared.parameters.flatten(given, (count,)), plan, key)
        std = None if found.variance is None else found.variance.sqrt()
    return FilterResult(chosen.name, found.log_likelihood, found.increments, found.ess, found.mean, std)
