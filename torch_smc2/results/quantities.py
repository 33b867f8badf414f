"""What tables and plots show over time: draws of scalar quantities, each with a name."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_smc2.model.layout import Value, as_entries, element_labels
from torch_smc2.model.series import parts_of

if TYPE_CHECKING:
    from torch_smc2.results.posterior import Posterior

StateFunction = Callable[[Any], Any]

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


def of_states(states: Value, of: StateFunction | None) -> dict[str, Tensor]:
    """Name the elements of drawn states, or of what the user's function makes of them.

    Raises:
        ValueError: If `of` does not give one value for each draw and time.
    """
    if of is None:
        return by_element(states, "x")
    if not callable(of):
        raise ValueError(f'of must be a function of the state, such as lambda x: {{"r": x.exp()}}, not {of!r}.')
    batch, shown = next(iter(as_entries(states).values())).shape[:2], as_entries(of(states))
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
