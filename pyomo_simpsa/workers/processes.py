"""A Python process that runs functions for this one, and cannot outlive it.

`multiprocessing` and the pools built on it leave a resource tracker behind, need a main guard, and refuse to start from
a daemon. A plain subprocess with two pipes does none of that, and can be killed along with whatever it started.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import IO, Any

import cloudpickle

from pyomo_simpsa.workers import worker

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class ProcessDied(RuntimeError):
    """The process ended before it had answered."""


class Worker(Executor):
    """It runs one task at a time. A thread here waits for the answer."""

    def __init__(self, environment: Mapping[str, str] | None = None, is_quiet: bool = False) -> None:
        self._waiter = ThreadPoolExecutor(1, "pyomo-simpsa worker")
        output = None if is_quiet else _copy_of_output()
        try:
            self._process = subprocess.Popen(
                [sys.executable, worker.__file__, str(2 if output is None else output), str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if is_quiet else None,
                env={**os.environ, **(environment or {})},
                pass_fds=() if output is None else (output,),
                start_new_session=worker.IS_POSIX,
            )
        finally:
            if output is not None:
                os.close(output)
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests: IO[bytes] = self._process.stdin
        self._replies: IO[bytes] = self._process.stdout
        pickle.dump(sys.path, self._requests)

    def submit(self, function: Callable[..., Any] | str, /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        """For a function that is given by its name, see `worker._load`."""
        return self._waiter.submit(self._run, function, *arguments)

    def _run(self, function: Callable[..., Any] | str, *arguments: Any) -> Any:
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
        """Any thread may call this. A task that is not done then raises `ProcessDied`."""
        if self._process.returncode is None:
            worker.kill_with_children(self._process.pid)
            with contextlib.suppress(OSError):
                self._process.kill()
        self._process.wait()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the process at once, whatever it is doing."""
        self.kill()
        self._waiter.shutdown()
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(OSError):
                pipe.close()


def _copy_of_output() -> int | None:
    try:
        return os.dup(1) if worker.IS_POSIX else None
    except OSError:  # a process may lack one
        return None
