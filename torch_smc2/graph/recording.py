"""Records the ATen operations of one call.

Memory is followed rather than tensors, so views need no entry, and a write through one is seen by all. Operations on
known values alone simply run: only their results are kept, where they meet something that varies.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_smc2._compat import (
    DispatchMode,
    OpOverload,
    disable_torch_function,
    find_decomposition,
    schema_arguments,
    storage_address,
)
from torch_smc2.graph.aten import find_rule
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.tape import Entry, Input, Known, Tape, Trace, View
from torch_smc2.graph.watching import READS_VALUES, Watcher, tensors_in

_MAX_KNOWN = 1_000_000
_MAX_ENTRIES = 20_000
_MAX_LITERAL = 1024
_DTYPES = {torch.float32, torch.float64, torch.bool, torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8}

# Literals that may stand in the source, besides small quarters. Others are likely settings, which users change.
_LIMITS = [torch.finfo(dtype) for dtype in (torch.float32, torch.float64)]
_FIXED = [math.inf, math.pi, math.log(2), math.log(math.pi), math.log(2 * math.pi), 0.5 * math.log(2 * math.pi)]
_FIXED += [math.log(math.sqrt(2 * math.pi)), 0.5 * math.log(math.pi), math.sqrt(2), math.sqrt(0.5), 2 * math.pi]
_FAMILIAR = {*_FIXED, *np.array(_FIXED, np.float32).tolist()}
_FAMILIAR |= {value for info in _LIMITS for value in (info.eps, 1 - info.eps, info.tiny, info.max)}

# These read only the shape and dtype of their tensor argument.
_SHAPE_ONLY = {
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided"),
}
_IGNORED_OPTIONS = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking", "generator"}


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Mapping[str, Input],
    dtype: torch.dtype,
    draws: Sequence[Tensor] = (),
) -> Tape:
    """Run `function(**inputs)`. Its random operations give `draws`, where there are any."""
    recorder = _Recorder(dtype, draws)
    passed = {name: given for name, given in inputs.items() if not given.is_held}
    tensors = {name: given.tensor.clone(memory_format=torch.contiguous_format) for name, given in passed.items()}
    views = tuple(
        (given.source, given.start, recorder.adopt(tensors.get(name, given.tensor))) for name, given in inputs.items()
    )
    try:
        with Watcher(recorder.varies, recorder.refuse, recorder.detached), recorder:
            results = list(function(**tensors))
    except Exception as error:
        raise Untraceable(recorder.refusal or f"tracing it raised {type(error).__name__}: {error}") from error
    if recorder.refusal:  # The model caught the exception.
        raise Untraceable(recorder.refusal)
    outputs = tuple(recorder.operand(result) for result in results)
    return Tape(Trace(views, tuple(recorder.entries), outputs), recorder.known, results)


@dataclass
class _Memory:
    """What is known of one storage. Holding a tensor on it keeps its address from being used again."""

    tensor: Tensor
    held: bool
    """Whether its values come from tensors that were there before the call."""
    outside: bool = False
    """Whether it was there itself."""
    block: int | None = None
    """Its number, once its values vary."""
    copies: dict[tuple, Known] = field(default_factory=dict)


class _Schema(NamedTuple):
    name: str
    kinds: dict[str, str]
    written: tuple[str, ...]
    is_view: bool
    is_random: bool


@cache
def _schema(op: OpOverload) -> _Schema:
    kinds = {}
    for argument in schema_arguments(op):
        kind = str(argument.type).removeprefix("Optional[").removesuffix("]")
        if argument.name in _IGNORED_OPTIONS or argument.is_out:
            kinds[argument.name] = "ignored"
        elif argument.name in ("index", "indices"):
            kinds[argument.name] = "index"
        else:
            kinds[argument.name] = "number" if kind in ("Tensor", "number", "float") else "plain"
    written = tuple(arg.name for arg in schema_arguments(op) if arg.alias_info and arg.alias_info.is_write)
    name = op.overloadpacket.__name__
    is_view = op.is_view or torch.Tag.inplace_view in op.tags or name.startswith(("_unsafe_view", "unsafe_split"))
    return _Schema(name, kinds, written, is_view, torch.Tag.nondeterministic_seeded in op.tags)


def _is_simple(value: float) -> bool:
    return (abs(value) <= 32 and (4.0 * value).is_integer()) or abs(value) in _FAMILIAR or value != value


class _Recorder(DispatchMode):
    def __init__(self, dtype: torch.dtype, draws: Sequence[Tensor]) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.known: list[float] = []
        self.detached: dict[int, Tensor] = {}
        self.refusal: str | None = None
        self._largest_integer = 2 / torch.finfo(dtype).eps
        self._draws = list(draws)
        self._memories: dict[int, _Memory] = {}
        self._literals: dict[tuple[float, type], int] = {}
        self._num_blocks = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        schema, kwargs = _schema(op), kwargs or {}
        if schema.is_view:
            return self._alias(op, schema, args, kwargs)
        memories = [self._memory(tensor) for tensor in tensors_in((*args, *kwargs.values()))]
        if schema.name in _SHAPE_ONLY:
            memories = []
        written = []
        if schema.written:
            named = dict(zip(schema.kinds, args), **kwargs)
            written = [self._memory(tensor) for tensor in tensors_in([named.get(name) for name in schema.written])]
            if any(memory.outside for memory in written):
                raise self.refuse("it changes a tensor of the model in place")
        if schema.is_random or any(memory.block is not None for memory in memories):
            return self._record(op, schema, args, kwargs, written)

        result, held = op(*args, **kwargs), any(memory.held for memory in memories)
        for tensor in tensors_in(result):
            if "empty" in schema.name:
                tensor.zero_()  # Whatever was in the memory would make two recordings differ.
            self._memories.setdefault(storage_address(tensor), _Memory(tensor, held))
        for memory in written:
            memory.held, memory.copies = memory.held or held, {}
        return result

    def refuse(self, reason: str) -> Untraceable:
        self.refusal = self.refusal or reason
        return Untraceable(reason)

    def varies(self, tensor: Tensor) -> bool:
        return self._memory(tensor).block is not None

    def adopt(self, tensor: Tensor) -> View:
        """Take `tensor` as one that varies."""
        memory = self._memories.setdefault(storage_address(tensor), _Memory(tensor, False))
        if memory.block is None:
            if tensor.dtype not in _DTYPES:
                raise self.refuse(f"it computes in {tensor.dtype}")
            memory.block, self._num_blocks = self._num_blocks, self._num_blocks + 1
        return View(memory.block, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()), tensor.dtype)

    def operand(self, tensor: Tensor, is_index: bool = False) -> View | Known:
        memory = self._memory(tensor)
        layout = (tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()), tensor.dtype)
        if memory.block is not None:
            if tensor.dtype is not memory.tensor.dtype:
                raise self.refuse("it reads the bits of a tensor as another dtype")
            return View(memory.block, *layout, id(tensor) in self.detached)
        if (layout, is_index) not in memory.copies:
            memory.copies[layout, is_index] = self._copy(tensor, memory.held, is_index)
        return memory.copies[layout, is_index]

    def _memory(self, tensor: Tensor) -> _Memory:
        address = storage_address(tensor)
        if address not in self._memories:
            self._memories[address] = _Memory(tensor, held=True, outside=True)
        return self._memories[address]

    def _alias(self, op: OpOverload, schema: _Schema, args: tuple, kwargs: dict) -> Any:
        if schema.name == "lift_fresh":  # The result of torch.tensor(...).
            self._memories.setdefault(storage_address(args[0]), _Memory(args[0], held=False))
        result = op(*args, **kwargs)
        if id(args[0]) in self.detached:
            self.detached.update((id(tensor), tensor) for tensor in tensors_in(result))
        # Composite operations such as `reshape` and `to` count as views, but may copy.
        if any(storage_address(tensor) != storage_address(args[0]) for tensor in tensors_in(result)):
            return self._decompose(op, args, kwargs)
        return result

    def _record(self, op: OpOverload, schema: _Schema, args: tuple, kwargs: dict, written: list[_Memory]) -> Any:
        if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
            raise self.refuse("it draws from a torch.Generator of its own")
        if find_rule(op) is None:
            return self._decompose(op, args, kwargs)
        if len(self.entries) > _MAX_ENTRIES:
            raise self.refuse("it is too large to compile")
        for memory in written:
            if memory.block is None:
                self._start_varying(memory)
        kinds = schema.kinds
        operands = tuple(self._argument(arg, kind) for arg, kind in zip(args, kinds.values()) if kind != "ignored")
        options = tuple((k, self._argument(v, kinds[k])) for k, v in kwargs.items() if kinds[k] != "ignored")
        result = op(*args, **kwargs)
        tensors = tensors_in(result)
        if schema.is_random and self._draws:
            tensors[0].copy_(self._draws.pop(0).reshape(tensors[0].shape))
        # A cast adds no rounding to what its argument had.
        if tensors and tensors[0].dtype in (torch.int64, torch.int32) and schema.name != "_to_copy":
            self._check_integers(tensors[0].flatten().tolist())
        self.entries.append(Entry(op, operands, options, tuple(map(self.adopt, tensors))))
        return result

    def _check_integers(self, values: Sequence[float]) -> None:
        if values and max(map(abs, values)) > self._largest_integer:
            raise self.refuse("it computes with integers too large for the fit's dtype to hold exactly")

    def _decompose(self, op: Any, args: tuple, kwargs: dict) -> Any:
        """Record an operation that has no rule as the simpler ones that torch can break it into."""
        if torch.Tag.data_dependent_output in op.tags:
            raise self.refuse(f"{READS_VALUES}, with `.item()`, `if` or the like")
        if torch.Tag.dynamic_output_shape in op.tags:
            raise self.refuse(f"it calls {op}, whose result has a shape that depends on values")
        with self, disable_torch_function():
            result = op.decompose(*args, **kwargs)
            if result is NotImplemented and not _schema(op).is_random:
                decomposition = find_decomposition(op)
                result = result if decomposition is None else self._attempt(decomposition, args, kwargs)
        if result is NotImplemented:
            raise self.refuse(f"it calls {op}, which the fused engine lacks")
        return result

    def _attempt(self, decomposition: Callable, args: tuple, kwargs: dict) -> Any:
        earlier = self.refusal
        try:
            return decomposition(*args, **kwargs)
        except (Untraceable, RuntimeError):
            self.refusal = earlier  # The user knows the outer operation, not its parts.
            return NotImplemented

    def _start_varying(self, memory: _Memory) -> None:
        """Known memory is about to be written with something that varies. The rest of it keeps its values."""
        size = memory.tensor.untyped_storage().nbytes() // memory.tensor.element_size()
        whole = memory.tensor.as_strided((size,), (1,), 0)
        contents = self.operand(whole)
        self.entries.append(Entry(torch.ops.aten.clone.default, (contents,), (), (self.adopt(whole),)))

    def _argument(self, value: Any, kind: str) -> Any:
        if isinstance(value, Tensor):
            return self.operand(value, kind == "index")
        if isinstance(value, list | tuple):
            return tuple(self._argument(item, kind) for item in value)
        if kind == "number" and isinstance(value, int | float):
            return Known((self._literal(value),), (), torch.int64 if isinstance(value, int) else torch.float64)
        return value

    def _copy(self, tensor: Tensor, held: bool, is_index: bool) -> Known:
        if tensor.dtype not in _DTYPES:
            raise self.refuse(f"it computes in {tensor.dtype}")
        if len(self.known) + tensor.numel() > _MAX_KNOWN:
            raise self.refuse("it is too large to compile")
        values = tensor.flatten().tolist() if tensor.dim() else [tensor.item()]
        if not tensor.is_floating_point():
            self._check_integers(values)
        elements: Sequence[str | int]
        if is_index:  # It says which numbers are combined, so it belongs to the code.
            elements = tuple(repr(float(value)) for value in values)
        elif held or len(values) > _MAX_LITERAL:
            elements = range(len(self.known), len(self.known) + len(values))
            self.known += values
        else:
            elements = tuple(map(self._literal, values))
        return Known(elements, tuple(tensor.shape), tensor.dtype)

    def _literal(self, value: float) -> str | int:
        if _is_simple(value):
            return repr(float(value))
        position = self._literals.setdefault((value, type(value)), len(self.known))
        if position == len(self.known):
            self.known.append(value)
        return position
