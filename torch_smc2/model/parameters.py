"""A model's parameters: their shapes, their priors, and the map from one flat unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from torch_smc2.distributions import bijection, draw, log_density, why_not_a_prior
from torch_smc2.errors import ModelError, SMC2Error
from torch_smc2.model.frozen import FrozenModel, Scope
from torch_smc2.randomness import Key

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Site:
    """One parameter to infer. A *value* is on the natural scale and a *position* on the unconstrained one."""

    shape: torch.Size
    position_shape: torch.Size
    value_columns: slice
    position_columns: slice

    @property
    def value_indices(self) -> range:
        return range(self.value_columns.start, self.value_columns.stop)


class Parameters:
    """Converts between the parameters of a frozen model and flat vectors, `(*batch, size)`."""

    def __init__(
        self,
        model: FrozenModel,
        sites: dict[str, Site] | None = None,
        bijection: Callable[[Distribution], Transform] = bijection,
    ) -> None:
        self.model, self.bijection = model, bijection
        self.sites = _find_sites(model) if sites is None else sites
        self.num_values = sum(site.shape.numel() for site in self.sites.values())
        self.dimension = sum(site.position_shape.numel() for site in self.sites.values())

    def unflatten(self, flat: Tensor) -> Values:
        batch = flat.shape[:-1]
        return {name: flat[..., site.value_columns].reshape(batch + site.shape) for name, site in self.sites.items()}

    def flatten(self, values: Values, batch: tuple[int, ...]) -> Tensor:
        return self._join([values[name].expand(batch + site.shape) for name, site in self.sites.items()], batch)

    def constrain(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The flat values at `position`, and the log-density of the prior there, Jacobians included."""
        batch = position.shape[:-1]
        terms = [position.new_zeros(batch)]

        def infer(name: str, prior: Distribution) -> Tensor:
            site, transform = self.sites[name], self.bijection(prior)
            free = position[..., site.position_columns].reshape(batch + site.position_shape)
            value = transform(free)
            for term in (log_density(prior, value), transform.log_abs_det_jacobian(free, value)):
                terms.append(term.reshape(*batch, -1).sum(-1) if term.dim() > len(batch) else term)
            return value

        values = self._resolve(Scope({}, infer))
        return self.flatten(values, batch), sum(terms[1:], terms[0])

    def log_prior(self, flat: Tensor) -> Tensor:
        """The log-density of the prior at flat values `(P, size)`, on the natural scale."""
        values = self.unflatten(flat)
        with self.model.within(Scope(dict(values))):
            terms = [log_density(self.prior(name), value) for name, value in values.items()]
        return sum((term.reshape(len(flat), -1).sum(-1) for term in terms), flat.new_zeros(len(flat)))

    def unconstrain(self, flat: Tensor) -> Tensor:
        values, batch = self.unflatten(flat), flat.shape[:-1]
        with self.model.within(Scope(dict(values))):
            parts = [self.bijection(self.prior(name)).inv(value) for name, value in values.items()]
        # A draw that rounded onto the edge of its support goes just inside it.
        edge = -math.log(torch.finfo(flat.dtype).tiny)
        return self._join(parts, batch).nan_to_num(nan=math.nan, posinf=edge, neginf=-edge)

    def sample(self, count: int, key: Key, given: Values | None = None) -> Tensor:
        """Flat values drawn from the prior, except for those `given`, which are `(count, *shape)`."""

        def infer(name: str, prior: Distribution) -> Tensor:
            shape = self.sites[name].shape
            return draw(prior, (count, *shape[: len(shape) - len(prior.event_shape)])).to(self.model.dtype)

        with key.seeded(self.model.device):
            return self.flatten(self._resolve(Scope(dict(given or {}), infer)), (count,))

    def report(self, flat: Tensor) -> Values:
        """All parameters, derived ones too, as `(P, *event)`, for flat values `(P, size)`."""
        values = self.unflatten(flat)
        return {
            name: (values[name] if name in values else self.derive(name, flat)).contiguous()
            for name in self.model.names
        }

    def derive(self, name: str, flat: Tensor) -> Tensor:
        """A derived parameter, `(P, *event)`."""
        scope = Scope(self.unflatten(flat))
        with self.model.within(scope):
            value = self.model.read(name)
        return value if scope.reads & self.sites.keys() else value.expand(len(flat), *value.shape)

    def read_values(self, given: Mapping[str, Any], count: int | None = None) -> tuple[Values, int]:
        """Check a user's values, `(*event)` or `(count, *event)`, and return them as `(count, *event)`."""
        if not isinstance(given, Mapping):
            raise ValueError(f"parameters must be a dict of values by name, not {type(given).__name__}.")
        if unknown := [name for name in given if name not in self.model.names]:
            raise ValueError(f"The model has no parameter `{unknown[0]}` to infer. It has {list(self.sites)}.")
        values = {name: self.as_tensor(given[name]) for name in self.sites if name in given}
        for name, value in values.items():
            shape = self.sites[name].shape
            if value.shape != shape:
                count = len(value) if count is None and value.dim() else count
                if value.shape != (count, *shape) or not count:
                    raise ValueError(
                        f"The values of `{name}` have shape {tuple(value.shape)}, but it has shape {tuple(shape)}. "
                        "Give one value, or as many rows of them as of the other parameters and samples."
                    )
        count = count or 1
        return {name: value.expand(count, *self.sites[name].shape) for name, value in values.items()}, count

    def read_all(self, given: Mapping[str, Any]) -> Tensor:
        """Check a user's values of every parameter, and flatten them to `(P, num_values)`."""
        values, count = self.read_values(given)
        self.check_complete(values)
        return self.flatten(values, (count,))

    def check_complete(self, values: Values) -> None:
        if missing := [name for name in self.sites if name not in values]:
            raise ValueError(
                f"parameters has no values for `{missing[0]}`. Give every parameter, or fix it by assignment."
            )

    def coordinates(self, names: set[str]) -> tuple[int, ...]:
        """Where the parameters called `names` lie in a position."""
        columns = [site.position_columns for name, site in self.sites.items() if name in names]
        return tuple(index for part in columns for index in range(part.start, part.stop))

    def name_at(self, coordinate: int) -> str:
        return next(name for name, site in self.sites.items() if coordinate < site.position_columns.stop)

    def prior(self, name: str) -> Distribution:
        """The prior of a parameter to infer, inside `model.within`."""
        prior = self.model.prior(name)
        assert isinstance(prior, Distribution)
        return prior

    def as_tensor(self, value: Any) -> Tensor:
        if isinstance(value, np.ndarray):
            value = value.copy()  # torch refuses reversed views
        return torch.as_tensor(value, dtype=self.model.dtype, device=self.model.device)

    def _resolve(self, scope: Scope) -> Values:
        with self.model.within(scope):
            return {name: self.model.read(name) for name in self.sites}

    def _join(self, parts: list[Tensor], batch: tuple[int, ...]) -> Tensor:
        if not parts:
            return torch.zeros(*batch, 0, dtype=self.model.dtype, device=self.model.device)
        return torch.cat([part.reshape(*batch, -1) for part in parts], -1).to(self.model.dtype)


def _find_sites(model: FrozenModel) -> dict[str, Site]:
    """Draw each parameter once, with no batch dimensions, to learn its shape."""
    shapes: dict[str, tuple[torch.Size, torch.Size]] = {}

    def infer(name: str, prior: Distribution) -> Tensor:
        if (reason := why_not_a_prior(prior)) is not None:
            raise ModelError(f"The prior of `{name}` cannot be used: {reason}.")
        value = draw(prior, prior.batch_shape).to(model.dtype)
        shapes[name] = value.shape, torch.Size(bijection(prior).inverse_shape(value.shape))
        return value

    with Key(0).seeded(model.device), model.within(Scope({}, infer)):
        for name in model.names:
            try:
                model.read(name)
            except SMC2Error:
                raise
            except Exception as error:
                raise ModelError(
                    f"The prior of `{name}` failed with {type(error).__name__}: {error}. It must be a proper "
                    "distribution that can be sampled and has a known support."
                ) from error

    sites, values, positions = {}, 0, 0
    for name in filter(shapes.__contains__, model.names):
        shape, position_shape = shapes[name]
        value_columns = slice(values, values := values + shape.numel())
        position_columns = slice(positions, positions := positions + position_shape.numel())
        sites[name] = Site(shape, position_shape, value_columns, position_columns)
    return sites
