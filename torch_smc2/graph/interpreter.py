"""Evaluate a scalar graph in torch, with a whole tensor of points for each node."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_smc2.graph.nodes import Node, ordered
from torch_smc2.graph.primitives import PRIMITIVES

Sampler = Callable[[Node, Sequence[Tensor]], Tensor]
"""Gives the value of a random node from those of its arguments."""


class Interpreter:
    """The function that a graph describes. Torch's autograd sees through it.

    Args:
        table: The known values, by their place.
    """

    def __init__(self, roots: Sequence[Node], table: Any, dtype: torch.dtype, device: torch.device) -> None:
        nodes = ordered(roots)
        slots = {node: slot for slot, node in enumerate(nodes)}
        self.dtype, self._roots = dtype, [slots[root] for root in roots]

        def number(node: Node) -> float:
            return float(table[node.payload]) if node.op == "table" else node.payload

        fixed = [node for node in nodes if node.op in ("constant", "table")]
        numbers = torch.tensor(list(map(number, fixed)), dtype=dtype, device=device).unbind()
        self._start: list[Any] = [None] * len(nodes)
        for node, value in zip(fixed, numbers):
            self._start[slots[node]] = value
        self._leaves = [(slots[n], n.op, n.payload) for n in nodes if n.op not in (*PRIMITIVES, "constant", "table")]
        self._operations = []
        for node in (node for node in nodes if node.op in PRIMITIVES):
            args = [slots[arg] for arg in node.args]
            if node.op == "lookup":
                args.append(len(self._start))
                self._start.append(torch.tensor(list(map(number, node.payload)), dtype=dtype, device=device))
            primitive = PRIMITIVES[node.op]
            self._operations.append((slots[node], None if primitive.random else primitive.evaluate, args, node))

    def __call__(self, sample: Sampler | None = None, /, **sources: Tensor) -> list[Tensor]:
        """The value of each root, given sources `(*batch, size)`. Results have only the batch dimensions they need."""
        values = list(self._start)
        for slot, source, index in self._leaves:
            values[slot] = sources[source][..., index]
        for slot, evaluate, args, node in self._operations:
            given = [values[arg] for arg in args]
            values[slot] = evaluate(*given) if evaluate else sample(node, given).to(self.dtype)  # type: ignore[misc]
        return [values[root].to(self.dtype) for root in self._roots]

    def stacked(self, batch: Sequence[int], sample: Sampler | None = None, /, **sources: Tensor) -> Tensor:
        """The values of the roots as `(*batch, number of roots)`."""
        columns = [value.expand(*batch) for value in self(sample, **sources)]
        return torch.stack(columns, -1) if columns else next(iter(sources.values())).new_zeros(*batch, 0)


def interpret(
    roots: Sequence[Node],
    inputs: Mapping[str, Any],
    count: int,
    dtype: torch.dtype = torch.float64,
    draws: dict[int, Tensor] | None = None,
) -> Tensor:
    """The values of `roots` on the CPU, `(count, len(roots))`, given the table and other inputs `(count, size)`.

    Random numbers are taken from `draws`, which gains those that it lacks.
    """
    known, host = {} if draws is None else draws, torch.device("cpu")
    generator = torch.Generator().manual_seed(len(known))

    def sample(node: Node, args: Sequence[Tensor]) -> Tensor:
        if node.payload not in known:
            known[node.payload] = PRIMITIVES[node.op].evaluate((count,), generator, *args)
        return known[node.payload]

    sources = {source: tensor.to(host, dtype) for source, tensor in inputs.items() if source != "table"}
    sources.setdefault("x", torch.zeros(count, 0, dtype=dtype, device=host))
    return Interpreter(roots, inputs.get("table"), dtype, host).stacked((count,), sample, **sources)
