"""Replace a file that other runs may be reading or replacing too."""

from __future__ import annotations

import os
import time
from pathlib import Path

import filelock

_PAUSES = 0.01, 0.05, 0.25, 1.0  # seconds. Windows refuses to replace a file while any program has it open


def locked(path: Path) -> filelock.BaseFileLock:
    path.parent.stat()  # the lock would make a missing folder, which is more likely a slip
    return filelock.FileLock(path.with_name(f"{path.name}.lock"))


def replace(path: Path, content: bytes) -> None:
    """In one step, so that a kill at any moment leaves a whole file. The lock makes the draft this run's own."""
    draft = path.with_name(f"{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for pause in _PAUSES:
            try:
                draft.replace(path)
                return
            except PermissionError:
                time.sleep(pause)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
