"""Turns a recorded call into a scalar graph, with an array of nodes for each block of memory."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_smc2.graph.aten import Array, Booleans, Call, find_rule
from torch_smc2.graph.nodes import Node, call, constant, leaf, lift
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.simplification import as_mask, as_real
from torch_smc2.graph.tape import Known, Trace, View


@dataclass
class Lowered:
    outputs: list[Node]
    """The elements of all results, in order."""
    draws: list[list[Node]]
    """The elements of each random operation's result."""


def lower(trace: Trace, table_start: int = 0, zeros: Collection[int] = ()) -> Lowered:
    """Build `trace` in the active graph. Its known values are numbered from `table_start`, and `zeros` are 0."""
    memory, draws = _Memory(table_start, zeros), []
    for source, start, view in trace.inputs:
        whole = not view.dtype.is_floating_point
        memory.write(view, [leaf(source, start + index, whole) for index in range(math.prod(view.shape))])
    for op, args, options, views in trace.entries:
        rule = find_rule(op)
        assert rule is not None
        site = Call(op, *((views[0].shape, views[0].dtype) if views else ((), torch.bool)))
        try:
            results = rule(site, *map(memory.read, args), **{name: memory.read(value) for name, value in options})
        except (TypeError, ValueError, IndexError) as error:
            raise Untraceable(f"it calls {op} in a way that the fused engine lacks") from error
        for view, result in zip(views, results if isinstance(results, tuple) else (results,)):
            if result is not None:
                memory.write(view, result)
        if torch.Tag.nondeterministic_seeded in op.tags:
            draws.append(list(memory.read(views[0]).flat))
    return Lowered([as_real(node) for output in trace.outputs for node in memory.read(output).flat], draws)


class _Memory:
    def __init__(self, table_start: int, zeros: Collection[int]) -> None:
        self._table_start, self._zeros = table_start, zeros
        self._blocks: dict[int, Array] = {}

    def read(self, operand: Any) -> Any:
        """An argument, with arrays of nodes for its tensors and numbers."""
        if isinstance(operand, Known):
            whole = not operand.dtype.is_floating_point
            nodes = [self._known(element, whole) for element in operand.elements]
            return _array([_cast(node, operand.dtype) for node in nodes], operand)
        if isinstance(operand, View):
            block, positions = self._locate(operand)
            nodes = block[positions].tolist()
            if any(node is None for node in nodes):
                raise Untraceable("it uses a by-product of an operation, which the fused engine does not compute")
            if operand.detached and operand.dtype.is_floating_point:
                nodes = [call("detach", node) for node in nodes]
            return _array(nodes, operand)
        return [self.read(item) for item in operand] if isinstance(operand, tuple) else operand

    def write(self, view: View, values: Any) -> None:
        block, positions = self._locate(view)
        nodes = [_cast(lift(value), view.dtype) for value in np.asarray(values, dtype=object).flat]
        block[positions] = nodes

    def _known(self, element: str | int, whole: bool) -> Node:
        if isinstance(element, str):
            return constant(float(element))
        place = self._table_start + element
        return constant(0) if place in self._zeros else leaf("table", place, whole)

    def _locate(self, view: View) -> tuple[Array, np.ndarray]:
        positions = np.array(view.offset)
        for size, stride in zip(view.shape, view.strides):
            positions = positions[..., None] + stride * np.arange(size)
        block = self._blocks.get(view.block, np.empty(0, object))
        missing = max(positions.max(initial=-1) + 1 - len(block), 0)
        block = self._blocks[view.block] = np.concatenate([block, np.empty(missing, object)]) if missing else block
        return block, positions.reshape(-1)


def _array(nodes: list[Node], like: View | Known) -> Array:
    array = np.array(nodes, dtype=object).reshape(like.shape)
    return array.view(Booleans) if like.dtype in (torch.bool, torch.uint8) else array


def _cast(node: Node, dtype: torch.dtype) -> Node:
    if dtype is torch.bool:
        return as_mask(node)
    return as_real(node) if dtype.is_floating_point else call("trunc", node)
