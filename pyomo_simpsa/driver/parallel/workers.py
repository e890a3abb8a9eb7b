"""Where rounds run other than in this process: the user's executor, or local processes started when they pay."""

from __future__ import annotations

import queue
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

from pyomo_simpsa.driver.parallel.processes import Subprocess

_WORTH_STARTING = 0.2  # seconds into a solve
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _warmed_up(warm_up: Callable[[], None], function: Callable[..., Any], *arguments: Any) -> Any:
    """Uno's rounding depends on the first problem that its process solved, so every process starts with the same."""
    warm_up()
    return function(*arguments)


def submit_afresh(executor: Any, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Dask answers a task that it has seen from its cache, so each gets a serial number of its own."""
    return executor.submit(_numbered, uuid.uuid4().hex, function, *arguments)


def _numbered(serial: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


class GivenExecutor:
    """Takes every round that is ready. It belongs to the user, so it is never shut down."""

    works_here = False

    def __init__(self, executor: Any, warm_up: Callable[[], None]) -> None:
        self._executor, self._warm_up = executor, warm_up

    def has_room(self, elapsed: float) -> bool:
        return True

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return submit_afresh(self._executor, _warmed_up, self._warm_up, function, *arguments)

    def close(self) -> None:
        """Leave the executor to its owner."""


class LocalWorkers:
    """Processes beside this one, which also runs rounds. A thread here waits for each."""

    works_here = True

    def __init__(self, count: int, warm_up: Callable[[], None]) -> None:
        self._count, self._warm_up = count, warm_up
        self._processes: list[Subprocess] = []
        self._idle: queue.SimpleQueue[Subprocess] = queue.SimpleQueue()
        self._lost = 0

    @cached_property
    def _waiters(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self._count, "pyomo-simpsa worker")

    def has_room(self, elapsed: float) -> bool:
        while elapsed > _WORTH_STARTING and len(self._processes) < self._count + self._lost:
            self._processes.append(Subprocess(ONE_THREAD))
            self._waiters.submit(self._start, self._processes[-1])
        # Until a worker has loaded the kernels, this process would finish a round sooner.
        return not self._idle.empty()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._waiters.submit(self._run, self._idle.get(), function, *arguments)

    def close(self) -> None:
        if not self._processes:
            return
        for process in self._processes:
            process.kill()
        self._waiters.shutdown()
        for process in self._processes:
            process.close()

    def _start(self, process: Subprocess) -> None:
        process.run(self._warm_up)
        self._idle.put(process)

    def _run(self, process: Subprocess, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            result = process.run(function, *arguments)
        except BaseException:
            process.kill()
            self._lost += 1
            raise
        self._idle.put(process)
        return result
