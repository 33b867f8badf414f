"""The forms in which a unit's state can be held while parameters move. Each gives a Metropolis update its target.

A particle holds a path for each unit. `enter` turns the paths into what the form holds and `leave` turns that back, so
the forms can follow each other in any order.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.engines.protocol import Engine
from torch_smc2.panels.conditional import Given
from torch_smc2.panels.units import Paths, Units
from torch_smc2.randomness import Key


class Form(ABC):
    """Scores are `(units, P)`: the log-density of a unit's own position and its data, given the shared position."""

    @abstractmethod
    def score(self, units: Units, given: Given, own: Tensor, held: Paths, key: Key) -> tuple[Tensor, Paths]:
        """Score a proposal. Also returns what it would hold if accepted, or nothing if that stays as it is."""

    def enter(self, units: Units, given: Given, own: Tensor, paths: Paths, key: Key) -> tuple[Tensor, Paths]:
        """Score the present particles, and return what they hold."""
        return self.score(units, given, own, paths, key)[0], paths

    def leave(self, units: Units, given: Given, own: Tensor, held: Paths) -> Paths:
        return held


@dataclass(frozen=True)
class Marginal(Form):
    """The path is summed out by a filter, with so many state particles for each stack, as in PMMH."""

    filter: str
    sizes: Sequence[int]
    multinomial: bool = False

    def score(self, units: Units, given: Given, own: Tensor, held: Paths, key: Key) -> tuple[Tensor, Paths]:
        values, log_prior = units.constrain(given, own)
        path = "traced" if held else None
        log_likelihood, paths = units.filter(
            self.filter, values, self.sizes, key, path=path, multinomial=self.multinomial
        )
        return log_prior + log_likelihood, paths

    def enter(self, units: Units, given: Given, own: Tensor, paths: Paths, key: Key) -> tuple[Tensor, Paths]:
        """The filter is conditional on each path: an ordinary one would bias the posterior."""
        assert paths or self.filter in EXACT_FILTERS
        values, log_prior = units.constrain(given, own)
        held = units.filter(self.filter, values, self.sizes, key, paths or None, multinomial=self.multinomial)[0]
        return log_prior + held, paths


@dataclass(frozen=True)
class Centred(Form):
    """The path is held fixed."""

    def score(self, units: Units, given: Given, own: Tensor, held: Paths, key: Key) -> tuple[Tensor, Paths]:
        return units.over_paths(_density, given, own, held)


@dataclass(frozen=True)
class Noncentred(Form):
    """The path's noise is held fixed, and the path follows the parameters."""

    def score(self, units: Units, given: Given, own: Tensor, held: Paths, key: Key) -> tuple[Tensor, Paths]:
        return units.over_paths(partial(_convert, to_noise=False, keep=False), given, own, held)[0], []

    def enter(self, units: Units, given: Given, own: Tensor, paths: Paths, key: Key) -> tuple[Tensor, Paths]:
        return units.over_paths(partial(_convert, to_noise=True), given, own, paths)

    def leave(self, units: Units, given: Given, own: Tensor, held: Paths) -> Paths:
        return units.over_paths(partial(_convert, to_noise=False), given, own, held)[1]


def _density(engine: Engine, position: Tensor, path: Tensor) -> tuple[Tensor, None]:
    return engine.density(position, path, 1.0).total(1.0), None


def _convert(engine: Engine, position: Tensor, held: Tensor, **form: bool) -> tuple[Tensor, Tensor | None]:
    return engine.convert_path(position, held, **form)
