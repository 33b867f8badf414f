"""Spare a model that is filtered again and again, as in a user's own MCMC loop, a check at each call."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torch_smc2.data import Data
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.known_values import digest_known_values
from torch_smc2.model.placement import implied_device, implied_dtype
from torch_smc2.model.prepared import PreparedModel, prepare


@dataclass(frozen=True)
class _Checked:
    circumstances: tuple
    data: Data
    prepared: PreparedModel
    shaped: Data


_checked: WeakKeyDictionary[nn.Module, _Checked] = WeakKeyDictionary()


def prepare_again(
    model: nn.Module, data: Data, dtype: torch.dtype | None, device: torch.device | None
) -> tuple[PreparedModel, Data]:
    """As `prepare`, but a model that passed with the same values, code and data is only copied anew."""
    code = [item for module in model.modules() for item in _functions(module)]
    placement = dtype, implied_dtype(model, data), data.y_dtype, device or implied_device(model, data)
    circumstances = digest_known_values(model), code, placement
    last = _checked.get(model)
    if last is not None and last.circumstances == circumstances and last.data.same_as(data):
        return last.prepared.on(FrozenModel(model, last.prepared.dtype, last.prepared.device)), last.shaped
    prepared, shaped = prepare(model, data, dtype, device)
    _checked[model] = _Checked(circumstances, data, prepared, shaped)
    return prepared, shaped


def _functions(module: nn.Module) -> list[object]:
    """The code objects that a module can run. Unlike functions, they keep no model alive."""
    owners = [cls for cls in type(module).__mro__ if not cls.__module__.startswith(("torch", "pyro", "builtins"))]
    held = [*vars(module).values(), *getattr(module, "_pyro_samples", {}).values()]
    members = [*held, *(member for cls in owners for member in vars(cls).values())]
    return [type(module), *(member.__code__ for member in members if hasattr(member, "__code__"))]
