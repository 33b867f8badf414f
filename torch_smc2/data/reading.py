"""Make the checked data of one series from what the user passed."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch

from torch_smc2.data.columns import Header
from torch_smc2.data.inputs import read_covariate_table, read_table, read_timeline, to_tensor
from torch_smc2.data.series import Data


@torch.inference_mode(False)
def read_data(y: Any, covariates: Any = None, times: Any = None) -> Data:
    """A checked, private copy of the observations, their covariates and their times, each with time on axis 0.

    Columns of a frame or dict that cannot be used are set aside, so `Data.select` must follow. This never warns:
    `Data.concerns` has the warnings.

    Raises:
        DataError: If the data cannot be read, or their labels contradict each other.
    """
    observed = read_table(y, "y")
    length = len(observed.values)
    known = None if covariates is None else read_covariate_table(covariates, length)
    dtype, device = tensor_origin(y)
    return Data(
        y=to_tensor(observed.values),
        covariates=None if known is None else to_tensor(known.values),
        y_columns=observed.columns,
        covariate_columns=None if known is None else known.columns,
        y_dtype=dtype,
        y_device=device,
        timeline=read_timeline(observed, known, times, length),
        y_header=observed.header,
        covariate_header=Header() if known is None else known.header,
    )


@torch.inference_mode(False)
def without_observations(length: int, covariates: Any = None, times: Any = None) -> Data:
    """The rows of a simulation: `y` is `(length,)` zeros. As after `read_data`, `Data.select` must follow."""
    known = None if covariates is None else read_covariate_table(covariates, length)
    return Data(
        y=torch.zeros(length, dtype=torch.float64, device="cpu"),
        covariates=None if known is None else to_tensor(known.values),
        covariate_columns=None if known is None else known.columns,
        timeline=read_timeline(None, known, times, length),
        covariate_header=Header() if known is None else known.header,
    )


def tensor_origin(source: Any) -> tuple[torch.dtype | None, torch.device | None]:
    """The widest dtype among the tensors in `source`, and their device, an accelerator before the CPU."""
    tensors = list(_tensors_in(source))
    if not tensors:
        return None, None
    dtypes = {tensor.dtype for tensor in tensors}
    floating = {dtype for dtype in dtypes if dtype.is_floating_point}
    device = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), tensors[0].device)
    return reduce(torch.promote_types, floating or dtypes), device


def _tensors_in(source: Any) -> Iterator[torch.Tensor]:
    if isinstance(source, torch.Tensor):
        yield source
    elif isinstance(source, Sequence | Mapping) and not isinstance(source, str | bytes):
        for item in source.values() if isinstance(source, Mapping) else source:
            if not isinstance(item, float | int):
                yield from _tensors_in(item)
