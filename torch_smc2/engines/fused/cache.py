"""The folder of compiled code.

Code in it gets run, so it must be private to its user. Each file's name holds a digest of its content, so that a
damaged one is never loaded. The content is just what the compiler wrote, as a signed library's must be.
"""

import atexit
import hashlib
import logging
import os
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_dir

from torch_smc2.engines.fused.backend import headers

logger = logging.getLogger("torch_smc2")

# In seconds: how long to wait for another process that is building the same file.
_LOCK_TIMEOUT = 60


def name_for(suffix: str, *ingredients: str) -> str:
    """A file name that changes with the headers and with each ingredient."""
    return hashlib.sha256("\0".join([_headers_digest(), *ingredients]).encode()).hexdigest()[:40] + suffix


def fetch(name: str, build: Callable[[], bytes]) -> Path:
    """Find the file that is kept for `name`, or build and keep it."""
    folder = _private_folder(_chosen_folder())
    if path := _find(name, folder) or _find(name, _fallbacks.get(os.getpid())):
        return path
    if folder is None:
        return _store(build(), name, _fallback_folder())
    with ExitStack() as stack:
        with suppress(OSError):  # The lock only spares a second build, and a read-only cache cannot have one.
            stack.enter_context(FileLock(folder / f"{name}.lock", timeout=_LOCK_TIMEOUT))
        if path := _find(name, folder):
            return path
        content = build()
        try:
            return _store(content, name, folder)
        except OSError as error:
            logger.info("The cache %s cannot be written (%s), so this build is not kept.", folder, error)
            return _store(content, name, _fallback_folder())


def read(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _headers_digest() -> str:
    return hashlib.sha256(repr(headers()).encode()).hexdigest()


def _chosen_folder() -> Path:
    chosen = os.environ.get("TORCH_SMC2_CACHE") or user_cache_dir("torch_smc2", appauthor=False)
    return Path(os.path.expanduser(chosen)).absolute()


def _private_folder(folder: Path) -> Path | None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        logger.info("The cache %s cannot be made (%s), so builds are not kept.", folder, error)
        return None
    if _is_private(status):
        return folder
    logger.warning("Not using the cache %s, since another user could write to it. Set TORCH_SMC2_CACHE.", folder)
    return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _find(name: str, folder: Path | None) -> Path | None:
    """Find a private file that was kept for `name`, and whose content is still the one that it is named after."""
    for path in folder.glob(f"*-{name}") if folder else ():
        with suppress(OSError):
            if _is_private(path.stat()) and path.name == _sealed(name, path.read_bytes()):
                return path
    return None


def _sealed(name: str, content: bytes) -> str:
    return f"{hashlib.sha256(name.encode() + content).hexdigest()[:32]}-{name}"


def _store(content: bytes, name: str, folder: Path) -> Path:
    """Write a file by a rename. Another build has another name, so Windows is not asked to replace one in use."""
    path = folder / _sealed(name, content)
    descriptor, draft = tempfile.mkstemp(dir=folder, suffix=".partial")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    return path


_fallbacks: dict[int, Path] = {}


def _fallback_folder() -> Path:
    """A folder that lasts as long as this process."""
    process = os.getpid()
    if process not in _fallbacks:
        _fallbacks[process] = Path(tempfile.mkdtemp(prefix="torch_smc2-"))
        atexit.register(_remove_fallback_folder)
    return _fallbacks[process]


def _remove_fallback_folder() -> None:
    """A forked child inherits this call, but must leave its parent's folder alone."""
    if (folder := _fallbacks.get(os.getpid())) is not None:
        shutil.rmtree(folder, ignore_errors=True)
