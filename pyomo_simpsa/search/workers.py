"""Where rounds run other than in this process: the user's executor, or local processes started when they pay."""

from __future__ import annotations

import importlib
import multiprocessing
import signal
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_WORTH_STARTING = 0.2  # seconds into a solve
_FEEDER_TIME = 0.05


def _warmed_up(warm_up: Callable[[], None], function: Callable[..., Any], *arguments: Any) -> Any:
    """Uno's rounding depends on the first problem that its process solved, so every process starts with the same."""
    warm_up()
    return function(*arguments)


def _initializer() -> Callable[[], None]:
    def initialize() -> None:  # nested, so that it is sent by value and runs before this package is imported
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # The import makes a lock. Under "spawn" that has a name, which a killed worker would leak with a warning.
        method = multiprocessing.get_start_method(allow_none=True)
        if "fork" in multiprocessing.get_all_start_methods():
            multiprocessing.set_start_method("fork", force=True)
        importlib.import_module("pyomo_simpsa")
        multiprocessing.set_start_method(method, force=True)

    return initialize


class GivenExecutor:
    """Takes every round that is ready. It belongs to the user, so it is never shut down."""

    works_here = False

    def __init__(self, executor: Any, warm_up: Callable[[], None]) -> None:
        self._executor, self._warm_up = executor, warm_up

    def has_room(self, busy: int, elapsed: float) -> bool:
        return True

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(_warmed_up, self._warm_up, function, *arguments)

    def recover(self) -> None:
        """A cluster replaces its own workers."""

    def close(self) -> None:
        """Leave the executor to its owner."""


class LocalWorkers:
    """Processes beside this one, which also runs rounds. Loky needs no main guard, and never forks."""

    works_here = True

    def __init__(self, count: int, warm_up: Callable[[], None]) -> None:
        self._count, self._warm_up = count, warm_up
        self._executor: Any = None
        self._started: Future[Any] | None = None

    def has_room(self, busy: int, elapsed: float) -> bool:
        if self._executor is None and self._count and elapsed > _WORTH_STARTING:
            from loky import ProcessPoolExecutor

            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._executor = ProcessPoolExecutor(self._count, initializer=_initializer(), env=threads)
            self._started = self._executor.submit(self._warm_up)
        # Until a worker has loaded the kernels, this process would finish a round sooner.
        return self._started is not None and self._started.done() and busy < self._count

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(_warmed_up, self._warm_up, function, *arguments)

    def recover(self) -> None:
        """One dead worker breaks the whole pool, so the next round starts another."""
        self.close()

    def close(self) -> None:
        if self._executor is not None:
            feeder = getattr(getattr(self._executor, "_call_queue", None), "_thread", None)
            self._executor.shutdown(wait=True, kill_workers=True)
            if feeder is not None:  # it frees the queue's locks; cut off by an exit, it would cause a warning of leaks
                feeder.join(_FEEDER_TIME)
        self._executor = self._started = None
