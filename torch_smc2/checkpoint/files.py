"""Checkpoint files: written atomically, verified by a digest, and read without running any code."""

import glob
import hashlib
import io
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

from torch_smc2.checkpoint.schema import FORMAT
from torch_smc2.errors import CheckpointError


def read_bytes(path: Path) -> bytes | None:
    """The file's content, or `None` if there is no file yet."""
    try:
        return path.read_bytes()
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
        os.replace(draft, path)
    _sync_folder(path.parent)
    with suppress(OSError):
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
            left_by_a_kill.unlink()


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
            f"The checkpoint {path} cannot be written: {error.strerror or error}. Any earlier one is intact, and the "
            "sampler still holds its state: put this right, and repeat the call."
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
