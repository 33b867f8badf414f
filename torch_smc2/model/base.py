"""The class that users derive their models from."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_smc2._compat import force_parameter, is_initialised
from torch_smc2.distributions import draw, log_density
from torch_smc2.errors import ModelError
from torch_smc2.model.binding import as_distribution
from torch_smc2.model.environment import isolated
from torch_smc2.model.pyro_view.program import run_as_pyro_model
from torch_smc2.model.simulation import simulate
from torch_smc2.model.step import Step

_METHODS = frozenset(
    {
        *("initial", "transition", "observation", "proposal", "initial_proposal", "simulate"),
        *("sample_initial", "sample_transition", "sample_observation"),
        *("initial_log_prob", "transition_log_prob", "observation_log_prob"),
    }
)


class StateSpaceModel(PyroModule):
    """A state space model: define `initial`, `transition` and `observation`.

    Each `PyroSample` attribute, in submodules too, is a parameter to infer. `nn.Parameter`s, buffers and plain
    attributes are known values, and assigning a value to a parameter makes it known.

    Parameters, the state and the step carry leading batch dimensions that broadcast against each other. Index from
    the right (`x[..., 0]`), and give a scalar parameter an axis before it meets a vector (`self.phi[..., None] * x`).

    Two more methods are optional. `proposal(x, y, step)` and `initial_proposal(y, step)` return a distribution to
    draw the state from having seen `y[step.t]`, which helps when observations are precise.

    Where no distribution object fits, override the `sample_*` and `*_log_prob` methods instead.
    """

    def __init__(self, name: str = "") -> None:
        super().__init__(name)
        # Follows `.to()` and `.double()`, which a model made of priors alone would otherwise forget.
        self.register_buffer("_placement", torch.empty(0), persistent=False)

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

    def initial(self, step: Step) -> Distribution:
        """The distribution of the state at `t = 0`, the one that `y[0]` observes."""
        raise _undefined(self, "initial(step)")

    def transition(self, x: Tensor, step: Step) -> Distribution:
        """The distribution of the state at `step.t`, given the one before."""
        raise _undefined(self, "transition(x, step)")

    def observation(self, x: Tensor, step: Step) -> Distribution:
        """The distribution of `y[step.t]`, given the state at `step.t`."""
        raise _undefined(self, "observation(x, step)")

    def sample_initial(self, shape: torch.Size, step: Step) -> Tensor:
        """Draw independent initial states, `(*shape, *event)`."""
        return draw(as_distribution(self.initial(step), "initial"), shape)

    def sample_transition(self, x: Tensor, step: Step) -> Tensor:
        """Draw the next state of each particle in `x`, independently."""
        distribution = as_distribution(self.transition(x, step), "transition")
        return draw(distribution, x.shape[: step._t.dim()])

    def sample_observation(self, x: Tensor, step: Step) -> Tensor:
        """Draw an observation of each state in `x`, independently."""
        distribution = as_distribution(self.observation(x, step), "observation")
        return draw(distribution, x.shape[: step._t.dim()])

    def initial_log_prob(self, x: Tensor, step: Step) -> Tensor:
        """The log-density of each initial state."""
        return log_density(as_distribution(self.initial(step), "initial"), x)

    def transition_log_prob(self, x_new: Tensor, x: Tensor, step: Step) -> Tensor:
        """The log-density of moving from `x` to `x_new`."""
        return log_density(as_distribution(self.transition(x, step), "transition"), x_new)

    def observation_log_prob(self, y: Tensor, x: Tensor, step: Step) -> Tensor:
        """The log-density of the components of `y` that `step.observed` marks."""
        return log_density(as_distribution(self.observation(x, step), "observation"), y, step._mask)

    def simulate(
        self,
        length: int,
        parameters: Mapping[str, Any] | None = None,
        *,
        covariates: Any = None,
        num_samples: int | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Draw data sets from the model.

        Args:
            length: The number of time steps.
            parameters: Values of shape `(*event)` or `(S, *event)`. The rest are drawn from the prior.
            covariates: One row for each time step.
            num_samples: S. It defaults to that of the parameters, else 1.
            seed: Makes the draws repeat. With `None` it is drawn from torch's global generator.

        Returns:
            The parameters, `(S, *event)`, with `"x"` and `"y"`, `(S, length, *event)`.
        """
        return simulate(self, length, {} if parameters is None else parameters, covariates, num_samples, seed)

    def forward(self, y: Any = None, covariates: Any = None, *, length: int | None = None) -> Tensor:
        """Run as an ordinary Pyro model, with a site for each parameter, `"x"` for the whole path and `"y"`.

        Give the data `y`, or the `length` of the series to draw. Returns the value of `"y"`.
        """
        return run_as_pyro_model(self, y, covariates, length)


def _undefined(model: StateSpaceModel, signature: str) -> ModelError:
    return ModelError(f"{type(model).__name__} must define {signature}, which returns a distribution.")


def _check_name(name: str, is_parameter: bool) -> None:
    if name in _METHODS:
        raise ModelError(f"`{name}` is a method of StateSpaceModel and cannot be assigned to. Choose another name.")
    if is_parameter and name in ("x", "y"):
        raise ModelError(f"A parameter cannot be named `{name}`: `x` is the state and `y` the data. Rename it.")


def check_model(model: object) -> None:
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
        members = [member for cls in type(module).__mro__ for member in vars(cls).items()]
        for name in [name for name, value in members if isinstance(value, PyroParam)]:
            with isolated():
                getattr(module, name)
