"""Replace a file that other runs may be replacing too."""

from __future__ import annotations

import contextlib
import glob
import os
import time
from collections.abc import Iterator
from pathlib import Path

_STALE = 2.0  # seconds after which a lock is taken to be that of a run that was killed
_RETRY = 0.005  # seconds


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """By a file beside it, which works on every system and leaves nothing behind."""
    lock, last = path.with_name(f"{path.name}.lock"), time.monotonic() + _STALE
    while True:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            with contextlib.suppress(FileNotFoundError):
                if time.time() - lock.stat().st_mtime > _STALE or time.monotonic() > last:
                    lock.unlink()
            time.sleep(_RETRY)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


def replace(path: Path, content: bytes) -> None:
    """In one step, so that a kill at any moment leaves a whole file. Under the lock, other drafts are dead runs'."""
    for draft in path.parent.glob(f"{glob.escape(path.name)}.*.tmp"):
        if draft.name[len(path.name) + 1 : -len(".tmp")].isdigit():
            with contextlib.suppress(OSError):
                draft.unlink()
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
