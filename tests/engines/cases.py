"""Engines on small examples, built once for all tests, and the check that a filter is unbiased."""

import math
from dataclasses import dataclass
from functools import cache

import torch

from tests import exact, models
from torch_smc2 import StateSpaceModel
from torch_smc2.engines.protocol import Engine, FilterPlan
from torch_smc2.randomness import Key

LENGTH = 6
_DISTINCT = 7


@dataclass(frozen=True, eq=False)
class Case:
    model: StateSpaceModel
    y: torch.Tensor
    engine: Engine
    key: tuple = ()
    """The `kind` and `data` that `case` made it from."""

    def values(self, parameters):
        given, count = self.engine.model.parameters.read_values(parameters)
        return self.engine.model.parameters.flatten(given, (count,))

    def position(self, parameters):
        return self.engine.model.parameters.unconstrain(self.values(parameters))

    def states(self, states):
        return states.to(self.engine.model.device, self.engine.model.spec.state.dtype)

    def nearby(self, count):
        """Parameters around the model's point. Neighbours differ, so that a mix-up of rows shows."""
        factors = torch.linspace(0.85, 1.15, _DISTINCT, dtype=torch.float64)[torch.arange(count) % _DISTINCT]
        rows = models.repeated(self.model.point, count)
        return {name: value * factors.reshape(-1, *[1] * (value.dim() - 1)) for name, value in rows.items()}

    def exactly(self, method, count, y=None, **options):
        """`exact.filtered` or `exact.smoothed` at `nearby(count)`."""
        found = method(self.model, self.y if y is None else y, self.nearby(_DISTINCT), **options)
        return exact.Exact(*(part[torch.arange(count) % _DISTINCT] for part in found))

    def filter(self, count, size, seed=0, name="bootstrap", **plan):
        plan = FilterPlan(size, **{"stop": len(self.y), **plan})
        return on_host(self.engine.filter(name).run(self.values(self.nearby(count)), plan, Key.from_seed(seed)))


def surprising(kind):
    """Data that jump about, so that a small filter resamples at some steps and carries its weights at others."""
    y = torch.tensor([1.4, -0.9, 0.2, 2.1, 1.6, -0.4])
    return torch.stack([y, -y.roll(1), y.roll(3)], 1) if kind == "vector" else y


@cache
def case(make_engine, kind, data="simulated", dtype=None):
    model, y, covariates = models.example(kind, LENGTH)
    if kind == "regimes":
        y = y.clamp(0.2, 1.3)  # a z-score means nothing for a state so unlikely that a sample may never visit it
    if data == "surprising":
        y = surprising(kind)
    if data == "contrary":
        y = torch.tensor([1.6, 0.3, -0.6, 0.5, 1.2])
    if data in ("gaps", "partial_gaps"):
        y[[0, 3]] = math.nan
    if data == "partial_gaps":
        y[1, 0] = y[4, 1] = y[4, 2] = y[5, 1] = math.nan
    return Case(model, y, make_engine(model, y, covariates, dtype), (kind, data))


def on_host(results):
    return type(results)(*(None if part is None else part.cpu() for part in results))


def columns(*parts):
    return torch.cat([part.double().reshape(len(part), -1) for part in parts if part is not None], 1)


def moment_errors(weight, first, second, truth):
    """Columns of mean zero, if `first` and `second` are moments that are right when weighted."""
    weight = weight.reshape(*weight.shape, *[1] * (first.dim() - weight.dim()))
    return columns(weight * (first - truth.mean), weight * (second - truth.mean**2 - truth.variance))


def filter_z(case, count, size, *, stop=LENGTH, temperature=1.0, path="traced", **plan):
    """The worst z-score of each step's likelihood, and of the filtered moments and the path when weighted by it."""
    found = case.filter(
        count, size, stop=stop, temperature=temperature, path=path, increments=True, summaries=True, **plan
    )
    filtered, smoothed = (
        case.exactly(method, count, case.y[:stop], temperature=temperature)
        for method in (exact.filtered, exact.smoothed)
    )
    torch.testing.assert_close(found.increments.sum(1), found.log_likelihood)
    ratio = (found.increments - filtered.increments).cumsum(1).exp()
    errors = columns(
        torch.where((ratio - 1).abs() < 1e-6, 0.0, ratio - 1),  # before the first observation only rounding is left
        moment_errors(ratio, found.mean, found.mean**2 + found.variance, filtered),
        moment_errors(ratio[:, -1], found.path, found.path**2, smoothed),
    )
    return exact.worst_z(errors)


def assert_identical(first, second):
    torch.testing.assert_close(list(first), list(second), rtol=0, atol=0, equal_nan=True)


def rows_of(results, rows):
    return type(results)(*(None if part is None else part[rows] for part in results))
