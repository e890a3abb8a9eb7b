"""Where searches run other than in this process: the user's executor, or local workers that start when they pay."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias

from pyomo_simpsa.workers.processes import ONE_THREAD, Worker

_WORTH_STARTING = 0.2  # seconds into a solve
_USUAL_WIDTH = 4  # of an executor that does not say


def width_of(executor: Any, threads: int) -> int:
    """How many tasks to have running at once."""
    if executor is None or threads > 1:
        return threads
    return int(getattr(executor, "_max_workers", _USUAL_WIDTH))


def submit_afresh(executor: Any, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Dask answers a task that it has seen from its cache, so each gets a serial number of its own."""
    return executor.submit(_numbered, uuid.uuid4().hex, function, *arguments)


def _numbered(serial: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _warmed_up(warm_up: Callable[[], None], function: Callable[..., Any], *arguments: Any) -> Any:
    warm_up()
    return function(*arguments)


class GivenExecutor:
    """Takes every task that is ready."""

    works_here = False

    def __init__(self, executor: Any, warm_up: Callable[[], None]) -> None:
        self._executor = executor
        self._warm_up = warm_up

    def has_room(self, elapsed: float) -> bool:
        return True

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return submit_afresh(self._executor, _warmed_up, self._warm_up, function, *arguments)

    def close(self) -> None:
        """The executor belongs to the user, so it is never shut down."""


class LocalWorkers:
    """Processes beside this one, which also takes tasks."""

    works_here = True

    def __init__(self, count: int = 0, warm_up: Callable[[], None] = lambda: None) -> None:
        self._count = count
        self._warm_up = warm_up
        self._last_tasks: dict[Worker, Future[Any]] = {}
        self._lost: list[Worker] = []  # in a task. One that cannot even warm up is not replaced

    def has_room(self, elapsed: float) -> bool:
        """Until a worker has loaded the kernels, this process would finish a task sooner."""
        while elapsed > _WORTH_STARTING and len(self._last_tasks) < self._count + len(self._lost):
            worker = Worker(ONE_THREAD)
            self._last_tasks[worker] = worker.submit(self._warm_up)
        return self._idle() is not None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        worker = self._idle()
        assert worker is not None
        task = self._last_tasks[worker] = worker.submit(function, *arguments)
        lost = self._lost
        task.add_done_callback(lambda done: lost.append(worker) if done.cancelled() or done.exception() else None)
        return task

    def close(self) -> None:
        for worker in self._last_tasks:
            worker.shutdown()

    def _idle(self) -> Worker | None:
        for worker, task in self._last_tasks.items():
            if task.done() and not task.cancelled() and task.exception() is None:
                return worker
        return None


Workers: TypeAlias = GivenExecutor | LocalWorkers
