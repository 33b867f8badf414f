"""What the library makes of a model, for the user to read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_smc2.data import read_observed
from torch_smc2.engines.choice import FILTERS, why_not_filter
from torch_smc2.model.base import StateSpaceModel, check_model
from torch_smc2.model.cache import prepare_again
from torch_smc2.model.environment import isolated
from torch_smc2.model.layout import Layout
from torch_smc2.model.spec import Capability

_GIBBS = "particle Gibbs"


@dataclass(frozen=True)
class Description:
    """The result of `describe`. Printed, it shows all of this.

    Attributes:
        parameters: The shape of each parameter to infer.
        states: The shape of each entry of the state; a plain one is called "x".
        observations: The same for the observations, and "y".
        filters: The names of the filters that the model allows.
        obstacles: For each other filter, and for "particle Gibbs", what rules it out.
    """

    parameters: Mapping[str, tuple[int, ...]]
    states: Mapping[str, tuple[int, ...]]
    observations: Mapping[str, tuple[int, ...]]
    filters: frozenset[str]
    obstacles: Mapping[str, str]

    def __repr__(self) -> str:
        lines = {
            heading: ", ".join(
                f"{name}{list(shape) if shape else ''}" for name, shape in getattr(self, heading).items()
            )
            or "none"
            for heading in ("parameters", "states", "observations")
        }
        lines |= {
            name: f"no: {self.obstacles[name]}" if name in self.obstacles else "yes" for name in (*FILTERS, _GIBBS)
        }
        lines[next(name for name in FILTERS if name in self.filters)] = "yes, and the first choice"
        return "\n".join(f"{heading:<16}{text}" for heading, text in lines.items())


def describe(model: StateSpaceModel, y: Any, covariates: Any = None, *, times: Any = None) -> Description:
    """Check a model against its data, and say which filters it allows and what rules out the others. It fits nothing.

    Args:
        model: The model.
        y: The data, as for `SMC2.run`, as are `covariates` and `times`.

    Raises:
        ModelError: If the model fails its check.
        DataError: If the data do not suit it.

    Examples:
        >>> from torch_smc2.models import LocalLevel
        >>> "kalman" in describe(LocalLevel(), [0.3, 0.1, 0.8]).filters
        True
    """
    check_model(model)
    with isolated():
        spec = prepare_again(model, read_observed(y, covariates, times))[0].spec
        reasons = {name: why_not_filter(name, spec) for name in FILTERS} | {
            _GIBBS: spec.why_not(Capability.DRAW_DENSITY)
        }
    return Description(
        {name: tuple(site.shape) for name, site in spec.parameters.items()},
        _shapes(spec.state, "x"),
        _shapes(spec.observation, "y"),
        frozenset(name for name in FILTERS if reasons[name] is None),
        {name: reason for name, reason in reasons.items() if reason is not None},
    )


def _shapes(layout: Layout, plain: str) -> dict[str, tuple[int, ...]]:
    return {name or plain: tuple(entry.shape) for name, entry in layout.entries.items()}
