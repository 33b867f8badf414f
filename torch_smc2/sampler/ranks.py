"""Sharing the parameter particles over the ranks of a `torch.distributed` group."""

import inspect
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
import torch.distributed as distributed
from torch import Tensor

from torch_smc2 import errors
from torch_smc2._compat import use_count
from torch_smc2.randomness import Key

_P = ParamSpec("_P")
_R = TypeVar("_R")

# In seconds: how long Gloo is given to drop the tensors of an exchange, and how often that is checked.
_RELEASE_TIMEOUT, _RELEASE_POLL = 5.0, 1e-5


class Ranks:
    """One process that holds all the particles."""

    rank, size = 0, 1

    def rows(self, total: int, rank: int | None = None) -> slice:
        """The particles, out of `total`, that a rank holds."""
        rank = self.rank if rank is None else rank
        return slice(total * rank // self.size, total * (rank + 1) // self.size)

    def count(self, total: int, rank: int | None = None) -> int:
        rows = self.rows(total, rank)
        return rows.stop - rows.start

    def own(self, key: Key) -> Key:
        return key.child(self.rank)

    def gather(self, local: Tensor, total: int, everywhere: bool = True) -> Tensor:
        """The rows of all ranks. Without `everywhere`, only rank 0 gets them."""
        return local

    def read(self, local: Tensor, total: int) -> Tensor:
        """The rows of all ranks, on the host in float64. This is the one way that a fit waits for its device."""
        return self.gather(local, total).to("cpu", torch.float64)

    def take(self, local: Tensor, ancestors: Tensor) -> Tensor:
        """This rank's rows of `whole[ancestors]`, for sorted `ancestors` on the host."""
        return local[ancestors.to(local.device)]

    def take_each(self, members: Iterable[Tensor | None], ancestors: Tensor) -> list[Tensor | None]:
        """As `take`, for each of several tensors on one device."""
        members = list(members)
        there = ancestors.to(next(local.device for local in members if local is not None))
        return [None if local is None else local[there] for local in members]

    def share(self, text: str) -> list[str]:
        """The text of each rank."""
        return [text]

    def broadcast(self, content: bytes | None) -> bytes | None:
        """What rank 0 passed."""
        return content

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on one rank inside this ends it on all."""
        yield

    def in_step(self, action: Callable[[], None]) -> None:
        """Do `action` on every rank or on none."""
        action()


def _heeding_ctrl_c_afterwards(exchange: Callable[_P, _R]) -> Callable[_P, _R]:
    """A rank that left between a roll call and what follows it would answer the others with the wrong message."""

    @wraps(exchange)
    def whole(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return exchange(*args, **kwargs)
        received = []
        signal.signal(signal.SIGINT, lambda number, frame: received.append(number))  # a frame would hold tensors
        try:
            return exchange(*args, **kwargs)
        finally:
            signal.signal(signal.SIGINT, handler)
            if received:
                handler(received[0], inspect.currentframe())

    return whole


class GroupRanks(Ranks):
    """Each exchange opens with a roll call, at which a rank that has failed says so instead."""

    def __init__(self, group: Any, device: torch.device | None = None) -> None:
        if not (distributed.is_available() and isinstance(group, distributed.ProcessGroup)):
            raise ValueError(f"process_group must be a torch.distributed group that holds this rank, not {group!r}.")
        self.group = group
        self.rank, self.size = distributed.get_rank(group), distributed.get_world_size(group)
        self._needs_cuda = "gloo" not in distributed.get_backend_config(group)
        self._has_nccl = "nccl" in distributed.get_backend_config(group)
        # NCCL refuses two ranks on one GPU, and the current device is 0 on every rank until the user sets it.
        self._gpu = device if device is not None and device.type == "cuda" else group.bound_device_id
        self._broken = False
        self._awaits_release = True

    @_heeding_ctrl_c_afterwards
    def gather(self, local: Tensor, total: int, everywhere: bool = True) -> Tensor:
        self._roll_call()
        parts = self._gather_uneven(local, [self.count(total, rank) for rank in range(self.size)], everywhere)
        return torch.cat(parts).to(local.device) if parts else local

    @_heeding_ctrl_c_afterwards
    def take(self, local: Tensor, ancestors: Tensor) -> Tensor:
        """Each distinct particle goes once to each rank that needs it, and is copied there."""
        self._roll_call()
        total = len(ancestors)
        shards = [self.rows(total, rank) for rank in range(self.size)]
        needed = [ancestors[rows].unique() for rows in shards]
        own = shards[self.rank]
        outgoing = [_within(indices, own) - own.start for indices in needed]
        incoming = [len(_within(needed[self.rank], rows)) for rows in shards]

        sent = local[torch.cat(outgoing).to(local.device)].to(self._carrier(local)).contiguous()
        received = sent.new_empty(sum(incoming), *sent.shape[1:])
        if local.shape[1:].numel():
            with self._exchanging(received, sent):
                distributed.all_to_all_single(received, sent, incoming, list(map(len, outgoing)), group=self.group)
        return received.to(local.device)[torch.searchsorted(needed[self.rank], ancestors[own]).to(local.device)]

    def take_each(self, members: Iterable[Tensor | None], ancestors: Tensor) -> list[Tensor | None]:
        return [None if local is None else self.take(local, ancestors) for local in members]

    @_heeding_ctrl_c_afterwards
    def share(self, text: str) -> list[str]:
        self._roll_call()
        return self._share(text)

    @_heeding_ctrl_c_afterwards
    def broadcast(self, content: bytes | None) -> bytes | None:
        length = int(self.share(str(-1 if content is None else len(content)))[0])
        if length <= 0:
            return None if length else b""
        buffer = torch.frombuffer(bytearray(content if self.rank == 0 and content else length), dtype=torch.uint8)
        buffer = buffer.to(self._carrier())
        with self._exchanging(buffer):
            distributed.broadcast(buffer, distributed.get_global_rank(self.group, 0), group=self.group)
        return buffer.cpu().numpy().tobytes()

    @contextmanager
    def together(self) -> Iterator[None]:
        self._broken = False
        try:
            yield
        except BaseException as error:
            if not self._broken:
                with suppress(errors.SMC2Error):
                    self._roll_call(f"{type(error).__name__}: {error}")
            raise
        self._roll_call()

    @_heeding_ctrl_c_afterwards
    def in_step(self, action: Callable[[], None]) -> None:
        self._roll_call()
        action()

    @_heeding_ctrl_c_afterwards
    def _roll_call(self, failure: str = "") -> None:
        flag = torch.tensor([bool(failure)], dtype=torch.int32, device=self._carrier())
        with self._exchanging(flag):
            distributed.all_reduce(flag, group=self.group)
        if flag.item():
            rank, message = next((rank, text) for rank, text in enumerate(self._share(failure)) if text)
            self._broken = True
            kind = getattr(errors, message.partition(":")[0], None)
            if not (isinstance(kind, type) and issubclass(kind, errors.SMC2Error)):
                kind = errors.SMC2Error
            raise kind(f"Rank {rank} stopped with {message}")

    def _share(self, text: str) -> list[str]:
        encoded = torch.tensor(list(text.encode(errors="replace")), dtype=torch.uint8, device="cpu")
        lengths = self._gather_uneven(torch.tensor([len(encoded)], device="cpu"), [1] * self.size)
        return [bytes(part.tolist()).decode() for part in self._gather_uneven(encoded, list(map(int, lengths)))]

    def _gather_uneven(self, local: Tensor, counts: list[int], everywhere: bool = True) -> list[Tensor]:
        padded = local.new_zeros(max(counts), *local.shape[1:], device=self._carrier(local))
        padded[: len(local)] = local
        parts = [torch.empty_like(padded) for _ in counts if everywhere or self.rank == 0]
        if padded.numel():
            with self._exchanging(padded, *parts):
                if everywhere:
                    distributed.all_gather(parts, padded, group=self.group)
                else:
                    distributed.gather(padded, parts or None, distributed.get_global_rank(self.group, 0), self.group)
        return [part[:count] for part, count in zip(parts, counts)]

    def _carrier(self, tensor: Tensor | None = None) -> torch.device:
        """NCCL carries only CUDA tensors, and Gloo's all-to-all only CPU ones."""
        if self._has_nccl and tensor is not None and tensor.is_cuda:
            return tensor.device
        if not self._needs_cuda:
            return torch.device("cpu")
        return self._gpu or torch.device("cuda", torch.cuda.current_device())

    @contextmanager
    def _exchanging(self, *tensors: Tensor) -> Iterator[None]:
        """Surround a collective on `tensors`: name a failure, and wait until Gloo has dropped them.

        Gloo's threads drop them after the collective has returned, and need the GIL for it. One that asks for it
        while Python exits aborts the process, and in torch 2.6 one that asks while its group is freed deadlocks.
        """
        on_host = [tensor for tensor in tensors if tensor.is_cpu]
        references = _count_references(on_host)
        try:
            yield
        except RuntimeError as error:
            self._broken = True
            raise errors.SMC2Error(
                f"Rank {self.rank} lost touch with another rank, which may have died: {error}"
            ) from error
        deadline = time.monotonic() + _RELEASE_TIMEOUT
        while self._awaits_release and _count_references(on_host) > references:
            time.sleep(_RELEASE_POLL)
            # Something else, such as a profiler, may keep the tensors of every exchange.
            self._awaits_release = time.monotonic() < deadline


def _count_references(tensors: list[Tensor]) -> int:
    """Count the references to `tensors`, from C++ and from Python."""
    return sum(use_count(tensor) + sys.getrefcount(tensor) for tensor in tensors)


def _within(indices: Tensor, rows: slice) -> Tensor:
    return indices[(indices >= rows.start) & (indices < rows.stop)]
