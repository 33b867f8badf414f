"""Runs a scalar graph in torch, at many points at once, to check it."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_smc2.graph.nodes import Node, ordered
from torch_smc2.graph.primitives import PRIMITIVES


def interpret(
    roots: Sequence[Node],
    inputs: Mapping[str, Tensor],
    count: int,
    dtype: torch.dtype = torch.float64,
    draws: dict[int, Tensor] | None = None,
) -> Tensor:
    """The values of `roots`, `(count, len(roots))`, given the table `(size,)` and other inputs `(count, size)`.

    Random numbers are taken from `draws`, which gains those that it lacks.
    """
    draws = {} if draws is None else draws
    inputs = {source: tensor.to("cpu", dtype) for source, tensor in inputs.items()}
    generator = torch.Generator().manual_seed(len(draws))
    values: dict[Node, Tensor] = {}
    for node in ordered(roots):
        args = [values[arg] for arg in node.args]
        if node.op == "constant":
            values[node] = torch.tensor(node.payload, dtype=dtype, device="cpu")
        elif node.op not in PRIMITIVES:
            values[node] = inputs[node.op][..., node.payload]
        elif PRIMITIVES[node.op].random:
            if node.payload not in draws:
                draws[node.payload] = PRIMITIVES[node.op].evaluate((count,), generator, *args)
            values[node] = draws[node.payload].to(dtype)
        else:
            if node.op == "lookup":
                table = inputs["table"].tolist()
                entries = [table[entry.payload] if entry.op == "table" else entry.payload for entry in node.payload]
                args.append(torch.tensor(entries, dtype=dtype, device="cpu"))
            values[node] = PRIMITIVES[node.op].evaluate(*args)
    columns = [values[root].to(dtype).expand(count) for root in roots]
    return torch.stack(columns, -1) if columns else torch.zeros(count, 0, dtype=dtype, device="cpu")
