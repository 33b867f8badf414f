"""The quick check before a fit: run each of a model's methods on a few particles, and name what is wrong."""

import logging
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2._compat import write_count
from torch_smc2.distributions import can_marginalise, invalid_arguments, is_deterministic, loc_scale
from torch_smc2.errors import ModelError, warn
from torch_smc2.model.binding import BoundModel, Shapes
from torch_smc2.model.checks.branching import branches_on
from torch_smc2.model.checks.independence import Inputs, Method, check_independent, check_own_noise, is_random
from torch_smc2.model.examples import BATCH, ExampleInputs, attributing_errors_to
from torch_smc2.model.known_values import digest_known_values, first_change
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.step import Series
from torch_smc2.randomness import Key

logger = logging.getLogger("torch_smc2")

_MAX_INVALID_SHARE = 0.25
_MAX_IMPOSSIBLE_SHARE = 0.1
_MAX_SCANNED_STEPS = 2000
_LATER_STEPS = 8


@dataclass(frozen=True)
class Findings:
    """What the check learnt about a model."""

    why_no_initial_density: str | None
    why_no_transition_density: str | None
    batches_time: bool
    """Whether one call can score many time steps. Python control flow on `step.t` prevents it."""
    state_parameters: frozenset[str]
    """The parameters that `initial` or `transition` reads."""
    step_reads: frozenset[str]
    observation: Distribution | None
    """An example of the distribution that scores the data, unless the model scores them itself."""
    why_no_partial_gaps: str | None
    """Why an observation cannot lack some of its components."""
    has_location_and_scale: bool
    """Whether the transition is of such a family."""

    @property
    def why_no_density(self) -> str | None:
        """Why the state has no density, which particle Gibbs needs; `None` if it has one."""
        return self.why_no_transition_density or self.why_no_initial_density


class Check:
    """Runs the check. `series` has at least two steps."""

    def __init__(self, parameters: Parameters, shapes: Shapes, examples: ExampleInputs, series: Series) -> None:
        self.parameters, self.model, self.shapes, self.series = parameters, parameters.model, shapes, series
        self.examples = examples
        self.step_reads: set[str] = set()
        self.parameter_reads: set[str] = set()
        self.batches_time = True
        self.has_location_and_scale = False

    def run(self) -> Findings:
        with Key(3).seeded(self.model.device):
            self._check_prior()
            reasons = [self._check_state(initial) for initial in (True, False)]
            state_parameters = frozenset(self.parameter_reads)
            observation = self._check_observation()
            for initial, reason in zip((True, False), reasons):
                self._check_proposal(initial, reason)
            if not self.batches_time:
                self._check_later_steps(reasons[1] is None)
            why_no_partial_gaps = self._why_no_partial_gaps(observation)
        return Findings(
            reasons[0],
            reasons[1],
            self.batches_time,
            state_parameters,
            frozenset(self.step_reads),
            observation,
            why_no_partial_gaps,
            self.has_location_and_scale,
        )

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

        check_independent("the prior", density, self._inputs(0))
        for name in self.model.names:
            if name not in self.parameters.sites:
                check_independent(name, partial(derived, name=name), self._inputs(0))

    def _check_state(self, initial: bool) -> str | None:
        """Check `initial` or `transition`, and say why it has no density if it has none."""
        name = "initial" if initial else "transition"

        def sample(inputs: Inputs) -> Tensor:
            return self._bind(inputs).draw_state(None if initial else inputs.previous, inputs.step, _batch(inputs))

        def density(inputs: Inputs) -> Tensor:
            return self._bind(inputs).state_density(inputs.x, None if initial else inputs.previous, inputs.step)

        inputs = self._inputs(0 if initial else 1)
        distribution = self._distribution(name, inputs) if not self.model.defines(f"sample_{name}") else None
        self._check_pure(name, sample, inputs)
        with attributing_errors_to(name):
            inputs = inputs._replace(x=sample(inputs))
        if inputs.x.isnan().reshape(*BATCH, -1).any(-1).all():
            raise ModelError(f"`{name}` gives NaN for every particle. Look for a log or a root of a negative number.")
        check_independent(name, sample, inputs)
        check_own_noise(name, sample, inputs)

        if self._overrides_sampler_alone(name):
            return f"the model overrides sample_{name} but not {name}_log_prob"
        if distribution is not None and is_deterministic(distribution):
            return f"`{name}` has a deterministic part"
        with attributing_errors_to(name):
            if is_random(density, inputs):
                check_own_noise(name, density, inputs)
                return f"`{name}` draws random numbers of its own"
        check_independent(name, density, inputs)
        self._check_support(name, density(inputs), inputs.x)
        if initial:
            return None
        self.has_location_and_scale = distribution is not None and loc_scale(distribution) is not None
        check_independent(name, density, inputs._replace(x=inputs.x[:, :1]))  # as in backward sampling
        self._check_over_time(name, density, inputs, first=1)
        return self._deterministic_step(sample, density) if distribution is not None and self.batches_time else None

    def _check_observation(self) -> Distribution | None:
        def density(inputs: Inputs) -> Tensor:
            return self._bind(inputs).observation_density(inputs.y, inputs.x, inputs.step)

        inputs = self._first_observed()
        scores_itself = self.model.defines("observation_log_prob")
        distribution = None if scores_itself else self._distribution("observation", inputs)
        self._check_pure("observation", density, inputs)
        with attributing_errors_to("observation"):
            if is_random(density, inputs):
                raise ModelError("`observation` draws random numbers of its own. Make that noise part of the state.")
            if self.series.present_on_host.any() and density(inputs).isnan().all():
                raise ModelError(
                    "`observation` has a NaN density for every particle. Look for a zero or negative scale, or a log "
                    "or a root of a negative number."
                )
        check_independent("observation", density, inputs)
        self._check_over_time("observation", density, inputs, first=0)
        if self.model.defines("sample_observation") and not self._overrides_sampler_alone("observation"):
            with attributing_errors_to("observation"):
                y = self._bind(inputs).draw_observation(inputs.x, inputs.step)
                self._check_support("observation", density(inputs._replace(y=y)), y)
        return distribution

    def _check_proposal(self, initial: bool, why_no_density: str | None) -> None:
        name = "initial_proposal" if initial else "proposal"
        if not self.model.defines(name):
            return
        if why_no_density:
            raise ModelError(f"`{name}` needs a density of the state, but {why_no_density}.")

        def sample(inputs: Inputs) -> Tensor:
            previous = None if initial else inputs.previous
            return self._bind(inputs).draw_proposal(previous, inputs.y, inputs.step, _batch(inputs))

        def correction(inputs: Inputs) -> Tensor:
            previous = None if initial else inputs.previous
            return self._bind(inputs).proposal_correction(inputs.x, previous, inputs.y, inputs.step)

        inputs = self._inputs(0 if initial else 1)
        if is_deterministic(self._distribution(name, inputs)):
            raise ModelError(f"`{name}` has a deterministic part, so it cannot reach every state. Give it noise.")
        self._check_pure(name, sample, inputs)
        with attributing_errors_to(name):
            x = sample(inputs)
        if x.shape != inputs.x.shape:
            raise ModelError(f"`{name}` gives states of shape {tuple(x.shape[2:])}, not {tuple(self.shapes.state)}.")
        check_independent(name, sample, inputs)
        check_independent(name, correction, inputs._replace(x=x))

    def _check_pure(self, name: str, method: Method, inputs: Inputs) -> None:
        """A method is called many times and in any order, so it may neither remember nor change what it is shown."""

        def twice() -> bool:
            results = []
            for _ in range(2):
                with Key(7).seeded(self.model.device), attributing_errors_to(name):
                    results.append(method(inputs).double())
            return torch.allclose(results[0], results[1], equal_nan=True)

        shown = [inputs.values, inputs.y, inputs.step._t, inputs.step._previous_y, inputs.step._covariates]
        versions = [write_count(tensor) for tensor in shown if tensor is not None]
        repeats = twice()
        if versions != [write_count(tensor) for tensor in shown if tensor is not None]:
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

    def _distribution(self, name: str, inputs: Inputs) -> Distribution:
        """What the method returns, with its arguments checked."""
        arguments = {
            "initial": (),
            "transition": (inputs.previous.clone(),),
            "observation": (inputs.x.clone(),),
            "proposal": (inputs.previous.clone(), inputs.y),
            "initial_proposal": (inputs.y,),
        }[name]
        with attributing_errors_to(name):
            distribution = self._bind(inputs).distribution(name, *arguments, inputs.step)
        for argument, invalid in invalid_arguments(distribution).items():
            share = float(invalid.double().mean())
            found = f"`{name}` gives {type(distribution).__name__} an invalid `{argument}` for {share:.0%} of particles"
            cure = "Keep it in range, with `exp` or `sigmoid` for example, or narrow the prior."
            if share > _MAX_INVALID_SHARE:
                raise ModelError(f"{found}. {cure}")
            if share > 0:
                warn(f"{found}, which then count as impossible. {cure}")
        return distribution

    def _check_over_time(self, name: str, density: Method, inputs: Inputs, first: int) -> None:
        """Score several steps in one call, as for a whole path."""
        times = first + torch.arange(BATCH[1], device=self.model.device) % (len(self.series) - first)
        y, step = self.series.over(times)
        step._reads = self.step_reads
        path = inputs._replace(y=y, step=step)
        try:
            together = density(path)
            # A branch such as `if (step.t > 50).any()` gives no error, and may not be taken at these few steps.
            branches = branches_on(step, lambda watched: density(path._replace(step=watched)))
        except Exception:
            branches = True
        if branches:
            self.batches_time = False
            return
        check_independent(name, density, path)
        with attributing_errors_to(name):
            apart = density(path._replace(y=y[:, -1:], step=step._map(lambda tensor: tensor[:, -1:])))
        if not torch.allclose(together[:, -1], apart[:, -1], rtol=1e-2, atol=1e-2, equal_nan=True):
            self.batches_time = False

    def _check_later_steps(self, has_density: bool) -> None:
        """A model that branches on the step runs other code at other times."""

        def sample(inputs: Inputs) -> Tensor:
            return self._bind(inputs).draw_state(inputs.previous, inputs.step, _batch(inputs))

        def transition(inputs: Inputs) -> Tensor:
            return self._bind(inputs).state_density(inputs.x, inputs.previous, inputs.step)

        def observation(inputs: Inputs) -> Tensor:
            return self._bind(inputs).observation_density(inputs.y, inputs.x, inputs.step)

        last = len(self.series) - 1
        for t in sorted({*range(2, min(last, _LATER_STEPS)), *(last * (1 + part) // 4 for part in range(4))} - {0}):
            inputs = self._inputs(t)
            with attributing_errors_to("transition"):
                inputs = inputs._replace(x=sample(inputs))
            check_independent("transition", transition if has_density else sample, inputs)
            if self.series.present_on_host[t]:
                check_independent("observation", observation, inputs)

    def _first_observed(self) -> Inputs:
        """A series may open with a gap because the initial state, such as no cases yet, cannot be observed."""
        t = int(self.series.present_on_host.argmax())
        inputs = self._inputs(t)
        if t:
            with attributing_errors_to("transition"):
                inputs = inputs._replace(x=self._bind(inputs).draw_state(inputs.previous, inputs.step, BATCH))
        return inputs

    def _deterministic_step(self, sample: Method, density: Method) -> str | None:
        """A scale may be zero at some steps only, as where a covariate that holds the time gap is."""
        y, step = self.series.over(slice(1, _MAX_SCANNED_STEPS))
        previous = self.examples.x[:, :1].expand(-1, y.shape[1], *self.shapes.state)
        inputs = Inputs(self.examples.values[:, None], previous, previous, y, step)
        with attributing_errors_to("transition"):
            x = sample(inputs)
            undefined = ~(density(inputs._replace(x=x)) < torch.inf) & _finite(x)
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

    def _why_no_partial_gaps(self, observation: Distribution | None) -> str | None:
        if observation is not None:
            if can_marginalise(observation):
                return None
            return f"single components cannot be left out of the {type(observation).__name__} in `observation`"
        if self.shapes.observation.numel() == 1:
            return None
        inputs = self._inputs(int(self.series.present_on_host.argmax()))
        mask = torch.ones_like(inputs.y, dtype=torch.bool)
        mask.view(-1)[0] = False
        inputs.step._mask = mask
        try:
            scores = [
                self._bind(inputs).observation_density(y, inputs.x, inputs.step) for y in (inputs.y, inputs.y + ~mask)
            ]
        except Exception as error:
            return f"observation_log_prob fails when one is missing ({error})"
        if torch.allclose(scores[0], scores[1], equal_nan=True):
            return None
        return "observation_log_prob scores them all. Use `step.observed` there to leave out the missing ones"

    def _inputs(self, t: int) -> Inputs:
        y, step = self.series.at(t)
        step._reads = self.step_reads
        return Inputs(self.examples.values[:, None], self.examples.x, self.examples.x, y, step)

    def _bind(self, inputs: Inputs) -> BoundModel:
        values = self.parameters.unflatten(inputs.values)
        return BoundModel(self.model, values, self.shapes.state_dtype, reads=self.parameter_reads)


def _batch(inputs: Inputs) -> tuple[int, ...]:
    return tuple(inputs.previous.shape[:2])


def _finite(draws: Tensor) -> Tensor:
    return draws.isfinite().reshape(*draws.shape[:2], -1).all(-1)
