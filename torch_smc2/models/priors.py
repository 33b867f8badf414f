"""Let the user of a ready-made model replace its priors by keyword."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2._compat import priors_of
from torch_smc2.errors import ModelError
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.settings import check_between

Prior = Distribution | PyroSample | Callable[[Any], Distribution | Tensor] | Tensor | Sequence[float] | float


@dataclass(frozen=True)
class Scaled:
    """The prior `family(multiple * model.scale)`, for each element of a parameter of this shape. It pickles."""

    family: Callable[[Tensor], Any]
    multiple: float
    event_shape: tuple[int, ...] = ()

    def __call__(self, model: Any) -> dist.TorchDistribution:
        scale = self.multiple * torch.as_tensor(model.scale)
        scale = scale[(..., *[None] * len(self.event_shape))].expand(scale.shape + self.event_shape)
        return self.family(scale).to_event(len(self.event_shape))


def centred_normal(scale: Tensor) -> Distribution:
    return dist.Normal(0.0, scale)


def scale_or_prior(scale: object) -> PyroSample | float:
    """The unit of a model's priors: as given, or else a parameter that is vague from 1e-5 to 1e5."""
    return PyroSample(dist.LogNormal(0.0, 6.0)) if scale is None else check_between("scale", scale, 0)


def replace_priors(model: StateSpaceModel, priors: Mapping[str, Any]) -> None:
    """Give each named parameter another prior, or fix it at a value. One for a scalar serves a whole vector."""
    registry = priors_of(model)
    defaults = dict(registry)
    for name, prior in priors.items():
        if name not in defaults:
            raise ModelError(f"{type(model).__name__} has no parameter `{name}`. It has {', '.join(defaults)}.")
        shape = torch.Size(defaults[name].event_shape)
        if isinstance(prior, Distribution):
            setattr(model, name, PyroSample(_shaped(name, prior, shape)))
        elif isinstance(prior, PyroSample) or callable(prior):
            setattr(model, name, prior if isinstance(prior, PyroSample) else PyroSample(prior))
        else:
            value = _fixed(name, prior, shape)
            setattr(model, name, prior if isinstance(prior, torch.nn.Parameter) else value)
    # Pyro puts a replaced prior last, which would reorder tables and plots.
    for name in filter(registry.__contains__, defaults):
        registry[name] = registry.pop(name)


def _shaped(name: str, prior: Distribution, shape: torch.Size) -> Any:
    own = prior.batch_shape + prior.event_shape
    if own not in (shape, ()):
        raise ModelError(f"The prior of `{name}` has shape {tuple(own)}, but `{name}` has shape {tuple(shape)}.")
    return prior if own == shape else prior.expand(shape)


def _fixed(name: str, value: Any, shape: torch.Size) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64).expand(shape).clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"`{name}` must be a distribution, or a value of shape {tuple(shape)} to fix it at, not {value!r}."
        ) from error
    if not tensor.isfinite().all():
        raise ModelError(f"`{name}` must be finite, not {value!r}.")
    return tensor


def check_initial(initial: object, default: Distribution | None) -> Any:
    """The user's distribution of the first state, or `default`."""
    if not isinstance(initial, Distribution | None):
        raise ValueError(f"initial must be a distribution, such as Normal(0.0, 10.0), not {initial!r}.")
    return default if initial is None else initial
