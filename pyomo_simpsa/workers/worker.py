"""The program of a worker process: run each function that arrives, and end with the parent.

It is run as a script. Importing the package would load Pyomo, which takes longer than many calls do.
"""

from __future__ import annotations

import contextlib
import importlib.machinery
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
import types
from typing import IO, Any

IS_POSIX = os.name == "posix"
_WATCH_INTERVAL = 0.5  # seconds


def kill_with_children(pid: int) -> None:
    """On POSIX the process must lead its group."""
    with contextlib.suppress(OSError):
        if IS_POSIX:
            os.killpg(pid, signal.SIGKILL)
        else:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)


def _end() -> None:
    kill_with_children(os.getpid())
    os._exit(1)


def _listen(requests: IO[bytes], inbox: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        _end()


def _watch(parent: int) -> None:
    """A fork of the parent may hold the pipe open."""
    while os.getppid() == parent:
        time.sleep(_WATCH_INTERVAL)
    _end()


def _load(path: str) -> None:
    """Make the functions of this file callable by their names."""
    loader = importlib.machinery.SourceFileLoader("loaded", path)
    loader.exec_module(module := types.ModuleType(loader.name))
    _NAMED.update(vars(module))


_NAMED: dict[str, Any] = {"load": _load}


def _answer(request: bytes) -> bytes:
    """Whether the function succeeded, and its result or its exception."""
    import cloudpickle  # from the parent's path

    try:
        function, arguments = pickle.loads(request)
        return cloudpickle.dumps((True, (_NAMED[function] if isinstance(function, str) else function)(*arguments)))
    except BaseException as raised:
        error: Any = raised
        try:
            error.__notes__ = [*getattr(error, "__notes__", ()), traceback.format_exc()]
            pickle.loads(reply := cloudpickle.dumps((False, error)))
        except Exception:
            return pickle.dumps((False, RuntimeError(traceback.format_exc())))
        return reply


def _serve(output: int, parent: int) -> None:
    """Replies leave by the first standard output; what the functions print goes to `output`."""
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(output, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.path[:] = pickle.load(requests)
    inbox = queue.SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    if IS_POSIX:
        threading.Thread(target=_watch, args=(parent,), daemon=True).start()
    while True:
        reply = _answer(inbox.get())
        sys.stdout.flush()
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
