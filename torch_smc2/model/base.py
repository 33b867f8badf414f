"""The class that users derive their models from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import Tensor, nn

from torch_smc2._compat import force_parameter, is_initialised
from torch_smc2.distributions import draw, log_density
from torch_smc2.errors import ModelError
from torch_smc2.model.binding import as_distributions, draw_entries
from torch_smc2.model.environment import isolated
from torch_smc2.model.layout import PLAIN, as_entries
from torch_smc2.model.pyro_view.program import run_as_pyro_model
from torch_smc2.model.simulation import simulate, simulate_panel
from torch_smc2.model.step import Step
from torch_smc2.model.timing import Timing

_METHODS = frozenset(
    {
        *("initial", "transition", "observation", "proposal", "initial_proposal", "simulate"),
        *("sample_initial", "sample_transition", "sample_observation"),
        *("initial_log_prob", "transition_log_prob", "observation_log_prob"),
    }
)


@dataclass(frozen=True)
class InForward:
    """A function of the model that `forward` calls, for a wrapper that must see all work pass through there."""

    function: Callable[["StateSpaceModel"], Any]


class StateSpaceModel(PyroModule):
    """A state space model: define `initial`, `transition` and `observation`.

    Each `PyroSample` attribute, in submodules too, is a parameter to infer. `nn.Parameter`s, buffers and plain
    attributes are known values, and assigning a value to a parameter makes it known.

    The state is one tensor, or a dict if `initial` and `transition` return dicts. An entry that is a distribution is
    drawn, and a tensor or a number is taken as it is. `observation` may return a dict too, by the columns of `y`.

    Parameters, the state and the step carry leading batch dimensions that broadcast against each other. Index from
    the right (`x[..., 0]`), and give a scalar parameter an axis before it meets a vector (`self.phi[..., None] * x`).

    Two more methods are optional. `proposal(x, y, step)` and `initial_proposal(y, step)` return a distribution to
    draw the state from having seen `y[step.t]`, or a dict of them for some of its drawn entries. Where no distribution
    object fits, override the `sample_*` and `*_log_prob` methods instead.

    Args:
        name: Pyro's prefix for the model's sites.
        max_dt: Between two rows, `transition` is applied in the fewest equal sub-steps no longer than this, and at
            most 10,000 of them.
        accumulators: Entries of the state that are set to zero after each row, so that they count what happened since.
        lead_time: How long before the first row the state is as `initial` says.
        condition_on_first: Whether the first row goes unscored, and only gives the second its `step.previous_y`.

    Examples:
        >>> import pyro.distributions as dist
        >>> class Trend(StateSpaceModel):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.slope_sd = PyroSample(dist.HalfNormal(0.1))
        ...
        ...     def initial(self, step):
        ...         return {"level": dist.Normal(0.0, 1.0), "slope": 0.0}
        ...
        ...     def transition(self, x, step):
        ...         return {"level": x["level"] + x["slope"], "slope": dist.Normal(x["slope"], self.slope_sd)}
        ...
        ...     def observation(self, x, step):
        ...         return dist.Normal(x["level"], 1.0)
        >>> Trend().simulate(20, num_samples=3, seed=0)["x"]["level"].shape
        torch.Size([3, 20])
    """

    _timing = Timing()

    def __init__(
        self,
        name: str = "",
        *,
        max_dt: float | None = None,
        accumulators: Sequence[str] = (),
        lead_time: float | None = None,
        condition_on_first: bool = False,
    ) -> None:
        super().__init__(name)
        # Follows `.to()` and `.double()`, which a model made of priors alone would otherwise forget.
        self.register_buffer("_placement", torch.empty(0), persistent=False)
        # The default stays off the instance, where it would count among the known values of a saved fit.
        if (timing := Timing.checked(max_dt, accumulators, lead_time, condition_on_first)) != Timing():
            self._timing = timing

    def __setattr__(self, name: str, value: Any) -> None:
        _check_name(name, is_parameter=isinstance(value, PyroSample))
        if isinstance(value, PyroSample):
            vars(self).pop(name, None)  # a value assigned earlier would hide the new prior
        if isinstance(value, nn.Parameter) and isinstance(getattr(type(self), name, None), PyroSample):
            # Torch refuses a name that the class has, and only the instance's own attribute hides that prior.
            force_parameter(self, name, value)
        else:
            super().__setattr__(name, value)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, value in vars(cls).items():
            if isinstance(value, PyroSample):
                _check_name(name, is_parameter=True)
                object.__setattr__(value, "name", name)  # Pyro takes it from the function, which a distribution is not

    def initial(self, step: Step) -> Any:
        """Return the distribution of the state at `t = 0`, the one that `y[0]` observes, or a dict of entries."""
        raise _undefined(self, "initial(step)")

    def transition(self, x: Any, step: Step) -> Any:
        """Return the distribution of the state at `step.t` given the one before, or a dict of entries."""
        raise _undefined(self, "transition(x, step)")

    def observation(self, x: Any, step: Step) -> Any:
        """Return the distribution of `y[step.t]` given the state at `step.t`, or a dict of them by column."""
        if type(self).observation_log_prob is not StateSpaceModel.observation_log_prob:
            raise ModelError(
                f"{type(self).__name__} scores observations with observation_log_prob, but cannot draw them. Define "
                "sample_observation(x, step) beside it."
            )
        raise _undefined(self, "observation(x, step)")

    def sample_initial(self, shape: torch.Size, step: Step) -> Any:
        """Draw independent initial states, `(*shape, *event)`."""
        return _drawn(self.initial(step), "initial", shape)

    def sample_transition(self, x: Any, step: Step) -> Any:
        """Draw the next state of each particle in `x`, independently."""
        return _drawn(self.transition(x, step), "transition", _batch_of(x, step))

    def sample_observation(self, x: Any, step: Step) -> Any:
        """Draw an observation of each state in `x`, independently."""
        return _drawn(self.observation(x, step), "observation", _batch_of(x, step))

    def initial_log_prob(self, x: Any, step: Step) -> Tensor:
        """Compute the log-density of each initial state."""
        return _scored(self.initial(step), "initial", x)

    def transition_log_prob(self, x_new: Any, x: Any, step: Step) -> Tensor:
        """Compute the log-density of moving from `x` to `x_new`."""
        return _scored(self.transition(x, step), "transition", x_new)

    def observation_log_prob(self, y: Any, x: Any, step: Step) -> Tensor:
        """Compute the log-density of the components of `y` that `step.observed` marks."""
        mask = step._row["mask"]
        return _scored(self.observation(x, step), "observation", y, None if mask is None else step._split(mask))

    def simulate(
        self,
        length: int,
        parameters: Mapping[str, Any] | None = None,
        *,
        covariates: Any = None,
        times: Any = None,
        units: int | Sequence[Any] | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> dict[str, Any]:
        """Draw data sets from the model.

        Args:
            length: The number of rows.
            parameters: Values of shape `(*event)` or `(S, *event)`. The rest are drawn from the prior.
            covariates: One row for each step.
            times: The time of each row, as numbers or dates. By default the rows are counted.
            units: Makes each data set a panel, of this many units or of those with these labels. Covariates and times
                are then laid out as for `Panel`. `PerUnit` parameters, `"x"` and `"y"` gain an axis of units after S,
                so `Panel(draws["y"][0])` is the first.
            num_samples: S. It defaults to that of the parameters, else 1.
            seed: Makes the draws repeat. With `None` it is drawn from torch's global generator.

        Returns:
            The parameters, `(S, *event)`, with `"x"` and `"y"`: each `(S, length, *event)`, or a dict of such.

        Raises:
            ModelError: If the model fails its check.
            DataError: If the covariates or times do not fit it.
        """
        given = {} if parameters is None else parameters
        if units is not None:
            return simulate_panel(self, length, given, covariates, times, units, num_samples, seed)
        return simulate(self, length, given, covariates, times, num_samples, seed)

    def forward(self, y: Any = None, covariates: Any = None, *, length: int | None = None, times: Any = None) -> Any:
        """Run as an ordinary Pyro model, with a site for each parameter, `"x"` for the whole path and `"y"`.

        Give the data `y`, or the `length` of the series to draw. Named entries have the sites `"x.level"`, `"y.cases"`
        and so on.

        Returns:
            The value of `"y"`.
        """
        return y.function(self) if isinstance(y, InForward) else run_as_pyro_model(self, y, covariates, times, length)


def _batch_of(x: Any, step: Step) -> tuple[int, ...]:
    return next(iter(as_entries(x).values())).shape[: step._row["t"].dim()] if step._batch is None else step._batch


def _drawn(returned: Any, method: str, batch: tuple[int, ...]) -> Any:
    entries = draw_entries(returned, method, lambda distribution, _: draw(distribution, batch), has_drawn=True)
    return entries.get(PLAIN, entries)


def _scored(returned: Any, method: str, value: Any, observed: Any = None) -> Tensor:
    values, masks = as_entries(value), as_entries(observed)
    distributions = as_distributions(returned, method)
    if distributions.keys() != values.keys():
        raise ModelError(f"`{method}` gives the keys {list(distributions)}, but it gave {list(values)} before.")
    terms = [log_density(distribution, values[name], masks.get(name)) for name, distribution in distributions.items()]
    return sum(terms[1:], terms[0])


def _undefined(model: StateSpaceModel, signature: str) -> ModelError:
    return ModelError(f"{type(model).__name__} must define {signature}, which returns a distribution.")


def _check_name(name: str, is_parameter: bool) -> None:
    if name in _METHODS:
        raise ModelError(f"`{name}` is a method of StateSpaceModel and cannot be assigned to. Choose another name.")
    if is_parameter and name in ("x", "y"):
        raise ModelError(f"A parameter cannot be named `{name}`: `x` is the state and `y` the data. Rename it.")


def check_model(model: object) -> None:
    """Raise a `ModelError` unless `model` is an initialised `StateSpaceModel`."""
    if isinstance(model, type) and issubclass(model, StateSpaceModel):
        raise ModelError(f"Pass an instance of the model, `{model.__name__}()`, rather than its class.")
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"The model must be a StateSpaceModel, not {type(model).__name__}.")
    if not is_initialised(model):
        raise ModelError(f"{type(model).__name__}.__init__ must call super().__init__().")
    _create_declared_weights(model)


def _create_declared_weights(model: nn.Module) -> None:
    """Pyro creates a decorated `PyroParam` at its first read. In a copy, that would part it from the model."""
    for module in list(model.modules()):
        classes = [cls for cls in type(module).__mro__ if cls not in StateSpaceModel.__mro__]
        members = [member for cls in classes for member in vars(cls).items()]
        for name in [name for name, value in members if isinstance(value, PyroParam)]:
            with isolated():
                getattr(module, name)
