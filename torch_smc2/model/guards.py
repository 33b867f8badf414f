"""Make the torch operations that fail for a whole batch, on account of one particle, act as compiled code does."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_smc2._compat import DispatchMode, disable_dispatch_modes, disable_torch_function
from torch_smc2.errors import ModelIndexError

# The functions that may reach one of the operations of `_indices_of`.
INDEXING = {
    *(Tensor.__getitem__, Tensor.__setitem__, functional.embedding, functional.one_hot),
    *(
        getattr(owner, name + suffix)
        for name in (
            *("gather", "take", "take_along_dim", "index_select", "scatter", "scatter_add"),
            *("index_put", "index_add", "index_copy", "index_fill"),
        )
        for owner, suffix in ((torch, ""), (Tensor, ""), (Tensor, "_"))
        if hasattr(owner, name + suffix)
    ),
}
# What a cast makes of NaN or an infinity is at least this large.
_NOT_A_NUMBER = 2**62


class CheckedIndices(DispatchMode):
    """Raises a `ModelIndexError` before an index out of range is used, since on CUDA that would ruin the context.

    An index that was cast from NaN reads entry 0 instead: its particle is impossible already.
    """

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        cleaned = {}
        for index, low, size in _indices_of(op.overloadpacket.__name__.rstrip("_"), args):
            with disable_dispatch_modes(), disable_torch_function():
                outside = index[(index < low) | (index >= size)].long()
                stray = outside[(outside > -_NOT_A_NUMBER) & (outside < _NOT_A_NUMBER)] if len(outside) else outside
                if len(stray):
                    raise ModelIndexError.of(int(stray[0]), size)
            if len(outside):
                cleaned[id(index)] = torch.where((index < low) | (index >= size), 0, index)

        def clean(value: Any) -> Any:
            return [*map(clean, value)] if isinstance(value, list | tuple) else cleaned.get(id(value), value)

        return op(*(clean(args) if cleaned else args), **(kwargs or {}))


def _indices_of(name: str, args: tuple) -> Iterator[tuple[Tensor, int, int]]:
    """List the integer indices of an ATen operation, each with its lowest value and the size of its axis."""
    if name in ("index", "index_put", "_index_put_impl"):
        axis = 0
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask and axis < args[0].dim():
                yield index, -args[0].shape[axis], args[0].shape[axis]
            axis += index.dim() if is_mask else 1
    elif name == "embedding":
        yield args[1], 0, len(args[0])
    elif name == "take":
        yield args[1], -args[0].numel(), args[0].numel()
    elif name in ("gather", "index_select", "scatter", "scatter_add", "index_add", "index_copy", "index_fill"):
        size = args[0].shape[args[1]] if args[0].dim() else 1
        yield args[2], -size if name == "index_fill" else 0, size


def _nan_where_failing(checked: Callable[..., tuple[Tensor, Tensor]]) -> Callable[..., Tensor]:
    def run(matrix: Tensor, *args: Any, **options: Any) -> Tensor:
        # The failing matrices are replaced, so that the gradient of the others stays finite.
        failed = checked(matrix.detach(), *args, **options)[1] != 0
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        result = checked(torch.where(failed[..., None, None], identity, matrix), *args, **options)[0]
        is_vector = (
            bool(args) and isinstance(args[0], Tensor) and args[0].shape in (matrix.shape[:-1], matrix.shape[-1:])
        )
        return torch.where(failed[..., None] if is_vector else failed[..., None, None], torch.nan, result)

    return run


_cholesky = _nan_where_failing(lambda matrix, upper=False: torch.linalg.cholesky_ex(matrix, upper=upper))
WITHOUT_RAISING: dict[Callable, Callable[..., Tensor]] = {
    **dict.fromkeys((torch.linalg.cholesky, torch.cholesky, Tensor.cholesky), _cholesky),
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), _nan_where_failing(torch.linalg.inv_ex)),
    torch.linalg.solve: _nan_where_failing(torch.linalg.solve_ex),
}
"""Forms that give NaN for a matrix that is singular or not positive definite."""


def _matrix_exp(matrix: Tensor) -> Tensor:
    """Torch's float32 loses the small entries, and with them the probabilities of rare moves."""
    return torch.linalg.matrix_exp(matrix.double()).to(matrix.dtype)


IN_FLOAT64 = dict.fromkeys((torch.linalg.matrix_exp, torch.matrix_exp, Tensor.matrix_exp), _matrix_exp)
