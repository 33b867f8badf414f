"""Rules chosen by a distribution's type, which give way to a subclass's own methods."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch.distributions import Distribution

Rule = Callable[..., Any]
R = TypeVar("R", bound=Rule)

# Pyro's twins of torch's classes override methods only to compute the same thing another way.
_PYRO_TWINS = "pyro.distributions.torch"
_DEFINING = frozenset({"sample", "rsample", "log_prob", "support", "icdf"})


class Rules:
    """Functions that stand in for the given methods of some distributions."""

    def __init__(self, *methods: str) -> None:
        self._methods = methods
        self._rules: dict[type, Rule] = {}

    def register(self, *types: type) -> Callable[[R], R]:
        def add(rule: R) -> R:
            self._rules.update(dict.fromkeys(types, rule))
            return rule

        return add

    def find(self, d: Distribution) -> Rule | None:
        """The rule of the nearest base class, unless a class on the way there changes the distribution."""
        for cls in type(d).__mro__:
            if cls in self._rules:
                return self._rules[cls]
            if self._overrides(cls):
                break
        return None

    def _overrides(self, cls: type) -> bool:
        if cls.__module__ == _PYRO_TWINS:
            return False
        is_users = not cls.__module__.startswith(("torch.", "pyro."))
        return any(name in vars(cls) for name in self._methods) or (is_users and "support" in vars(cls))


def library_class(d: Distribution) -> type | None:
    """Find the class of torch, Pyro or this library that `d` behaves as. `None` if a user's subclass changes it."""
    if not _DEFINING.isdisjoint(vars(d)):
        return None
    for cls in type(d).__mro__:
        if not cls.__module__.startswith(("torch.", "pyro.", "torch_smc2.distributions.")):
            if not _DEFINING.isdisjoint(vars(cls)):
                break
        elif cls.__module__ != _PYRO_TWINS:
            return cls
    return None


# These are filled by the modules of each family, and read by `log_density` and `draw`.
DENSITIES = Rules("log_prob")
MARGINALS = Rules("log_prob")
SAMPLERS = Rules("sample", "rsample")
