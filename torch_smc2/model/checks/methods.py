"""The quick check before a fit: run each of a model's methods on a few particles, and name what is wrong."""

import logging
from collections import defaultdict
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2._compat import write_count
from torch_smc2.distributions import (
    draw,
    invalid_arguments,
    is_deterministic,
    is_gaussian,
    is_library_density,
    loc_scale,
)
from torch_smc2.errors import ModelError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.checks.branching import branches_on
from torch_smc2.model.checks.independence import (
    Inputs,
    Method,
    check_independent,
    check_own_noise,
    is_random,
    on_fixed_noise,
)
from torch_smc2.model.examples import BATCH, ExampleInputs
from torch_smc2.model.known_values import digest_known_values, first_change
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.series import Series
from torch_smc2.model.signature import Signature
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

_MAX_INVALID_SHARE = 0.25
_MAX_IMPOSSIBLE_SHARE = 0.1
_MAX_SCANNED_STEPS = 2000
_LATER_STEPS = 8

NAN_OBSERVATION = (
    "`observation` has a NaN density for every particle. Look for a zero or negative scale, or a log or a root of a "
    "negative number."
)


class MethodCheck:
    """Runs the methods on `series`, which has at least two rows, raises for what is wrong, and notes the rest.

    Attributes:
        reads: By method, as in `ModelSpec`.
        distributions: By method, examples of what it returns.
        why_no_density: For `initial` and `transition`, why their draws have no density, or `None`.
        hand_written: Those of the two whose density is not the library's own for what they draw.
        batches_time: Whether one call can take many rows. Python control flow on the step prevents it.
        has_loc_scale: Whether the transition draws from such a family.
        warnings: What the user should be told.
    """

    def __init__(self, parameters: Parameters, signature: Signature, examples: ExampleInputs, series: Series) -> None:
        self.parameters, self.model, self.signature, self.series = parameters, parameters.model, signature, series
        self.examples = examples
        self.reads: dict[str, set[str]] = defaultdict(set)
        self.distributions: dict[str, dict[str, Distribution]] = defaultdict(dict)
        self.why_no_density: dict[str, str | None] = {}
        self.hand_written: list[str] = []
        self.batches_time, self.has_loc_scale, self.has_noiseless_observation = True, False, False
        self.warnings: list[str] = []
        self._method = ""

    def check_samplers(self) -> None:
        """Check the prior, and all that a bootstrap filter needs."""
        with Key(3).seeded(self.model.device):
            self._check_prior()
            for name in ("initial", "transition"):
                self._check_sampler(name)
            self._check_observation()

    def check_densities(self, signature: Signature, why_not_stored: dict[str, str | None]) -> None:
        """Check the densities of the state and the proposals, now that `signature` says where draws are stored."""
        self.signature = signature
        with Key(4).seeded(self.model.device):
            for name in ("initial", "transition"):
                self.why_no_density[name] = (
                    self.why_no_density[name] or why_not_stored[name] or self._check_density(name)
                )
                self._check_proposal(name)
            if not self.batches_time:
                self._check_later_steps()

    def _check_prior(self) -> None:
        def density(inputs: Inputs) -> Tensor:
            values, log_prior = self.parameters.constrain(self.parameters.unconstrain(inputs.values[:, 0]))
            return torch.cat([values, log_prior[:, None]], -1)[:, None]

        def derived(inputs: Inputs, name: str) -> Tensor:
            value = self.parameters.derive(name, inputs.values[:, 0])
            if value.shape[:1] != inputs.values.shape[:1]:
                raise ModelError(
                    f"The derived parameter `{name}` loses the batch dimensions. Index from the right (`[..., 0]`), "
                    "reduce only over event dimensions (`.sum(-1)`), and stack along the last."
                )
            return value[:, None]

        check_independent("the prior", density, self._inputs("", 0))
        for name in self.model.names:
            if name not in self.parameters.sites:
                check_independent(name, partial(derived, name=name), self._inputs("", 0))

    def _sample(self, name: str, inputs: Inputs) -> Tensor:
        return self._bind(inputs).draw_state(_previous(name, inputs), inputs.step, _batch(inputs))

    def _density(self, name: str, inputs: Inputs) -> Tensor:
        return self._bind(inputs).state_density(inputs.x, _previous(name, inputs), inputs.step)

    def _observation_density(self, inputs: Inputs) -> Tensor:
        return self._bind(inputs).observation_density(inputs.y, inputs.x, inputs.step)

    def _check_sampler(self, name: str) -> None:
        sample, inputs, drawn = partial(self._sample, name), self._inputs(name, int(name != "initial")), []

        def choose(distribution: Distribution, entry: str | None) -> Tensor:
            drawn.append(distribution)
            if entry is not None:
                self.distributions[name][entry] = distribution
            return draw(distribution, BATCH)

        with attributing_errors_to(name):
            x = self._bind(inputs).run(_previous(name, inputs), inputs.step, BATCH, choose)
        entries = {id(distribution): entry for entry, distribution in self.distributions[name].items()}
        for distribution in drawn:
            self._check_arguments(name, distribution, entries.get(id(distribution)))
        self._check_pure(name, sample, inputs)
        if x.isnan().reshape(*BATCH, -1).any(-1).all():
            state = self.signature.state
            parts = state.split(x)
            broken = [entry for entry, part in parts.items() if part.isnan().any()] if isinstance(parts, dict) else []
            raise ModelError(
                f"`{name}` gives NaN for every particle{f', in {broken}' if broken else ''}. Look for a log or a root "
                "of a negative number."
            )
        check_independent(name, sample, inputs)
        check_own_noise(name, sample, inputs)
        if name == "transition":
            self.has_loc_scale = any(loc_scale(distribution) is not None for distribution in drawn)
            self._check_over_time(name, sample, inputs, first=1)

        self.why_no_density[name] = None
        if self._overrides_sampler_alone(name):
            self.why_no_density[name] = f"the model overrides sample_{name} but not {name}_log_prob"
        elif any(map(is_deterministic, drawn)):
            self.why_no_density[name] = f"`{name}` has a deterministic part"
        elif self.model.defines(f"{name}_log_prob") or not all(map(is_library_density, drawn)):
            self.hand_written.append(name)

    def _check_density(self, name: str) -> str | None:
        """Check the density of `initial` or `transition`, and say why there is none if that shows."""
        density, inputs = partial(self._density, name), self._inputs(name, int(name != "initial"))
        with attributing_errors_to(name):
            inputs = inputs._replace(x=self._sample(name, inputs))
            if is_random(density, inputs):
                check_own_noise(name, density, inputs)
                return f"`{name}` draws random numbers of its own"
        check_independent(name, density, inputs)
        self._check_support(name, density(inputs), inputs.x)
        if name == "initial":
            return None
        check_independent(name, density, inputs._replace(x=inputs.x[:, :1]))  # as in backward sampling
        self._check_over_time(name, density, inputs, first=1)
        return self._deterministic_step() if self.distributions[name] and self.batches_time else None

    def _check_observation(self) -> None:
        density, inputs = self._observation_density, self._first_observed()
        if not self.model.defines("observation_log_prob"):
            with attributing_errors_to("observation"):
                self.distributions["observation"] = self._bind(inputs).observations(inputs.x, inputs.step)
            for entry, distribution in self.distributions["observation"].items():
                self._check_arguments("observation", distribution, entry)
        self._check_pure("observation", density, inputs)
        with attributing_errors_to("observation"):
            if is_random(density, inputs):
                raise ModelError("`observation` draws random numbers of its own. Make that noise part of the state.")
            if self.series.present.any() and density(inputs).isnan().all():
                # The Kalman filter needs no noise there. `prepare` refuses the model if it does not allow one.
                returned = self.distributions["observation"].values()
                if not any(is_gaussian(distribution) and is_deterministic(distribution) for distribution in returned):
                    raise ModelError(NAN_OBSERVATION)
                self.has_noiseless_observation = True
        check_independent("observation", density, inputs)
        self._check_over_time("observation", density, inputs, first=0)
        if self.model.defines("sample_observation"):
            with attributing_errors_to("observation"):
                y = self._bind(inputs).draw_observation(inputs.x, inputs.step)
                if not self._overrides_sampler_alone("observation"):
                    self._check_support("observation", density(inputs._replace(y=y)), y)

    def _check_proposal(self, method: str) -> None:
        name = "initial_proposal" if method == "initial" else "proposal"
        if not self.model.defines(name):
            return

        def sample(inputs: Inputs) -> Tensor:
            return self._bind(inputs).draw_proposal(_previous(method, inputs), inputs.y, inputs.step, _batch(inputs))

        def correction(inputs: Inputs) -> Tensor:
            return self._bind(inputs).proposal_correction(inputs.x, _previous(method, inputs), inputs.y, inputs.step)

        inputs, entries = self._inputs(name, int(method != "initial")), self.signature.state.entries
        if self.why_no_density[method] and not (self.signature.state.named and self.distributions[method]):
            raise ModelError(f"`{name}` needs a density of the state, but {self.why_no_density[method]}.")
        with attributing_errors_to(name):
            proposals = self._bind(inputs).proposals(_previous(method, inputs), inputs.y, inputs.step, BATCH)
        for entry, proposal in proposals.items():
            if entry not in (self.distributions[method] or entries):
                raise ModelError(
                    f"`{name}` gives {f'the entry {entry!r}' if entry else 'one distribution'}, but may give only a "
                    f"dict of those that `{method}` returns as distributions: {list(self.distributions[method])}."
                )
            self._check_arguments(name, proposal, entry)
            if is_deterministic(proposal):
                raise ModelError(f"`{name}` has a deterministic part, so it cannot reach every state. Give it noise.")
            if proposal.event_shape != entries[entry].shape and len(proposal.batch_shape) <= 2:
                shapes = tuple(proposal.event_shape), tuple(entries[entry].shape)
                raise ModelError(
                    f"`{name}` gives {repr(entry) if entry else 'states'} of shape {shapes[0]}, not {shapes[1]}."
                )
        self._check_pure(name, sample, inputs)
        check_independent(name, sample, inputs)
        with attributing_errors_to(name):
            inputs = inputs._replace(x=sample(inputs))
            if is_random(correction, inputs):
                raise ModelError(
                    f"`{name}` replaces an entry whose distribution depends on a `step.sample` that the state does not "
                    "hold, so its weight is not known. Return that draw as an entry of the state."
                )
        check_independent(name, correction, inputs)

    def _check_pure(self, name: str, method: Method, inputs: Inputs) -> None:
        """A method is called many times and in any order, so it may neither remember nor change what it is shown."""

        def twice() -> bool:
            results = []
            for _ in range(2):
                with Key(7).seeded(self.model.device), attributing_errors_to(name):
                    results.append(method(inputs).double())
            return torch.allclose(results[0], results[1], equal_nan=True)

        shown = [inputs.values, *self.series.tensors()]
        writes = list(map(write_count, shown))
        repeats = twice()
        if writes != list(map(write_count, shown)):
            raise ModelError(f"`{name}` changes a parameter or the data in place. Write `a = a + b`, not `a += b`.")
        if repeats:
            return
        before = digest_known_values(self.model.module)
        twice()
        if (changed := first_change(before, digest_known_values(self.model.module))) is not None:
            raise ModelError(
                f"`{name}` changes `{changed}`, and gives other results each time. A model cannot remember anything "
                "between calls: carry that in the state, or read `step.t`."
            )
        logger.warning("`%s` draws from another generator than torch's, so `seed` cannot repeat this fit.", name)

    def _check_arguments(self, name: str, distribution: Distribution, entry: str | None) -> None:
        family = f"the {type(distribution).__name__} of {entry!r}" if entry else type(distribution).__name__
        for argument, invalid in invalid_arguments(distribution).items():
            share = float(invalid.double().mean())
            fault = f"`{name}` gives {family} an invalid `{argument}` for {share:.0%} of particles"
            cure = "Keep it in range, with `exp` or `sigmoid` for example, or narrow the prior."
            if share > _MAX_INVALID_SHARE:
                raise ModelError(f"{fault}. {cure}")
            if share > 0:
                self.warnings.append(f"{fault}, which then count as impossible. {cure}")

    def _check_over_time(self, name: str, method: Method, inputs: Inputs, first: int) -> None:
        """Run several rows in one call, as for a whole path."""
        rows = first + torch.arange(BATCH[1], device=self.model.device) % (len(self.series) - first)
        y, step = self.series.over(rows)
        step._reads = self.reads[name]
        path = inputs._replace(y=y, step=step)
        try:
            together = on_fixed_noise(method, path)
            # A branch such as `if (step.t > 50).any()` gives no error, and may not be taken at these few rows.
            branches = branches_on(step, lambda watched: method(path._replace(step=watched)))
        except Exception:
            branches = True
        if branches:
            self.batches_time = False
            return
        check_independent(name, method, path)
        with attributing_errors_to(name):
            apart = on_fixed_noise(method, path._replace(y=y[:, -1:], step=step._map(lambda tensor: tensor[:, -1:])))
        if together is not None and apart is not None:
            same = torch.allclose(together[:, -1].double(), apart[:, -1].double(), 1e-2, 1e-2, equal_nan=True)
            self.batches_time &= same

    def _check_later_steps(self) -> None:
        """A model that branches on the step runs other code at other times."""
        last = len(self.series) - 1
        transition = self._sample if self.why_no_density["transition"] else self._density
        for t in sorted({*range(2, min(last, _LATER_STEPS)), *(last * (1 + part) // 4 for part in range(4))} - {0}):
            inputs = self._inputs("transition", t)
            with attributing_errors_to("transition"):
                inputs = inputs._replace(x=self._sample("transition", inputs))
            check_independent("transition", partial(transition, "transition"), inputs)
            if self.series.present[t]:
                check_independent(
                    "observation", self._observation_density, self._inputs("observation", t)._replace(x=inputs.x)
                )

    def _first_observed(self) -> Inputs:
        """A series may open with a gap because the initial state, such as no cases yet, cannot be observed."""
        t, x = int(self.series.present.argmax()), self.examples.x
        inputs = self._inputs("transition", t)
        with attributing_errors_to("transition"):
            x = self._bind(inputs).advance(x, inputs.step, BATCH, min(int(self.series.num_substeps[t]), _LATER_STEPS))
        return self._inputs("observation", t)._replace(x=x)

    def _deterministic_step(self) -> str | None:
        """A scale may be zero at some rows only, as where a covariate that holds the time gap is."""
        y, step = self.series.over(slice(1, _MAX_SCANNED_STEPS))
        previous = self.examples.x[:, :1].expand(-1, y.shape[1], *self.signature.state.shape)
        inputs = Inputs(self.examples.values[:, None], previous, previous, y, step)
        with attributing_errors_to("transition"):
            x = self._sample("transition", inputs)
            undefined = ~(self._density("transition", inputs._replace(x=x)) < torch.inf) & _finite(x)
        if (always := undefined.all(0)).any():
            return f"`transition` has a deterministic part at step {1 + int(always.byte().argmax())}"
        return None

    def _check_support(self, name: str, log_density: Tensor, draws: Tensor) -> None:
        custom = self.model.defines(f"sample_{name}") or self.model.defines(f"{name}_log_prob")
        impossible = ~(log_density > -torch.inf) & _finite(draws)
        if custom and (share := float(impossible.double().mean())) > _MAX_IMPOSSIBLE_SHARE:
            raise ModelError(
                f"{name}_log_prob is -inf or NaN at {share:.0%} of the values that sample_{name} draws. The two must "
                "describe the same distribution."
            )

    def _overrides_sampler_alone(self, name: str) -> bool:
        """A density that a base class wrote does not describe a sampler that a subclass replaced."""
        sampler, density = self.model.definer(f"sample_{name}"), self.model.definer(f"{name}_log_prob")
        return sampler is not None and (density is None or density > sampler)

    def _inputs(self, method: str, t: int) -> Inputs:
        """The examples at row `t`. What is read from here on counts as read by `method`."""
        y, step = self.series.at(t)
        self._method, step._reads = method, self.reads[method]
        return Inputs(self.examples.values[:, None], self.examples.x, self.examples.x, y, step)

    def _bind(self, inputs: Inputs) -> BoundModel:
        return BoundModel(
            self.model, self.parameters.unflatten(inputs.values), self.signature, self.reads[self._method]
        )


def _previous(method: str, inputs: Inputs) -> Tensor | None:
    return None if method == "initial" else inputs.previous


def _batch(inputs: Inputs) -> tuple[int, ...]:
    return tuple(inputs.previous.shape[:2])


def _finite(draws: Tensor) -> Tensor:
    return draws.isfinite().reshape(*draws.shape[:2], -1).all(-1)
