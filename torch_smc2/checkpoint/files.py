"""Checkpoint files: written atomically, verified by a digest, and read without running any code."""

import glob
import hashlib
import io
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from torch_smc2.checkpoint.schema import FORMAT
from torch_smc2.errors import CheckpointError

_T = TypeVar("_T")

# In seconds, between attempts on a file that another program has open.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0) if os.name == "nt" else ()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the checkpoint at `path` against other jobs and samplers. The system frees it if the holder is killed.

    Raises:
        CheckpointError: At once, if another holds it or if it cannot be written.
    """
    check_writable(path)  # The lock would make a missing folder.
    path = path.resolve()
    lock_file = path.with_name(f".{path.name}.lock")
    lock = FileLock(lock_file, blocking=False)
    try:
        lock.acquire()
    except Timeout as error:
        raise CheckpointError(
            f"The checkpoint {path} is in use by another job or sampler, which holds {lock_file.name}. Wait for it to "
            "end, or give each fit a path of its own."
        ) from error
    except OSError as error:
        raise CheckpointError(f"The checkpoint {path} cannot be locked: {error}.") from error
    try:
        yield
    finally:
        # Safe only before the release: filelock refuses a file that was removed while it was being locked. Windows
        # refuses to remove an open file, and there filelock does it.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


def read_bytes(path: Path) -> bytes | None:
    """The file's content, or `None` if there is no file yet."""
    try:
        return _retrying(path.read_bytes)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise CheckpointError(f"The checkpoint {path} cannot be read: {error}.") from error


def decode(content: bytes, path: Path) -> Any:
    advice = "It was left as it is; move it away to start afresh."
    try:
        saved = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        # A newer format may have another digest, and is refused for being newer.
        vouched = isinstance(saved, dict) and "digest" in saved and saved.get("format", 0) <= FORMAT
        intact = not vouched or saved.pop("digest") == digest(saved)
    except Exception as error:
        raise CheckpointError(f"{path} is damaged or is not a checkpoint ({type(error).__name__}). {advice}") from error
    if not intact:
        raise CheckpointError(f"The checkpoint {path} is damaged: its content does not match its digest. {advice}")
    return saved


def write(saved: Mapping[str, Any], path: Path) -> None:
    """At every moment the file is either the old checkpoint or the new one, whole."""
    path, content = path.resolve(), io.BytesIO()
    torch.save({**saved, "digest": digest(saved)}, content)
    with _draft(path) as (draft, file):
        file.write(content.getbuffer())
        file.flush()
        os.fsync(file.fileno())
        file.close()
        with suppress(OSError):
            shutil.copymode(path, draft)
        _retrying(lambda: os.replace(draft, path))
    _sync_folder(path.parent)
    with suppress(OSError):
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
            left_by_a_kill.unlink()


def _retrying(action: Callable[[], _T]) -> _T:
    """Repeat an action that Windows refuses while a reader, a backup or a virus scanner has the file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _sync_folder(folder: Path) -> None:
    """Until then a power cut could bring back the old file. Not every system can do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_writable(path: Path) -> None:
    with _draft(path.resolve()):
        pass


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb") as file:
            yield draft, file
    except OSError as error:
        raise CheckpointError(
            f"{path} cannot be written: {error.strerror or error}. Any earlier file there is intact, and the fit is "
            "still in memory: put this right, and repeat the call."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def digest(value: Any) -> str:
    """Of nested plain values and tensors. Saved checkpoints hold it, so it must never change."""
    hasher = hashlib.sha256()
    for piece in _pieces(value):
        hasher.update(piece)
    return hasher.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        yield f"{value.dtype}{tuple(value.shape)}".encode()
        yield (
            value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes() if value.numel() else b""
        )
    elif isinstance(value, dict | list | tuple):
        yield f"[{len(value)}".encode()
        for item in value.items() if isinstance(value, dict) else value:
            yield from _pieces(item)
    else:
        yield f"{value!r},".encode()
