"""Parameters of which each unit of a panel has its own."""

from functools import partial
from typing import Any

from pyro.nn import PyroSample
from torch import nn
from torch.distributions import Distribution


class PerUnit(PyroSample):
    """A parameter with one value for each unit of a `Panel`. On a single series it is an ordinary `PyroSample`.

    The methods read it like any other parameter, and see the value of one unit. Given the shared parameters, the
    units' values are independent. In arguments and results it has an axis of units, `(P, units, *event)`.

    Its `prior` is a distribution, or a function of the module that gives one. The function may read shared parameters
    and other `PerUnit` ones. It also works as a decorator.

    Examples:
        >>> import pyro.distributions as dist
        >>> from torch_smc2.models import LocalLevel
        >>> model = LocalLevel()
        >>> model.typical = PyroSample(dist.Normal(0.0, 1.0))
        >>> model.noise_sd = PerUnit(lambda self: dist.LogNormal(self.typical, 0.3))
        >>> model.simulate(10, units=4, seed=0)["noise_sd"].shape
        torch.Size([1, 4])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        # Pyro keeps only the prior of a PyroSample, so the mark has to be on that.
        marked: Any = partial(_prior_of_a_unit, self.prior)
        marked.__name__ = f"_per_unit_{getattr(self.prior, '__name__', 'prior')}"
        object.__setattr__(self, "prior", marked)

    def __set_name__(self, owner: type, name: str) -> None:
        object.__setattr__(self, "name", name)
        function = self.prior.args[0]  # type: ignore[union-attr]
        if hasattr(function, "__name__"):
            setattr(owner, function.__name__, function)  # where pickle will look for it


def is_per_unit(prior: Any) -> bool:
    """Say whether a prior, as a module holds it, was declared with `PerUnit`."""
    return isinstance(prior, partial) and prior.func is _prior_of_a_unit


def _prior_of_a_unit(prior: Any, module: nn.Module) -> Any:
    return prior(module) if callable(prior) and not isinstance(prior, Distribution) else prior
