"""A Python process that runs functions for this one, and cannot outlive it.

`multiprocessing` and the pools built on it leave a resource tracker behind, need a main guard, and refuse to start from
a daemon. A plain subprocess with two pipes does none of that, and can be killed along with whatever it started.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping
from typing import IO, Any

import cloudpickle

_IS_POSIX = os.name == "posix"
# Replies leave by the first standard output; what the functions print goes to the descriptor that is passed.
_SERVER = """
import os, pickle, queue, signal, sys, threading, traceback
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(int(sys.argv[1]), 1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], parent, inbox = pickle.load(requests), int(sys.argv[2]), queue.SimpleQueue()

def end():
    os.killpg(0, signal.SIGKILL) if os.name == "posix" else os._exit(1)

def listen():
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        end()

def watch():  # a fork of the parent may hold the pipe open
    while os.getppid() == parent:
        threading.Event().wait(0.5)
    end()

for task in (listen, watch) if os.name == "posix" else (listen,):
    threading.Thread(target=task, daemon=True).start()
import cloudpickle
while True:
    request = inbox.get()
    try:
        function, arguments = pickle.loads(request)
        reply = cloudpickle.dumps((True, function(*arguments)))
    except BaseException as error:
        try:
            error.__notes__ = [*getattr(error, "__notes__", ()), traceback.format_exc()]
            pickle.loads(reply := cloudpickle.dumps((False, error)))
        except Exception:
            reply = pickle.dumps((False, RuntimeError(traceback.format_exc())))
    sys.stdout.flush()
    pickle.dump(reply, replies)
    replies.flush()
"""


class ProcessDied(RuntimeError):
    """The process ended before it had answered."""


class Subprocess:
    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        output = _copy_of_output()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _SERVER, str(2 if output is None else output), str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **(environment or {})},
                pass_fds=() if output is None else (output,),
                start_new_session=_IS_POSIX,
            )
        finally:
            if output is not None:
                os.close(output)
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests: IO[bytes] = self._process.stdin
        self._replies: IO[bytes] = self._process.stdout
        pickle.dump(sys.path, self._requests)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Wait for the result, or raise what the function raised."""
        request = cloudpickle.dumps((function, arguments))
        try:
            pickle.dump(request, self._requests)
            self._requests.flush()
            reply = pickle.load(self._replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.kill()
            raise ProcessDied(f"the process ended with code {self._process.returncode}") from None
        succeeded, result = pickle.loads(reply)
        if not succeeded:
            raise result
        return result

    @property
    def is_alive(self) -> bool:
        return self._process.returncode is None

    def kill(self) -> None:
        """Any thread may call this. One that waits in `run` then gets `ProcessDied`."""
        if self._process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL) if _IS_POSIX else self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(OSError):
                pipe.close()


def _copy_of_output() -> int | None:
    try:
        return os.dup(1) if _IS_POSIX else None
    except OSError:  # a process may lack one
        return None
