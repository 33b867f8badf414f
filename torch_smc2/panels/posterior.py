"""The result of a panel's fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_smc2.checkpoint import panel_schema
from torch_smc2.data.units import Label, for_each_unit, naming, plain_label
from torch_smc2.errors import DataError
from torch_smc2.kernels import Kernel
from torch_smc2.model.environment import isolated
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.layout import element_labels
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.series import parts_of
from torch_smc2.panels import saving
from torch_smc2.panels.arviz import to_arviz
from torch_smc2.panels.fit import PanelFit
from torch_smc2.panels.one_unit import unit_fit
from torch_smc2.results.posterior import Posterior, check_posterior
from torch_smc2.results.stage import Stage
from torch_smc2.results.table import as_text, table_cells
from torch_smc2.settings import central_levels

_LISTED_LABELS = 8


class PanelPosterior(Posterior):
    """The `Posterior` of a `Panel`. Printed, it shows the shared parameters and a summary of the units' own.

    A `PerUnit` parameter has an axis of units after that of the particles, `(P, units, *event)`. What runs over time
    comes as a dict from each unit's label to what `unit(label)` gives. Row i of every unit's draws belongs to the same
    particle, so sums over units have the right spread.

    Attributes:
        units: The labels, in the order of that axis.
        per_unit: The names of the parameters that have it.
        num_observations: The rows of all the units.

    Examples:
        >>> import pyro.distributions as dist
        >>> from torch_smc2 import SMC2, Panel, PerUnit
        >>> from torch_smc2.models import LocalLevel
        >>> model = LocalLevel()
        >>> model.noise_sd = PerUnit(dist.LogNormal(0.0, 0.5))
        >>> smc = SMC2(model, num_parameter_particles=100, engine="tensor", seed=0, progress=False)
        >>> posterior = smc.run(Panel({"north": [0.3, 0.1, 0.8], "south": [1.0]}))
        >>> posterior.mean["noise_sd"].shape, posterior.unit("south").forecast(2)["y"].shape
        (torch.Size([2]), torch.Size([100, 2]))
    """

    _LIBRARY, _from_saved = panel_schema.POSTERIOR_LIBRARY, staticmethod(saving.from_saved)  # type: ignore[assignment]

    def __init__(
        self, fit: PanelFit, history: Sequence[Stage], kernels: Sequence[Kernel], filter_cost: int, engine: str
    ) -> None:
        super().__init__(fit, history, kernels, filter_cost, engine, fit.filter)  # type: ignore[arg-type]
        self._panel, self._places = fit, {label: unit for unit, label in enumerate(fit.data.units)}
        self._unit_posteriors: dict[int, Posterior] = {}
        self.num_observations = sum(map(len, parts_of(fit.data)))
        self.units, self.per_unit = fit.data.units, list(fit.model.hierarchy.per_unit)

    def unit(self, label: Any) -> Posterior:
        """Get the posterior of one unit: the shared parameters and its own, without the axis, and its states.

        Its `log_predictive`, filtered states, predictions and evidence are given all the data of the other units.

        Raises:
            DataError: If no unit has that label.
        """
        if (unit := self._places.get(plain_label(label, "the unit asked for"))) is None:
            labels = ", ".join(map(repr, list(self._places)[:_LISTED_LABELS]))
            more = f" and {len(self._places) - _LISTED_LABELS} more" * (len(self._places) > _LISTED_LABELS)
            raise DataError(f"There is no unit {label!r}. The units are {labels}{more}.")
        if unit not in self._unit_posteriors:
            with isolated():
                about = self.history, self.kernels, self.filter_cost, self.engine, self.filter
                self._unit_posteriors[unit] = Posterior(unit_fit(self._panel, unit), *about)
        return self._unit_posteriors[unit]

    def get_shared_samples(self, num_samples: int | None = None, *, seed: int | None = None) -> dict[str, Tensor]:
        """Those of `get_samples` that all units share. Given to `model.simulate`, they predict a new unit."""
        samples = self.get_samples(num_samples, seed=seed)
        return {name: draws for name, draws in samples.items() if name not in self._model.hierarchy.per_unit}

    @property
    def log_predictive(self) -> Any:
        return self._by_label(lambda unit: unit.log_predictive)

    @property
    def filtered_mean(self) -> Any:
        return self._by_label(lambda unit: unit.filtered_mean)

    @property
    def filtered_std(self) -> Any:
        return self._by_label(lambda unit: unit.filtered_std)

    def sample_states(self, num_samples: int | None = None, *, seed: int | None = None) -> Any:
        return self._by_label(lambda unit: unit.sample_states(num_samples, seed=seed))

    def sample_observations(self, num_samples: int | None = None, *, seed: int | None = None) -> Any:
        return self._by_label(lambda unit: unit.sample_observations(num_samples, seed=seed))

    def forecast(self, steps: int, **arguments: Any) -> Any:
        """Forecast each unit from its own last row, with the arguments of `Posterior.forecast`.

        Covariates and times are laid out as for `Panel`, and a scenario's `PerUnit` values may have the axis of units.
        """
        return for_units(self, None, lambda unit, **own: unit.forecast(steps, **own), arguments)

    def expected_log_joint(self, num_samples: int | None = None, *, seed: int | None = None) -> Tensor:
        fit, with_gradient = self._panel, torch.is_grad_enabled()
        total = sum(self._by_label(lambda unit: unit.expected_log_joint(num_samples, seed=seed)).values())
        with isolated(), torch.set_grad_enabled(with_gradient):
            rows = fit.weights.nonzero()[:, 0] if num_samples is None else self._rows(num_samples, seed)
            weights = fit.weights[rows] if num_samples is None else 1 / len(rows)
            live = FrozenModel(fit.live_model, fit.model.dtype, fit.model.device, live=True)
            # Each unit's term has the prior of the shared parameters, which counts once.
            prior = Parameters(live, fit.model.hierarchy.shared.sites).log_prior(fit.shared[rows])
            return total - (len(self.units) - 1) * (weights * prior).sum().to(fit.model.dtype)

    def to_arviz(self, states: bool = False) -> Any:
        """As for one series, with a `unit` coordinate. Rows lie end to end along `row`, each with its unit and time."""
        return to_arviz(self, states)

    def _saved(self) -> Mapping[str, Any]:
        return saving.to_saved(self)

    def _describe(self, prob: float, render: Callable[[list[list[str]], list[str]], str] = as_text) -> str:
        """A row for a `PerUnit` parameter pools the units: it is the posterior of one picked at random."""
        levels, fit = central_levels(prob), self._panel
        quantiles = self.quantile(levels)
        columns = {"mean": self.mean, "std": self.std}
        columns |= {
            f"{100 * q:.4g}%": {name: at[index] for name, at in quantiles.items()} for index, q in enumerate(levels)
        }
        for name in self.per_unit:
            mean, std, *_ = (column.pop(name) for column in columns.values())
            if self.units:
                pooled = self._pooled_quantiles(name, levels)
                spread = (std.square().mean(0) + mean.var(0, correction=0)).sqrt()
                for column, value in zip(columns.values(), (mean.mean(0), spread, *pooled)):
                    column[f"{name} (all units)"] = value
        notes = [
            f"log evidence {self.log_evidence:.2f} +/- {self.log_evidence_se:.2f}",
            f"{len(self.units)} units, {self.num_observations} observations, {len(fit.weights)} particles, "
            f"{len(self.history)} stages, {self.filter} filter, {self.engine} engine",
        ]
        return render(table_cells(columns), notes)

    def _pooled_quantiles(self, name: str, levels: Sequence[float]) -> Tensor:
        with isolated():
            draws = self._particles[name][self._rows(None, None)].flatten(0, 1).sort(0).values
            return draws[[min(int(level * len(draws)), len(draws) - 1) for level in levels]]

    @cached_property
    def _particles(self) -> dict[str, Tensor]:
        fit = self._panel
        if self.units:
            return fit.model.hierarchy.report(fit.values)
        return fit.model.hierarchy.shared.unflatten(fit.shared) | {
            name: fit.shared.new_empty(len(fit.shared), 0, *site.shape)
            for name, site in fit.model.hierarchy.own.items()
        }

    def _by_label(self, compute: Callable[[Posterior], Any]) -> dict[Label, Any]:
        return for_units(self, None, compute)


def for_units(
    posterior: Posterior,
    labels: Sequence[Any] | None,
    compute: Callable[..., Any],
    arguments: Mapping[str, Any] | None = None,
) -> dict[Label, Any]:
    """Call `compute` with the posterior of each of the units `labels`, by default all.

    Args:
        arguments: Those of a forecast of the panel. `compute` then also gets the unit's part of them.
    """
    if not isinstance(posterior, PanelPosterior):
        raise ValueError("units= chooses among the units of a Panel, but this is the posterior of one series.")
    if labels is not None and (isinstance(labels, str) or not hasattr(labels, "__len__") or not len(labels)):
        raise ValueError(f"units must be a list of labels, such as {posterior.units[:2]}, not {labels!r}.")
    chosen = posterior.units if labels is None else [plain_label(label, "the unit asked for") for label in labels]
    units, results = {label: posterior.unit(label) for label in chosen}, {}
    own = {} if arguments is None else _split_arguments(posterior, list(units), arguments)
    for label, unit in units.items():
        with naming(label):
            results[label] = compute(unit, **own.get(label, {}))
    return results


def asks_for_units(posterior: Posterior, labels: Sequence[Any] | None) -> bool:
    """Check the posterior of a table or a figure, and say whether that is to be made by `for_units`."""
    check_posterior(posterior)
    return isinstance(posterior, PanelPosterior) or labels is not None


def parameter_labels(posterior: Posterior, name: str) -> list[str]:
    """Name each element of a parameter. A unit's label comes first, as in `level[north]` and `weight[north,0]`."""
    shape = posterior._particles[name].shape[1:]
    if not isinstance(posterior, PanelPosterior) or name not in posterior.per_unit:
        return element_labels(name, shape)
    endings = [element.replace("[", ",") or "]" for element in element_labels("", shape[1:])]
    return [f"{name}[{label}{ending}" for label in posterior.units for ending in endings]


def _split_arguments(posterior: PanelPosterior, labels: list[Label], arguments: Mapping[str, Any]) -> dict[Label, dict]:
    given = {name: for_each_unit(labels, arguments.get(name), name) for name in ("covariates", "times")}
    scenario, places = arguments.get("parameters") or {}, posterior._places
    with isolated():
        values, _, has_rows = posterior._model.hierarchy.read(scenario, len(places), arguments.get("num_samples"))
    rows = slice(None) if has_rows else 0
    return {
        label: {
            **arguments,
            **{name: entries.get(label) for name, entries in given.items()},
            "parameters": {**scenario, **{name: value[rows, places[label]] for name, value in values.items()}},
        }
        for label in labels
    }
