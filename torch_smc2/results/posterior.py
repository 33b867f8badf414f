"""The result of a fit."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_smc2.checkpoint import files, posterior_schema
from torch_smc2.chunks import Chunks
from torch_smc2.data import Data
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.errors import CheckpointError, warn
from torch_smc2.kernels import Kernel
from torch_smc2.model.base import StateSpaceModel, check_model
from torch_smc2.model.environment import isolated
from torch_smc2.model.known_values import digest_known_values
from torch_smc2.model.placement import DeviceLike, check_device
from torch_smc2.model.simulation import as_results, unroll
from torch_smc2.randomness import Key
from torch_smc2.results import saving
from torch_smc2.results.arviz import to_arviz
from torch_smc2.results.filtering import FilteredDraws, filtered_draws
from torch_smc2.results.fit import Fit
from torch_smc2.results.objective import expected_log_joint
from torch_smc2.results.predictions import Predictions, predict
from torch_smc2.results.stage import Stage
from torch_smc2.results.table import as_html, as_text, table_cells
from torch_smc2.settings import central_levels, check_count
from torch_smc2.weights import systematic_ancestors, weighted_mean, weighted_quantile, weighted_variance

_FILTERED_DRAWS = 2000


class Posterior:
    """Weighted particles of the parameters, each with a path of the state. Printed, it is a table.

    It is a snapshot, which later updates do not change. A state or an observation that the model gives as a dict
    comes back as one, with the shapes below for each entry. Each method that draws gives the same draws at every call
    unless it is given another `seed`, and with one seed and one `num_samples`, row i of each belongs to row i of the
    others. `num_samples`, S below, defaults to the number of particles, P. It can be saved, and pickles if its model
    does. `torch_smc2.tables` and `torch_smc2.plots` show it with the data's dates.

    Attributes:
        history: A `Stage` for each resample-and-move.
        kernels: The kernels that were used, which a stage's entries follow.
        num_observations: T.
        filter_cost: The paper's particle filter cost: state particles times time steps, summed over all filters but
            those of the evidence.
        engine: `"fused"` or `"tensor"`.
        filter: The name of the filter that the fit ended with.
    """

    _LIBRARY, _from_saved = posterior_schema.LIBRARY, staticmethod(saving.from_saved)

    def __init__(
        self, fit: Fit, history: Sequence[Stage], kernels: Sequence[Kernel], filter_cost: int, engine: str, filter: str
    ) -> None:
        self._fit, self._model, self._data = fit, fit.model, fit.data
        self.history = list(history)
        self.kernels = list(kernels)
        self.num_observations = len(fit.data)
        self.filter_cost = filter_cost
        self.engine = engine
        self.filter = filter

    @property
    def particles(self) -> dict[str, Tensor]:
        """Each parameter, derived ones too, as `(P, *event)` on the natural scale."""
        return self._each(torch.clone)

    @property
    def weights(self) -> Tensor:
        """`(P,)`, summing to 1."""
        with isolated():
            return self._fit.weights.to(self._model.dtype, copy=True)

    @property
    def mean(self) -> dict[str, Tensor]:
        """The posterior mean of each parameter."""
        return self._each(lambda values: weighted_mean(values, self._fit.weights).to(self._model.dtype))

    @property
    def std(self) -> dict[str, Tensor]:
        """The posterior standard deviation of each parameter."""
        return self._each(lambda values: weighted_variance(values, self._fit.weights).sqrt().to(self._model.dtype))

    def quantile(self, q: float | Sequence[float] | Tensor) -> dict[str, Tensor]:
        """The quantiles of each parameter, `(*q.shape, *event)`."""
        levels = torch.as_tensor(q, dtype=torch.float64, device=self._model.device)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
        return self._each(lambda values: weighted_quantile(values, self._fit.weights, levels))

    @property
    def log_evidence(self) -> float:
        """The best estimate of log p(y). After `update` it is made when first read, at the cost of a few moves."""
        return self._evidence[0]

    @property
    def log_evidence_se(self) -> float:
        """Its standard error. NaN says that the importance sample failed, and the estimate is the running one."""
        return self._evidence[1]

    @property
    def log_predictive(self) -> Tensor:
        """`(T,)` in float64: log p(y[t] | y[:t]). Data annealing only."""
        return self._filtered("log_predictive", lambda steps: steps[:, 0].to(self._model.device, copy=True))

    @property
    def filtered_mean(self) -> Any:
        """`(T, *event)`: the mean of the state at t given y[:t + 1]. Data annealing only."""
        return self._filtered("filtered_mean", lambda steps: self._as_states(steps[:, 1:].chunk(2, -1)[0]))

    @property
    def filtered_std(self) -> Any:
        """`(T, *event)`: its standard deviation. Data annealing only."""
        return self._filtered("filtered_std", lambda steps: self._as_states(steps[:, 1:].chunk(2, -1)[1]))

    def get_samples(self, num_samples: int | None = None, *, seed: int | None = None) -> dict[str, Tensor]:
        """Equally weighted draws of each parameter, `(S, *event)`, in random order."""
        rows = self._rows(num_samples, seed)
        return self._each(lambda values: values[rows])

    def sample_states(self, num_samples: int | None = None, *, seed: int | None = None) -> Any:
        """Draw paths of the state given all the data, `(S, T, *event)`."""
        with isolated():
            return self._model.spec.state.unpack(self._paths(self._rows(num_samples, seed), seed))

    def sample_observations(self, num_samples: int | None = None, *, seed: int | None = None) -> Any:
        """Draw data anew from those paths, `(S, T, *event)`, for predictive checks.

        An `observation` that reads `step.previous_y` gets the value just drawn.
        """
        rows, model = self._rows(num_samples, seed), self._model
        if model.spec.state_reads_observations:
            warn(
                "`transition` reads `step.previous_y`, but these paths followed the real data, so the new observations "
                "lose that dependence. For a predictive check use `model.simulate(length, posterior.get_samples())`."
            )
        with isolated(), self._key(seed).child(1).seeded(model.device):
            bound, path = model.bind(self._fit.values[rows]), self._paths(rows, seed)
            return as_results(model.spec, *unroll(bound, model.series(self._data), len(rows), path=path))["y"]

    def forecast(
        self,
        steps: int,
        *,
        covariates: Any = None,
        times: Any = None,
        parameters: Mapping[str, Any] | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Draw the next states `"x"` and observations `"y"`, `(S, steps, *event)`.

        Args:
            steps: How far ahead.
            covariates: One row for each of those steps, if the model reads covariates.
            times: Their times, if the model reads time and the rows of the data are not evenly spaced.
            parameters: A scenario. From the first step ahead these parameters take the given values, `(*event)` or
                `(S, *event)`. The others and the present state stay as they were fitted.

        Raises:
            DataError: If covariates or times are missing, or contradict the fit's.
            ValueError: If a parameter of the scenario is not one that was inferred, or has another shape.
        """
        model, start = self._model, len(self._data)
        with isolated():
            whole = self._data.extended(self._future(steps, covariates, times))
            for message in whole.concerns(start, model.spec.reads_time).values():
                warn(message)
            rows, values = self._scenario({} if parameters is None else parameters, num_samples, seed)
            with self._key(seed).child(2).seeded(model.device):
                last = self._paths(rows, seed, last_only=True)[:, -1] if start else None
                return as_results(model.spec, *unroll(model.bind(values), model.series(whole), len(rows), start, last))

    def expected_log_joint(self, num_samples: int | None = None, *, seed: int | None = None) -> Tensor:
        """The posterior mean of log p(parameters, path, y), as a function of the model's live `nn.Parameter`s.

        This is the objective of expectation-maximisation. At the values that were fitted, its gradient estimates that
        of log p(y), so maximising it trains the weights. Without `num_samples` it uses all particles.
        """
        fit, with_gradient = self._fit, torch.is_grad_enabled()
        with isolated():
            rows = fit.weights.nonzero()[:, 0] if num_samples is None else self._rows(num_samples, seed)
            weights = fit.weights[rows] if num_samples is None else fit.weights.new_full(rows.shape, 1 / len(rows))
            particles = fit.values[rows], self._paths(rows, seed), weights
            with torch.set_grad_enabled(with_gradient):
                return expected_log_joint(fit.live_model, fit.model, fit.data, *particles)

    def to_arviz(self, states: bool = False) -> Any:
        """Convert to the installed ArviZ's data object, with `posterior` and `observed_data` groups.

        ArviZ's ESS and R-hat assume Markov chains, and mean nothing for particles.

        Args:
            states: Whether to add `sample_states()` to `posterior`, and `sample_observations()` as the group
                `posterior_predictive`. Variables have the names of the Pyro model's sites: "x", or "x.level".
        """
        return to_arviz(self, states)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything but the model's code to a file, atomically. Every later release will read it.

        Raises:
            CheckpointError: If the file cannot be written, or another job is writing it.
        """
        path = Path(path).expanduser()
        with isolated():
            saved = self._saved()
        with files.locked(path):
            files.write(saved, path)

    @classmethod
    def load(cls, path: str | os.PathLike, model: StateSpaceModel, *, device: DeviceLike = None) -> "Posterior":
        """Read what `save` wrote, without running any code from the file.

        On the machine, device and release that saved it, the result gives the same draws as the original.

        Args:
            path: The file.
            model: The model that was fitted, with the priors and known values that it had then.
            device: By default an accelerator if the model is on one, else torch's default.

        Raises:
            CheckpointError: If the file is missing or damaged, or belongs to another model.
        """
        check_model(model)
        with isolated():
            saved, device = saving.read(Path(path).expanduser()), check_device(device)
            try:
                return _restore(saved, model, model, device)
            except CheckpointError as error:
                raise CheckpointError(f"{path} cannot be loaded. {error}") from error

    def __deepcopy__(self, memo: dict) -> "Posterior":
        return self

    def __copy__(self) -> "Posterior":
        return self

    def __reduce__(self) -> tuple:
        live, identity = self._fit.live_model, self._fit.identity
        fitted = live if digest_known_values(live) == identity.digests else identity.original
        with isolated():
            return _unpickle, (self._saved(), fitted, live, self._model.device)

    def __repr__(self) -> str:
        return self._describe(0.9)

    def _repr_html_(self) -> str:
        return self._describe(0.9, as_html)

    def _saved(self) -> Mapping[str, Any]:
        return saving.to_saved(self)

    def _describe(self, prob: float, render: Callable[[list[list[str]], list[str]], str] = as_text) -> str:
        levels = {f"{100 * level:.4g}%": self.quantile(level) for level in central_levels(prob)}
        error = "(running estimate)" if math.isnan(self.log_evidence_se) else f"+/- {self.log_evidence_se:.2f}"
        notes = [
            f"log evidence {self.log_evidence:.2f} {error}",
            f"{self.num_observations} observations, {len(self._fit.weights)} particles, {len(self.history)} stages, "
            f"{self.filter} filter, {self.engine} engine",
        ]
        if (state := self._model.spec.state).named:
            notes.append(f"states: {', '.join(state.entries)}")
        return render(table_cells({"mean": self.mean, "std": self.std, **levels}), notes)

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        with isolated():
            return self._fit.evidence()

    @cached_property
    def _particles(self) -> dict[str, Tensor]:
        return self._model.parameters.report(self._fit.values)

    def _each(self, function: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        with isolated():
            return {name: function(values) for name, values in self._particles.items()}

    def _key(self, seed: int | None) -> Key:
        key = self._common_key(seed)
        return key.child(-self._fit.stream) if self._fit.stream else key

    def _common_key(self, seed: int | None) -> Key:
        return self._fit.key if seed is None else Key.from_seed(seed)

    def _rows(self, num_samples: int | None, seed: int | None) -> Tensor:
        weights = self._fit.weights
        count = len(weights) if num_samples is None else check_count("num_samples", num_samples)
        with isolated():
            uniforms = self._common_key(seed).child(0).uniform(count + 1, device=weights.device)
            return systematic_ancestors(weights, count, uniforms[0])[uniforms[1:].argsort()]

    def _paths(self, rows: Tensor, seed: int | None, last_only: bool = False) -> Tensor:
        """Get or draw a packed path for each of the particles `rows`. With `last_only`, early steps may be left out."""
        source, state = self._fit.paths, self._model.spec.state
        if isinstance(source, Chunks):
            return (source.recent if last_only else source.whole())[rows]
        if not len(self._data):
            return torch.empty(len(rows), 0, *state.shape, dtype=state.dtype, device=self._model.device)
        path = source.run(
            self._fit.values[rows], FilterPlan(1, len(self._data), path="traced"), self._key(seed).child(3)
        ).path
        assert path is not None
        return path

    def _future(self, steps: int, covariates: Any, times: Any) -> Data:
        spec = self._model.spec
        reads = {"reads_time": spec.reads_time, "reads_covariates": spec.reads_covariates}
        return self._data.future(check_count("steps", steps), covariates, times, **reads)

    def _scenario(self, given: Mapping[str, Any], num_samples: int | None, seed: int | None) -> tuple[Tensor, Tensor]:
        """Choose particles, and put the `given` values in place of theirs."""
        with isolated():
            parameters = self._model.parameters
            count = None if num_samples is None else check_count("num_samples", num_samples)
            changed, count_given = parameters.read_values(given, count)
            if derived := given.keys() - changed.keys():
                raise ValueError(
                    f"`{min(derived)}` is derived, so a scenario cannot set it. Set those that it follows from, "
                    f"among {list(parameters.sites)}."
                )
            if undefined := [name for name, value in changed.items() if value.isnan().any()]:
                raise ValueError(
                    f"The scenario gives `{undefined[0]}` the value NaN. Leave it out to keep it as fitted."
                )
            rows = self._rows(count_given if count_given > 1 else count, seed)
            values = {**parameters.unflatten(self._fit.values[rows]), **changed}
            return rows, parameters.flatten(values, (len(rows),))

    def _filtered_draws(self, num_samples: int | None, seed: int | None) -> Iterator[FilteredDraws]:
        """Draw the parameters and the state as known at each row that data annealing took in."""
        fit, count = self._fit, _FILTERED_DRAWS if num_samples is None else check_count("num_samples", num_samples)
        past = {length: values for length, values in fit.past_values().items() if length < len(fit.data)}
        if not past:
            raise ValueError(
                'What was known at each row is kept only by schedule="data": tempering takes in all the observations '
                "at once, and checkpoints of format 1 did not keep it. Fit again with that schedule."
            )
        past[len(fit.data)] = fit.values[self._rows(min(count, len(fit.weights)), seed)]
        filter = fit.engine().filter(fit.reweighting_filter)
        # Another filter may need a hundred times the particles.
        own = [index for index, kernel in enumerate(self.kernels) if getattr(kernel, "filter", None) == filter.name]
        sizes = {
            stage.num_observations: stage.num_state_particles[own[0]] if own else max(stage.num_state_particles)
            for stage in self.history
        }
        return filtered_draws(filter, past, sizes, count, self._key(seed).child(4))

    def _filtered_states(self, num_samples: int | None, seed: int | None, with_values: bool) -> tuple[Any, Any]:
        """Draw the state at each t given y[:t + 1], `(S, T, *event)`, and on request the flat values behind each draw.

        The draws of two rows do not form a path.
        """
        with isolated():
            draws = self._filtered_draws(num_samples, seed)
            states, values = zip(*((x, own if with_values else None) for _, own, x in draws if x is not None))
            return self._model.spec.state.unpack(torch.stack(states, 1)), torch.stack(
                values, 1
            ) if with_values else None

    def _predictions(self, levels: Sequence[float], num_samples: int | None, seed: int | None) -> Predictions:
        model = self._model
        with isolated():
            at = torch.tensor(levels, dtype=torch.float64, device=model.device)
            draws = self._filtered_draws(num_samples, seed)
            return predict(model, model.series(self._data), draws, at, self._key(seed).child(5))

    def _filtered(self, name: str, select: Callable[[Tensor], Any]) -> Any:
        if self._fit.filtered is None:
            raise ValueError(f'{name} needs schedule="data": tempering takes in all the observations at once.')
        with isolated():
            return select(self._fit.filtered.whole()[0])

    def _as_states(self, flat: Tensor) -> Any:
        model = self._model
        return model.spec.state.split(
            flat.reshape(len(flat), *model.spec.state.shape).to(model.device, model.dtype, copy=True)
        )


def check_posterior(posterior: object) -> None:
    """Raise a `ValueError` unless this is a `Posterior`."""
    if not isinstance(posterior, Posterior):
        raise ValueError(f"Pass a Posterior, which `run` and `update` return, not a {type(posterior).__name__}.")


def _unpickle(saved: Any, fitted: nn.Module, live: nn.Module, device: torch.device) -> Posterior:
    with isolated():
        return _restore(saved, fitted, live, device)


def _restore(saved: Any, fitted: nn.Module, live: nn.Module, device: torch.device | None) -> Posterior:
    """Make a posterior of the class that saved it."""
    kinds: list[type[Posterior]] = [Posterior, *Posterior.__subclasses__()]
    kind = next(kind for kind in kinds if saved["library"] == kind._LIBRARY)
    fit, about = kind._from_saved(saved, fitted, device)
    return kind(replace(fit, live_model=live), **about)
