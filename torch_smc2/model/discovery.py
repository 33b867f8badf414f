"""Learn a model's signature by running it: the entries, shapes and dtypes of its state and its observation."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.data import Data
from torch_smc2.distributions import draw
from torch_smc2.errors import DataError, ModelError
from torch_smc2.model.binding import Batch, BoundModel, check_keys
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.examples import BATCH, ExampleInputs
from torch_smc2.model.layout import PLAIN, Layout, Value
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.series import Series
from torch_smc2.model.signature import Draw, Signature
from torch_smc2.model.step import MissingCovariate, Step
from torch_smc2.randomness import Key

_OTHER_BATCH = (2, 3)
_LIKE_OBSERVATIONS = frozenset({"step.previous_y", "step.previous_observed", "step.observed"})
_MAX_GUESSED_WIDTH, _MAX_GUESSED_COVARIATES = 32, 64


class Discovery(NamedTuple):
    signature: Signature
    examples: ExampleInputs


def discover(parameters: Parameters, values: Tensor, data: Data, observed: bool) -> Discovery:
    """Run the model at `values` on the covariates and times of `data`, whose `y` counts only if it is `observed`.

    Raises:
        ModelError: If a method fails, or the methods disagree about the state.
        DataError: If the model fails for want of covariates.
    """
    reads: set[str] = set()
    try:
        return _try_observation_layouts(parameters, values, data, observed, reads)
    except MissingCovariate as error:
        if data.covariate_columns is not None or data.covariate_header.set_aside:
            data.select(data.y_columns or None, [error.name])  # says what became of that column
        raise
    except ModelError as error:
        if "step.covariates" in reads:
            _blame_covariates(parameters, values, data, observed, error)
        raise


def two_rows_or_more(data: Data) -> Data:
    """`data`, with a lone row repeated one unit of time later, so that a transition can be tried."""
    if len(data) > 1:
        return data
    covariates = None if data.covariates is None else data.covariates[[0, 0]]
    return Data(data.y[[0, 0]], covariates, data.y_columns, data.covariate_columns)


def _try_observation_layouts(
    parameters: Parameters, values: Tensor, data: Data, observed: bool, reads: set[str]
) -> Discovery:
    """`step.previous_y` has the observation's layout, which is not known until the model has run. So guess."""
    guesses, tried, errors = list(_guesses(data, observed, parameters.model.dtype)), [], list[ModelError]()
    while guesses:
        tried.append(guess := guesses.pop(0))
        trial = _Trial(parameters, values, data, guess, reads)
        try:
            with Key(2).seeded(parameters.model.device):
                discovery = trial.run(observed)
        except ModelError as error:
            errors.insert(0 if trial.previous_y else len(errors), error)
            if reads.isdisjoint(_LIKE_OBSERVATIONS) and not parameters.model.defines("observation_log_prob"):
                break
            continue
        layout = discovery.signature.observation
        if layout == guess or reads.isdisjoint(_LIKE_OBSERVATIONS):
            return discovery
        if layout not in tried:
            guesses.insert(0, layout)
    raise errors[0] if errors else ModelError("The shape of `observation` changes with that of `step.previous_y`.")


def _guesses(data: Data, observed: bool, dtype: torch.dtype) -> Iterator[Layout | None]:
    """Plain layouts, and `None` for a dict whose keys are not known yet."""
    given = tuple(data.y.shape[1:])
    # A single column may be a scalar or a vector of one.
    yield from (Layout.plain(shape, dtype) for shape in ([(), (1,)] if given in ((), (1,), (0,)) else [given, ()]))
    yield None
    if not observed:
        yield from (Layout.plain((width,), dtype) for width in range(2, _MAX_GUESSED_WIDTH))


class _SampleSites(Messenger):
    """Notes calls of `pyro.sample`."""

    seen = False

    def _pyro_sample(self, msg: Any) -> None:
        self.seen = True


class _Trial:
    """One run of the three methods, under a guess of the observation's layout."""

    def __init__(
        self, parameters: Parameters, values: Tensor, data: Data, guess: Layout | None, reads: set[str]
    ) -> None:
        self.parameters, self.model, self.values, self.guess = parameters, parameters.model, values, guess
        layout, data = guess or Layout.plain((), self.model.dtype), two_rows_or_more(data)
        if not (self.model.defines("observation_log_prob") and data.y[0].numel() == layout.size):
            data = replace(data, y=data.y.new_zeros(len(data), layout.size))
        self.series = Series(data, layout, self.model.module._timing, self.model.device)
        self.signature = Signature(layout, layout, self.series.timing, {})
        self.reads = reads
        self.previous_y: dict[str, None] = {}
        """The keys that were asked of a dict of unknown keys."""

    def run(self, observed: bool) -> Discovery:
        entries, first_draws = self._run_state(None, BATCH)
        other, _ = self._run_state(None, _OTHER_BATCH)
        numbers = {name for name, value in entries.items() if not isinstance(value, Tensor)}
        entries = {name: self._bind().as_tensor(value, name, "initial") for name, value in entries.items()}
        forms = {name: self._form(name, value, other[name]) for name, value in entries.items()}
        self._lay_out(forms)
        # A number, or the one entry of a plain state, is whole only if the transition keeps it so.
        weak = numbers | ({PLAIN} & entries.keys())
        try:
            moved, later_draws = self._run_state(self.signature.state.pack(entries, BATCH), BATCH)
        except ModelError as error:
            if not isinstance(error.__cause__, RuntimeError) or all(forms[name][1].is_floating_point for name in weak):
                raise
            self._lay_out(forms := forms | {name: (forms[name][0], self.model.dtype) for name in weak})
            moved, later_draws = self._run_state(self.signature.state.pack(entries, BATCH), BATCH)
        check_keys(moved, self.signature.state, "transition")
        self._lay_out({name: self._agreed(name, form, moved[name], name in weak) for name, form in forms.items()})

        x = self.signature.state.pack(entries, BATCH).contiguous()
        draws = {"initial": self._located(first_draws), "transition": self._located(later_draws)}
        signature = replace(self.signature, observation=self._observation_layout(x, observed), draws=draws)
        return Discovery(signature, ExampleInputs(self.values, x))

    def _run_state(self, previous: Tensor | None, batch: Batch) -> tuple[dict[str, Any], list[Draw]]:
        draws = []

        def choose(distribution: Distribution, entry: str | None) -> Tensor:
            value = draw(distribution, batch)
            dtype = self.model.dtype if value.is_floating_point() else value.dtype
            draws.append(Draw(family_name(distribution), value.shape[2:], dtype, entry, None))
            return value

        bound = self._bind(batch)
        method, x, step = bound.arguments(previous, self._step(previous is not None)[1], batch)
        with attributing_errors_to(method), _SampleSites() as sites:
            try:
                entries = bound.run_unpacked(
                    method, x, step, batch, choose, expand=self._is_dict(bound, method, x, step, batch)
                )
            except ModelError:
                if not sites.seen:
                    raise
                entries = {}
        if sites.seen and PLAIN not in entries:
            raise ModelError(
                f"`{method}` calls `pyro.sample`. For noise within a step use `step.sample(distribution)`, and for one "
                "value for the whole series declare a PyroSample."
            )
        return entries, draws

    def _is_dict(self, bound: BoundModel, method: str, x: Value | None, step: Step, batch: Batch) -> bool:
        """Only at the whole batch shape does a tensor show which of its dimensions are its event's."""
        return x is None and PLAIN not in bound.run_unpacked(method, x, step, batch, lambda d, _: draw(d, batch))

    def _form(self, name: str, value: Tensor, other: Any) -> tuple[torch.Size, torch.dtype]:
        """An entry's event shape and dtype, from its values at two batch shapes."""
        shapes = value.shape, getattr(other, "shape", value.shape)
        if shapes[0] != shapes[1] and shapes != (BATCH + value.shape[2:], _OTHER_BATCH + value.shape[2:]):
            raise ModelError(
                f"`initial` gives {f'the entry {name!r}' if name else 'states of'} shape {tuple(shapes[0])} for a "
                f"batch of shape {BATCH}, and {tuple(shapes[1])} for {_OTHER_BATCH}. The batch dimensions must come "
                "first: give a scalar an axis before it meets a vector (`self.phi[..., None] * x`)."
            )
        shape = value.shape if shapes[0] == shapes[1] else value.shape[2:]
        if not shape.numel():
            raise ModelError(f"`initial` gives empty states, of shape {tuple(shape)}.")
        return shape, self.model.dtype if value.is_floating_point() else value.dtype

    def _agreed(self, name: str, form: tuple, moved: Any, is_weak: bool) -> tuple[torch.Size, torch.dtype]:
        """The form of an entry, once the transition has had its say."""
        (shape, dtype), value = form, self._bind().as_tensor(moved, name, "transition")
        what, own = f"the entry {name!r}" if name else "states", value.dtype
        if value.dim() and value.shape != shape and (value.shape[2:] != shape or value.dim() < 2):
            given = value.shape[2:] if value.dim() >= 2 else value.shape
            raise ModelError(
                f"`initial` gives {what} of shape {tuple(shape)}, but `transition` of shape {tuple(given)}. They must "
                "agree; a vector needs `.to_event(1)` in both."
            )
        if not isinstance(moved, Tensor) or own is torch.bool:
            return form
        if is_weak:
            return shape, self.model.dtype if value.is_floating_point() else own if name else torch.promote_types(
                dtype, own
            )
        if value.is_floating_point() != dtype.is_floating_point:
            raise ModelError(
                f"`initial` gives {what} the dtype {dtype}, but `transition` {own}. Convert one of them, with "
                "`.float()` or `.long()`."
            )
        return form

    def _lay_out(self, forms: Mapping[str, tuple[torch.Size, torch.dtype]]) -> None:
        if not forms or not all(isinstance(name, str) for name in forms) or (PLAIN in forms and len(forms) > 1):
            raise ModelError(f"`initial` must give a dict with names for keys, but its keys are {list(forms)}.")
        if unknown := [name for name in self.series.timing.accumulators if name not in forms or not name]:
            have = "is not a dict" if PLAIN in forms else f"has the entries {list(forms)}"
            raise ModelError(f"The accumulator {unknown[0]!r} is not an entry of the state, which {have}.")
        dtype = forms[PLAIN][1] if PLAIN in forms else self.model.dtype
        self.signature = replace(self.signature, state=Layout.of(forms, dtype))

    def _located(self, draws: list[Draw]) -> tuple[Draw, ...]:
        entries = self.signature.state.entries
        return tuple(d if d.entry is None else replace(d, columns=tuple(entries[d.entry].columns)) for d in draws)

    def _observation_layout(self, x: Tensor, observed: bool) -> Layout:
        bound, (y, step), dtype = self._bind(), self._step(False), self.model.dtype
        scores_itself = self.model.defines("observation_log_prob")
        with attributing_errors_to("observation"):
            if self.model.defines("observation") and not (scores_itself and observed and self.guess):
                distributions = bound.observations(x, step)
                if wide := [name for name, d in distributions.items() if len(d.batch_shape) > 2]:
                    draw(distributions[wide[0]], BATCH)  # raises, and names the cure
                return Layout.of({name: (d.event_shape, dtype) for name, d in distributions.items()}, dtype)
            if observed and scores_itself and self.guess:
                bound.observation_density(y, x, step)
                return self.guess
            drawn = bound.draw_observation_entries(x, step)
            return Layout.of({name: (value.shape[2:], dtype) for name, value in drawn.items()}, dtype)

    def _bind(self, batch: Batch = BATCH) -> BoundModel:
        return BoundModel(self.model, self.parameters.unflatten(self.values[: batch[0], None]), self.signature)

    def _step(self, later: bool) -> tuple[Tensor, Step]:
        y, step = self.series.at(int(later))
        step._reads = self.reads
        if self.guess is None:
            step._split = lambda packed: _AnyKeys(packed, self.previous_y)
        return y, step


class _AnyKeys(dict):
    """Gives `value` for any key, and notes the keys asked for."""

    def __init__(self, value: Tensor, asked: dict[str, None]) -> None:
        self.value, self.asked = value, asked

    def __missing__(self, key: str) -> Tensor:
        if not isinstance(key, str):
            raise KeyError(key)
        self.asked[key] = None
        return self.value


def family_name(distribution: Distribution) -> str:
    """The name of a distribution's class, without the wrappers that only reshape it."""
    while type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist  # type: ignore[attr-defined]
    return type(distribution).__name__


def _blame_covariates(parameters: Parameters, values: Tensor, data: Data, observed: bool, error: ModelError) -> None:
    """Raise a `DataError` if the model failed for want of covariates, or of another number of them."""
    data.select(data.y_columns, None)  # a column that was set aside is the likeliest cause
    if data.covariates is None:
        raise DataError("The model reads `step.covariates`, but no covariates were given. Pass them.") from error
    if data.covariates.dim() != 2:
        return
    head = data.head(2)
    for width in range(2, _MAX_GUESSED_COVARIATES):
        try:
            wider = replace(head, covariates=head.y.new_ones(len(head), width), covariate_columns=None)
            _try_observation_layouts(parameters, values, wider, observed, set())
        except (ModelError, DataError):
            continue
        names = f" {list(data.covariate_columns)}" if data.covariate_columns else ""
        raise DataError(
            f"The covariates have {data.covariates.shape[1]} columns{names}, with which the model fails; it runs with "
            f"{width}."
        ) from error
