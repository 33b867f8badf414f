"""The result of a fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_smc2.chunks import Chunks
from torch_smc2.data import Data
from torch_smc2.engines.protocol import Filter, FilterPlan
from torch_smc2.errors import warn
from torch_smc2.kernels import Kernel
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.simulation import as_results, unroll
from torch_smc2.randomness import Key
from torch_smc2.results.objective import expected_log_joint
from torch_smc2.results.stage import Stage
from torch_smc2.results.table import format_table
from torch_smc2.settings import check_between, check_count
from torch_smc2.weights import systematic_ancestors, weighted_mean, weighted_quantile, weighted_variance


@dataclass(frozen=True)
class Fit:
    """What a sampler hands to a `Posterior`: the particles of all ranks, and how they came about.

    Attributes:
        paths: One for each particle, or the exact filter that draws them on demand.
    """

    live_model: nn.Module
    model: PreparedModel
    data: Data
    values: Tensor
    paths: Chunks | Filter
    weights: Tensor
    filtered: Chunks | None
    evidence: Callable[[], tuple[float, float]]
    key: Key


class Posterior:
    """Weighted particles of the parameters, each with a path of the state. Printed, it is a table.

    It is a snapshot, which later updates do not change. A state or an observation that the model gives as a dict
    comes back as one, with the shapes below for each entry. Each method that draws gives the same draws at every call
    unless it is given another `seed`, and with one seed and one `num_samples`, row i of each belongs to row i of the
    others. `num_samples`, S below, defaults to the number of particles, P.

    Attributes:
        history: A `Stage` for each resample-and-move.
        kernels: The kernels that were used, which a stage's entries follow.
        num_observations: T.
        filter_cost: The paper's particle filter cost: state particles times time steps, summed over all filters but
            those of the evidence.
        engine: `"fused"` or `"tensor"`.
        filter: The name of the filter that the fit ended with.
    """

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
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Draw the next states `"x"` and observations `"y"`, `(S, steps, *event)`.

        Args:
            steps: How far ahead.
            covariates: One row for each of those steps, if the model reads covariates.
            times: Their times, if the model reads time and the rows of the data are not evenly spaced.

        Raises:
            DataError: If covariates or times are missing, or contradict the fit's.
        """
        steps, rows, model, start = (
            check_count("steps", steps),
            self._rows(num_samples, seed),
            self._model,
            len(self._data),
        )
        with isolated(), self._key(seed).child(2).seeded(model.device):
            reads = {"reads_time": model.spec.reads_time, "reads_covariates": model.spec.reads_covariates}
            whole = self._data.extended(self._data.future(steps, covariates, times, **reads))
            for message in whole.concerns(start, model.spec.reads_time).values():
                warn(message)
            last = self._paths(rows, seed, last_only=True)[:, -1] if start else None
            x, y = unroll(model.bind(self._fit.values[rows]), model.series(whole), len(rows), start, last)
            return as_results(model.spec, x, y)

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

    def to_arviz(self) -> Any:
        """The installed ArviZ's data object, with `posterior` and `observed_data` groups.

        ArviZ's ESS and R-hat assume Markov chains, and mean nothing for particles.
        """
        from torch_smc2.results.arviz import to_arviz

        return to_arviz(self)

    def __deepcopy__(self, memo: dict) -> "Posterior":
        return self

    def __copy__(self) -> "Posterior":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Posterior holds a model and compiled code, so it cannot be pickled. Save `get_samples()` or "
            "`to_arviz()`, or the sampler's `state_dict()`, from which `load_state_dict` restores it."
        )

    def __repr__(self) -> str:
        return self._describe(0.9)

    def _describe(self, prob: float) -> str:
        tail = (1 - check_between("prob", prob, 0, 1)) / 2
        levels = {f"{100 * level:.4g}%": self.quantile(level) for level in (tail, 0.5, 1 - tail)}
        error = "(running estimate)" if math.isnan(self.log_evidence_se) else f"+/- {self.log_evidence_se:.2f}"
        return (
            f"{format_table({'mean': self.mean, 'std': self.std, **levels})}\n\n"
            f"log evidence {self.log_evidence:.2f} {error}\n"
            f"{self.num_observations} observations, {len(self._fit.weights)} particles, {len(self.history)} stages, "
            f"{self.filter} filter, {self.engine} engine"
        )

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
        return self._fit.key if seed is None else Key.from_seed(seed)

    def _rows(self, num_samples: int | None, seed: int | None) -> Tensor:
        weights = self._fit.weights
        count = len(weights) if num_samples is None else check_count("num_samples", num_samples)
        with isolated():
            uniforms = self._key(seed).child(0).uniform(count + 1, device=weights.device)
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
