"""Operations that only move elements about. Torch's own run on tensors of the elements' numbers."""

from typing import Any

import numpy as np
import torch

from torch_smc2.graph.aten.registry import Array, Call, rule
from torch_smc2.graph.nodes import Node, constant


@rule(
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("slice_scatter", "select_scatter", "diagonal_scatter", "diagonal_copy"),
)
def move(site: Call, *args: Any, **options: Any) -> Array:
    pool: list[Node] = [constant(0)]  # What these operations leave empty is zero.

    def number(value: Any) -> Any:
        if isinstance(value, Array):
            pool.extend(value.flat)
            return torch.arange(len(pool) - value.size, len(pool), device="cpu").reshape(value.shape)
        return [number(item) for item in value] if isinstance(value, list) else value

    numbers = site.op.overloadpacket(*map(number, args), **{name: number(value) for name, value in options.items()})
    return np.array(pool, dtype=object)[numbers.flatten().numpy()]


@rule("constant_pad_nd")
def _pad(site: Call, x: Array, padding: list[int], value: Any = 0) -> Array:
    numbers = torch.constant_pad_nd(torch.arange(x.size, device="cpu").reshape(x.shape), padding, x.size)
    return np.append(x, value)[numbers.flatten().numpy()]
