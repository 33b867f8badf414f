"""A state space model as an ordinary Pyro model: a site for each parameter, one for the path and one for the data."""

from typing import Any

import pyro
import torch
from pyro.nn import PyroModule
from torch.distributions import Distribution

from torch_smc2._compat import pyro_param_names, pyro_prefix, registered_members
from torch_smc2.data import Data, read_data, without_observations
from torch_smc2.errors import DataError
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.environment import isolated
from torch_smc2.model.frozen import FrozenModel, Scope
from torch_smc2.model.parameters import Values
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.pyro_view.plan import plan_sites
from torch_smc2.model.pyro_view.series_sites import SeriesSites
from torch_smc2.model.pyro_view.sites import as_site
from torch_smc2.settings import check_count


def run_as_pyro_model(model: PyroModule, y: Any, covariates: Any, times: Any, length: int | None) -> Any:
    """Make the model's sites, and return the value of `"y"`."""
    with isolated():
        prepared, series = prepare_again(model, _read(y, covariates, times, length), observed=y is not None, live=True)
        plan_sites(prepared)
    _register_weights(model)
    frozen, prefix = FrozenModel(model, prepared.dtype, prepared.device, live=True), pyro_prefix(model)
    values = _sample_parameters(frozen, prepared, prefix)
    return SeriesSites(prepared, frozen, values, series, observed=y is not None).sample(prefix)


def _read(y: Any, covariates: Any, times: Any, length: int | None) -> Data:
    if y is None:
        if length is None and covariates is None and times is None:
            raise ValueError("Give the model its data, `model(y)`, or the length to draw, `model(length=100)`.")
        length = len(covariates if times is None else times) if length is None else length
        return without_observations(check_count("length", length), covariates, times)
    data = read_data(y, covariates, times)
    if length not in (None, len(data)):
        raise DataError(f"length is {length}, but y has {len(data)} rows. Give one or the other.")
    return data


def _register_weights(model: PyroModule) -> None:
    """Read each weight, which is what tells SVI of it. Otherwise only the copy's would be read."""
    for module in model.modules():
        if isinstance(module, PyroModule):
            for name in [*registered_members(module), *pyro_param_names(module)]:
                getattr(module, name)


def _sample_parameters(frozen: FrozenModel, prepared: PreparedModel, prefix: str) -> Values:
    """Make a site for each parameter, outside `frozen.within`, whose settings are not meant for Pyro's handlers."""
    plan, values = plan_sites(prepared), Values()
    for name in plan.order:
        with frozen.within(Scope(dict(values))):
            prior = frozen.prior(name)
        assert isinstance(prior, Distribution)
        value = pyro.sample(prefix + name, as_site(prior, prepared.parameters.sites[name].shape))
        values[name] = torch.as_tensor(value, dtype=frozen.dtype, device=frozen.device)
    for name, event_dim in plan.derived.items():
        with frozen.within(Scope(dict(values))):
            value = frozen.read(name)
        pyro.deterministic(prefix + name, value, event_dim)
    return values
