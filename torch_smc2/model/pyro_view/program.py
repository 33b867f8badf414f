"""A state space model as an ordinary Pyro model: a site for each parameter, one for the path and one for the data."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from torch_smc2._compat import pyro_param_names, pyro_prefix, registered_members
from torch_smc2.data import Data, read_covariates, read_data
from torch_smc2.errors import DataError, ModelError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.environment import isolated, without_autocast
from torch_smc2.model.frozen import FrozenModel, Scope
from torch_smc2.model.parameters import Values
from torch_smc2.model.path_density import observation_log_density, state_log_density
from torch_smc2.model.pyro_view.layout import Layout, find_layout
from torch_smc2.model.pyro_view.sites import SeriesLaw, WholeSeries, as_site, batch_of
from torch_smc2.model.simulation import unroll
from torch_smc2.model.step import Series
from torch_smc2.settings import check_count


def run_as_pyro_model(model: PyroModule, y: Any, covariates: Any, length: int | None) -> Tensor:
    """Make the model's sites, and return the value of `"y"`."""
    with isolated():
        data = _read(y, covariates, length)
        layout, series = find_layout(model, data, observed=y is not None)
    _register_weights(model)
    frozen = FrozenModel(model, layout.model.dtype, layout.model.device, live=True)
    prefix = pyro_prefix(model)
    values = _sample_parameters(frozen, layout, prefix)
    observed = None if y is None else frozen.place(data.y).reshape(series.y.shape)
    return _SeriesSites(frozen, layout, values, series, observed).sample(prefix)


def _read(y: Any, covariates: Any, length: int | None) -> Data:
    if y is None:
        if length is None and covariates is None:
            raise ValueError("Give the model its data, `model(y)`, or the length to draw, `model(length=100)`.")
        length = check_count("length", len(covariates) if length is None else length)
        return Data(torch.zeros(length, dtype=torch.float64, device="cpu"), read_covariates(covariates, length))
    data = read_data(y, covariates)
    if length not in (None, len(data)):
        raise DataError(f"length is {length}, but y has {len(data)} rows. Give one or the other.")
    return data


def _register_weights(model: PyroModule) -> None:
    """Reading a PyroModule's weights during its call is what tells SVI of them, and only the copy's get read."""
    for module in model.modules():
        if isinstance(module, PyroModule):
            for name in [*registered_members(module), *pyro_param_names(module)]:
                getattr(module, name)


def _sample_parameters(frozen: FrozenModel, layout: Layout, prefix: str) -> Values:
    """Each site is made outside `frozen.within`, whose settings are not meant for Pyro's handlers."""
    values: Values = {}
    for name in layout.order:
        with frozen.within(Scope(dict(values))):
            prior = frozen.prior(name)
        assert isinstance(prior, Distribution)
        value = pyro.sample(prefix + name, as_site(prior, layout.model.parameters.sites[name].shape))
        values[name] = torch.as_tensor(value, dtype=frozen.dtype, device=frozen.device)
    for name, event_dim in layout.derived.items():
        with frozen.within(Scope(dict(values))):
            value = frozen.read(name)
        pyro.deterministic(prefix + name, value, event_dim)
    return values


class _SeriesSites:
    """The sites `"x"` and `"y"` of one call. Pyro's batch dimensions are flattened into rows for the model."""

    def __init__(self, frozen: FrozenModel, layout: Layout, values: Values, series: Series, y: Tensor | None) -> None:
        self.frozen, self.layout, self.values, self.series = frozen, layout, values, series
        self.shapes, self.findings = layout.model.shapes, layout.model.findings
        self.events = {name: site.shape for name, site in layout.model.parameters.sites.items()}
        self.x_event, self.y_event = torch.Size([len(series), *self.shapes.state]), series.y.shape
        self.given_y = self.y = y
        self.x: Tensor | None = None
        self.drawn_together: tuple[Tensor, Tensor] | None = None

    def sample(self, prefix: str) -> Tensor:
        batch = torch.broadcast_shapes(*(batch_of(v, self.events[name], name) for name, v in self.values.items()))
        path = WholeSeries(SeriesLaw(self._draw_x, self._score_x, self._x_region), batch, self.x_event)
        self.x = pyro.sample(prefix + "x", path)
        batch = torch.broadcast_shapes(batch, batch_of(self.x, self.x_event, "x"))
        observations = WholeSeries(SeriesLaw(self._draw_y, self._score_y, self._y_region), batch, self.y_event)
        self.y = pyro.sample(prefix + "y", observations, obs=self.given_y)
        return self.y

    def _draw_x(self, batch: torch.Size) -> Tensor:
        rows = batch.numel()
        with isolated():
            bound = self._bind(batch)
            if self.layout.interleaves and self.given_y is None:
                x, y = unroll(bound, self.shapes, rows, len(self.series), self.series.covariates)
                self.drawn_together = x.reshape(batch + self.x_event), y.reshape(batch + self.y_event)
                return self.drawn_together[0]
            # No observations are drawn here, since a model may be able only to score them.
            states: list[Tensor] = []
            for t in range(len(self.series)):
                states.append(bound.draw_state(states[-1] if t else None, self.series.at(t)[1], (rows, 1)))
            return torch.cat(states, 1).reshape(batch + self.x_event)

    def _draw_y(self, batch: torch.Size) -> Tensor:
        assert self.x is not None
        if self.layout.interleaves:
            if self.drawn_together is None or not _same(self.drawn_together[0], self.x):
                raise ModelError(
                    '"y" cannot be drawn for a given "x": `transition` reads `step.previous_y`, so the two are drawn '
                    'in turns. Leave "x" out, or give y as well.'
                )
            return self.drawn_together[1].expand(batch + self.y_event)
        with isolated():
            bound, path, length = self._bind(batch), self._paths(self.x, batch), len(self.series)
            _, y = unroll(bound, self.shapes, len(path), length, self.series.covariates, path=path)
        return y.reshape(batch + self.y_event)

    def _score_x(self, x: Tensor, batch: torch.Size) -> Tensor:
        self._require_density()
        if not self.layout.interleaves:
            return self._score(state_log_density, x, self.given_y, batch)
        together = self.drawn_together
        if self.y is None or (together is not None and _same(x, together[0]) and not _same(self.y, together[1])):
            raise ModelError('The density of "x" depends on y through `step.previous_y`. Pass y to the model itself.')
        return self._score(state_log_density, x, self.y, torch.broadcast_shapes(batch, batch_of(self.y, self.y_event)))

    def _score_y(self, y: Tensor, batch: torch.Size) -> Tensor:
        assert self.x is not None
        return self._score(observation_log_density, self.x, y, batch)

    def _score(self, density: Callable[..., Tensor], x: Tensor, y: Tensor | None, batch: torch.Size) -> Tensor:
        path, at_once = self._paths(x, batch), self.findings.batches_time
        with without_autocast():
            if y is None or y is self.given_y:
                result = density(self._bind(batch), path, self.series, at_once)
            elif y.shape == self.y_event:
                result = density(self._bind(batch), path, self._series_of(y), at_once)
            else:
                rows = [(slice(i, i + 1), self._series_of(one)) for i, one in enumerate(_rows(y, batch, self.y_event))]
                result = torch.cat([density(self._bind(batch, row), path[row], own, at_once) for row, own in rows])
        # Invalid arguments count as impossible, as they do in a fit.
        return result.masked_fill(result.isnan(), -torch.inf).reshape(batch)

    def _x_region(self) -> Constraint:
        self._require_density()
        if self.layout.state_region is None:
            raise ModelError("The state is discrete, so NUTS and automatic guides cannot infer it. Use ParticleMCMC.")
        return self.layout.state_region

    def _y_region(self) -> Constraint:
        if self.layout.observation_region is None:
            raise ModelError("The observations are discrete, so NUTS and automatic guides cannot infer them. Pass y.")
        return self.layout.observation_region

    def _require_density(self) -> None:
        if self.findings.why_no_density:
            raise ModelError(
                f'The site "x" has no density, which NUTS and SVI need, since {self.findings.why_no_density}. '
                "Fit the model with SMC2, or with ParticleMCMC and PMMH."
            )

    def _series_of(self, y: Tensor) -> Series:
        """For a value that was drawn, or that a handler such as `condition` put at the site."""
        covariates = self.series.covariates
        data = Data(y.to("cpu", torch.float64), None if covariates is None else covariates.cpu())
        if data.y.isnan().any():
            self.layout.model.check_data(data)
        return self.layout.model.series(data)

    def _bind(self, batch: torch.Size, rows: slice = slice(None)) -> BoundModel:
        values = {name: _rows(value, batch, self.events[name])[rows, None] for name, value in self.values.items()}
        return BoundModel(self.frozen, values, self.shapes.state_dtype)

    def _paths(self, x: Tensor, batch: torch.Size) -> Tensor:
        return _rows(x.to(self.frozen.device, self.shapes.state_dtype), batch, self.x_event)


def _rows(value: Tensor, batch: torch.Size, event: torch.Size) -> Tensor:
    return value.expand(batch + event).reshape(batch.numel(), *event)


def _same(first: Tensor, second: Tensor) -> bool:
    """By value, since handlers detach and copy what they draw."""
    return torch.equal(first.nan_to_num(), second.nan_to_num())
