"""The time limit and Ctrl-C. Time spent compiling kernels is announced, and not counted."""

from __future__ import annotations

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event

_NOTICE = "pyomo-simpsa: compiling its kernels. This happens once after installing, and takes about half a minute."


class Clock:
    def __init__(self, limit: float | None) -> None:
        self.limit = math.inf if limit is None else limit
        self.interrupted = False
        self.in_user_code = False
        self._origin, self._reserved = time.perf_counter(), 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._origin

    @property
    def remaining(self) -> float:
        return self.limit - self._reserved - self.elapsed

    def reserve(self, seconds: float) -> None:
        """End the search this much before the limit."""
        self._reserved = seconds

    def discount(self, seconds: float) -> None:
        self._origin += seconds

    @contextlib.contextmanager
    def excusing_compilation(self) -> Iterator[None]:
        with event.install_listener("numba:compile", _CompilationListener(self)):
            yield

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a flag. An exception could not pass through the compiled code that polls the clock."""
        if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
            yield
            return
        previous = signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)

    def _interrupt(self, *_: Any) -> None:
        self.interrupted = True
        if self.in_user_code:  # a slow black box, or the compiler, must not be waited for
            self.in_user_code = False
            raise KeyboardInterrupt


@contextlib.contextmanager
def unless_compiling() -> Iterator[None]:
    """Leave the block quietly at the first kernel that is not in the cache."""
    with contextlib.suppress(_NotCached), event.install_listener("numba:compile", _Refusal()):
        yield


class _NotCached(BaseException):
    pass


class _Refusal(event.Listener):
    def on_start(self, happening: Any) -> None:
        if _is_ours(happening):
            raise _NotCached

    def on_end(self, happening: Any) -> None:
        """Nothing was started."""


def _is_ours(happening: Any) -> bool:
    return happening.data["dispatcher"].py_func.__module__.startswith("pyomo_simpsa")


class _CompilationListener(event.Listener):
    announced = False

    def __init__(self, clock: Clock) -> None:
        self._clock, self._depth, self._began = clock, 0, 0.0

    def on_start(self, happening: Any) -> None:
        if self._depth == 0 and _is_ours(happening):
            if not _CompilationListener.announced:
                _CompilationListener.announced = True
                print(_NOTICE, file=sys.stderr, flush=True)
            self._depth, self._began, self._clock.in_user_code = 1, time.perf_counter(), True
        elif self._depth:
            self._depth += 1

    def on_end(self, happening: Any) -> None:
        if self._depth == 1:
            self._clock.discount(time.perf_counter() - self._began)
            self._clock.in_user_code = False
        self._depth = max(self._depth - 1, 0)
