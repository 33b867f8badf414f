"""What tables and plots show over time: draws of scalar quantities, each with a name."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_smc2.model.environment import isolated
from torch_smc2.model.layout import Value, as_entries, element_labels
from torch_smc2.model.series import parts_of

if TYPE_CHECKING:
    from torch_smc2.results.posterior import Posterior

StateFunction = Callable[[Any], Any] | Callable[[Any, dict[str, Tensor]], Any]

MAX_LABELS = 12
"""An integer quantity with more values than this is taken as a number."""


def by_element(value: Value, plain: str) -> dict[str, Tensor]:
    """Split draws `(S, T, *event)`, or a dict of them, into `(S, T)` by label. A bare tensor is called `plain`."""
    return {
        label: column
        for name, draws in as_entries(value).items()
        for label, column in zip(
            element_labels(str(name) or plain, draws.shape[2:]),
            draws.reshape(*draws.shape[:2], draws.shape[2:].numel()).unbind(-1),
        )
    }


def as_one_draw(value: Value) -> Value:
    """Give a value over time the leading axis of draws."""
    return {name: entry[None] for name, entry in as_entries(value).items()}


def of_past(
    posterior: "Posterior",
    of: StateFunction | None,
    filtered: bool = False,
    num_samples: int | None = None,
    seed: int | None = None,
) -> dict[str, Tensor]:
    """Draw the state at each row of the data, and name its elements or what `of` makes of them."""
    if filtered:
        return _of_states(posterior, of, *posterior._filtered_states(num_samples, seed, _takes_parameters(of)))
    values = posterior._scenario({}, num_samples, seed)[1][:, None] if _takes_parameters(of) else None
    return _of_states(posterior, of, posterior.sample_states(num_samples, seed=seed), values)


def of_future(
    posterior: "Posterior", of: StateFunction | None, states: Value, arguments: Mapping[str, Any]
) -> dict[str, Tensor]:
    """As `of_past`, for the `states` of a forecast that was made with these `arguments`."""
    scenario = arguments.get("parameters") or {}, arguments.get("num_samples"), arguments.get("seed")
    values = posterior._scenario(*scenario)[1][:, None] if _takes_parameters(of) else None
    return _of_states(posterior, of, states, values)


def _takes_parameters(of: Any) -> bool:
    """Whether the function needs two arguments."""
    try:
        arguments = inspect.signature(of).parameters.values()
    except (TypeError, ValueError):  # as for `torch.exp`
        return False
    return sum(item.default is item.empty and item.kind <= item.POSITIONAL_OR_KEYWORD for item in arguments) == 2


def _of_states(posterior: "Posterior", of: Any, states: Value, values: Tensor | None) -> dict[str, Tensor]:
    """Apply `of` to the states, and to the flat parameter `values`, `(S, 1 or T, size)`, if those are given.

    Raises:
        ValueError: If `of` does not give one value for each draw and time.
    """
    if of is None:
        return by_element(states, "x")
    if not callable(of):
        raise ValueError(f'of must be a function of the state, such as lambda x: {{"r": x.exp()}}, not {of!r}.')
    batch = next(iter(as_entries(states).values())).shape[:2]
    if values is None:
        shown = as_entries(of(states))
    else:
        with isolated():
            parameters = {
                name: draws.clone().unflatten(0, values.shape[:2]).expand(*batch, *draws.shape[1:])
                for name, draws in posterior._model.parameters.report(values.flatten(0, 1)).items()
            }
        shown = as_entries(of(states, parameters))
    for name, value in shown.items():
        if not isinstance(value, Tensor | np.ndarray) or value.shape[:2] != batch:
            gave = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else f"a {type(value).__name__}"
            raise ValueError(
                f"`of` must give a dict of tensors that keep the state's leading shape, {tuple(batch)} for draws and "
                f"times, but gave {gave}{f' for {name!r}' if name else ''}. Index from the right, as in x[..., 0]."
            )
    if not shown:
        raise ValueError("`of` gave an empty dict, so there is nothing to show.")
    return by_element({name: torch.as_tensor(value).detach() for name, value in shown.items()}, "of(x)")


def observation_labels(posterior: "Posterior") -> list[str]:
    """Name each element of an observation, by the data's own columns where it had any."""
    labels, columns = posterior._model.spec.observation.labels("y"), parts_of(posterior._data)[0].y_columns
    return list(map(str, columns)) if columns is not None and len(columns) == len(labels) else labels


def of_observations(posterior: "Posterior", observations: Value) -> dict[str, Tensor]:
    return dict(zip(observation_labels(posterior), by_element(observations, "y").values()))


def categories(draws: Tensor) -> list[int] | None:
    """List the values of a quantity that is a label, as a `Categorical` draws them. `None` for a number or a flag."""
    if draws.is_floating_point() or draws.dtype is torch.bool:
        return None
    values = draws.unique().tolist()
    return values if len(values) <= MAX_LABELS else None


def with_indicators(quantities: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Replace each label by a flag for each of its values, named like "regime == 2", whose mean is a probability."""
    shown = {}
    for name, draws in quantities.items():
        values = categories(draws)
        shown.update({name: draws} if values is None else {f"{name} == {value}": draws == value for value in values})
    return shown


def as_array(tensor: Tensor) -> np.ndarray:
    """A float64 copy on the host."""
    return tensor.numpy(force=True).astype(np.float64)
