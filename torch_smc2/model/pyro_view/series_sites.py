"""The sites of the path and the data in the Pyro model.

A dict has a site for each entry. Its entries are drawn together, and its last site has the density of them all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torch_smc2.errors import ModelError, warn
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.data import check_data
from torch_smc2.model.environment import isolated, without_autocast
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.layout import PLAIN, Value, as_entries
from torch_smc2.model.parameters import Values
from torch_smc2.model.path_density import has_degenerate_step, observation_log_density, state_log_density
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.pyro_view.plan import plan_sites
from torch_smc2.model.pyro_view.sites import SeriesLaw, WholeSeries, batch_of
from torch_smc2.model.series import Series
from torch_smc2.model.simulation import unroll
from torch_smc2.model.spec import STATE_DENSITY, Capability

Entries = dict[str, Tensor]


class SeriesSites:
    """The sites "x" and "y" of one call. Pyro's batch dimensions are flattened into rows for the model.

    Attributes:
        held: For "x" and "y", the value at each site made so far.
        drawn: The same for the library's latest draws.
    """

    def __init__(
        self, model: PreparedModel, frozen: FrozenModel, values: Values, series: Series, observed: bool
    ) -> None:
        self.model, self.spec, self.frozen, self.values, self.series = model, model.spec, frozen, values, series
        self.layouts = {"x": self.spec.state, "y": self.spec.observation}
        self.given: Entries = {}
        if observed:
            self.given = as_entries(self.spec.observation.split(frozen.place(series.parts[0].y)))
        self.held: dict[str, Entries] = {"x": {}, "y": {}}
        self.drawn: dict[str, Entries] = {"x": {}, "y": {}}

    def sample(self, prefix: str) -> Value:
        """Make the sites, and return the observations."""
        sites = self.spec.parameters
        batch = torch.broadcast_shapes(*(batch_of(v, sites[name].shape, name) for name, v in self.values.items()))
        for kind, layout in self.layouts.items():
            for name in layout.entries:
                methods: list[Any] = [partial(method, kind, name) for method in (self._draw, self._score, self._region)]
                site, event = f"{kind}.{name}" if name else kind, self._event(kind, name)
                given = self.given.get(name) if kind == "y" else None
                self.held[kind][name] = pyro.sample(
                    prefix + site, WholeSeries(SeriesLaw(*methods), batch, event), obs=given
                )
                batch = torch.broadcast_shapes(batch, batch_of(self.held[kind][name], event, site))
        return self.held["y"].get(PLAIN, self.held["y"])

    def _draw(self, kind: str, name: str, batch: torch.Size) -> Tensor:
        drawn = self.drawn[kind]
        if kind == "y" and self.spec.state_reads_observations:
            if self._redrawn("x") != self.spec.state.entries.keys() or name not in drawn:
                raise ModelError(
                    '"y" cannot be drawn for a given "x": `transition` reads `step.previous_y`, so the two are drawn '
                    'in turns. Leave "x" out, or give y as well.'
                )
            return drawn[name].expand(batch + self._event(kind, name))
        is_first = name == next(iter(self.layouts[kind].entries))
        if is_first or not drawn or drawn[name].shape != batch + self._event(kind, name):
            with isolated():
                (self._draw_x if kind == "x" else self._draw_y)(batch)
        return self.drawn[kind][name]

    def _draw_x(self, batch: torch.Size) -> None:
        bound, rows = self._bind(batch), batch.numel()
        if self.spec.state_reads_observations and not self.given:
            x, y = unroll(bound, self.series, rows)
            self._keep("y", y, batch)
        else:
            # No observations are drawn here, since a model may be able only to score them.
            states: list[Tensor] = []
            for t, count in enumerate(self.series.num_substeps):
                states.append(bound.advance(states[-1] if t else None, self.series.at(t)[1], (rows, 1), count))
            x = torch.cat(states, 1)
        self._keep("x", x, batch)

    def _draw_y(self, batch: torch.Size) -> None:
        if (drawn := self._redrawn("x")) and (given := self.held["x"].keys() - drawn):
            raise ModelError(
                f"The entries of the state are drawn together, but {sorted(given)} were given and {sorted(drawn)} "
                "were not. Give all of them or none."
            )
        path = self._pack("x", self.held["x"], batch)
        self._keep("y", unroll(self._bind(batch), self.series, len(path), path=path)[1], batch)

    def _score(self, kind: str, name: str, value: Tensor, batch: torch.Size) -> Tensor:
        if kind == "x":
            self._require_density()
        if name != list(self.layouts[kind].entries)[-1]:
            return torch.zeros(batch, dtype=torch.float64, device=self.frozen.device)
        entries = {**self.held[kind], name: value}
        if kind == "y":
            return self._density(observation_log_density, self.held["x"], entries, batch)
        y = self.given
        if self.spec.state_reads_observations and not y:
            y = self.held["y"]
            is_ours = all(_same(entries[key], draws) for key, draws in self.drawn["x"].items()) and self.drawn["x"]
            if not y or (is_ours and self._redrawn("y") != y.keys()):
                raise ModelError(
                    'The density of "x" depends on y through `step.previous_y`. Pass y to the model itself.'
                )
            batch = torch.broadcast_shapes(batch, *(batch_of(v, self._event("y", key)) for key, v in y.items()))
        result = self._density(state_log_density, entries, y, batch)
        if not result.isfinite().all():
            self._warn_if_degenerate(self._pack("x", entries, batch), batch)
        return result

    def _density(self, density: Callable[..., Tensor], x: Entries, y: Entries, batch: torch.Size) -> Tensor:
        path, at_once = self._pack("x", x, batch), self.spec.can(Capability.BATCHED_TIME)
        with without_autocast():
            if all(value is self.given.get(name) for name, value in y.items()):
                result = density(self._bind(batch), path, self.series, at_once)
            elif all(value.shape == self._event("y", name) for name, value in y.items()):
                result = density(self._bind(batch), path, self._series_of(self._pack("y", y, torch.Size())[0]), at_once)
            else:
                rows = [(slice(i, i + 1), self._series_of(one)) for i, one in enumerate(self._pack("y", y, batch))]
                result = torch.cat([density(self._bind(batch, row), path[row], own, at_once) for row, own in rows])
        # Invalid arguments count as impossible, as they do in a fit.
        return result.masked_fill(result.isnan(), -torch.inf).reshape(batch)

    def _warn_if_degenerate(self, path: Tensor, batch: torch.Size) -> None:
        with isolated():
            if not self.spec.can(Capability.NOISE_EVERYWHERE) and has_degenerate_step(
                self._bind(batch), path, self.series
            ):
                warn(
                    "A scale of the state is zero along this path, where it has no density. NUTS and SVI count such "
                    "paths as impossible, which biases their posterior. Keep the scale above zero, or fit with SMC2."
                )

    def _region(self, kind: str, name: str) -> Constraint:
        if kind == "x":
            self._require_density()
        if (region := plan_sites(self.model).regions[kind][name]) is not None:
            return region
        if kind == "x":
            raise ModelError("The state is discrete, so NUTS and automatic guides cannot infer it. Use ParticleMCMC.")
        raise ModelError("The observations are discrete, so NUTS and automatic guides cannot infer them. Pass y.")

    def _require_density(self) -> None:
        if reason := self.spec.why_not(*STATE_DENSITY):
            raise ModelError(
                f'The site "x" has no density, which NUTS and SVI need, since {reason}. Fit the model with SMC2, or '
                "with ParticleMCMC and PMMH."
            )

    def _series_of(self, y: Tensor) -> Series:
        """Make the series of a value that was drawn, or that a handler such as `condition` put at the site."""
        series = self.model.series(replace(self.series.parts[0], y=y.detach().to("cpu", torch.float64)))
        if y.isnan().any():
            check_data(self.model, series)
        return series

    def _redrawn(self, kind: str) -> set[str]:
        """Find the entries whose sites hold the library's own draws."""
        return {name for name, draws in self.drawn[kind].items() if _same(draws, self.held[kind].get(name, draws))}

    def _event(self, kind: str, name: str) -> torch.Size:
        return torch.Size([len(self.series), *self.layouts[kind].entries[name].shape])

    def _keep(self, kind: str, packed: Tensor, batch: torch.Size) -> None:
        self.drawn[kind] = as_entries(self.layouts[kind].unpack(packed.reshape(batch + packed.shape[1:])))

    def _pack(self, kind: str, entries: Entries, batch: torch.Size) -> Tensor:
        placed = {name: value.to(self.frozen.device) for name, value in entries.items()}
        packed = self.layouts[kind].pack(placed, (*batch, len(self.series)))
        return packed.reshape(batch.numel(), *packed.shape[len(batch) :])

    def _bind(self, batch: torch.Size, rows: slice = slice(None)) -> BoundModel:
        shapes = {name: site.shape for name, site in self.spec.parameters.items()}
        values = {
            name: self.values[name].expand(batch + shape).reshape(batch.numel(), *shape)[rows, None]
            for name, shape in shapes.items()
        }
        return BoundModel(self.frozen, values, self.spec)


def _same(first: Tensor, second: Tensor) -> bool:
    """Compare by value, since handlers detach and copy what they draw."""
    return torch.equal(first.nan_to_num(), second.nan_to_num())
