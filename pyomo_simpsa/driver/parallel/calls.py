"""Run calls of black boxes elsewhere: side by side, and where one that hangs or crashes can be given up."""

from __future__ import annotations

import math
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from pyomo_simpsa.driver.parallel.packing import pack
from pyomo_simpsa.driver.parallel.processes import ProcessDied, Subprocess
from pyomo_simpsa.driver.parallel.workers import submit_afresh
from pyomo_simpsa.tape.blackbox import Arguments, Job, Reply

_POLL = 0.02  # seconds
# A worker defines these for itself. Importing this package there would load Pyomo, which takes longer than many calls.
_INSTALL = "import pickle, sys; sys.modules.setdefault('_black_boxes', {})[key] = pickle.loads(packed)"
_CALL = "__import__('sys').modules['_black_boxes'][key](*arguments)"


class _Worker:
    """A process, and the functions that it has loaded."""

    def __init__(self) -> None:
        self.process, self._loaded = Subprocess(), set[int]()

    def call(self, packed: bytes, arguments: Arguments, timeout: float | None) -> Reply:
        """Loading the function does not count toward the timeout."""
        timer, began = threading.Timer(timeout or 0.0, self.process.kill), math.nan
        try:
            if hash(packed) not in self._loaded:
                self.process.run(exec, _INSTALL, {"key": hash(packed), "packed": packed})
                self._loaded.add(hash(packed))
            began = time.perf_counter()
            if timeout is not None:
                timer.start()
            value = self.process.run(eval, _CALL, {"key": hash(packed), "arguments": arguments})
            return Reply(value, None, time.perf_counter() - began)
        except BaseException as error:  # the function's own `sys.exit` too
            seconds = time.perf_counter() - began
            if isinstance(error, ProcessDied) and timeout is not None and seconds >= timeout:
                return Reply(None, TimeoutError(f"the call was given up after {timeout:g} s"), seconds)
            return Reply(None, error if isinstance(error, Exception) else RuntimeError(repr(error)), seconds)
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()


def _call_for_executor(function: Callable[..., Any] | bytes, arguments: Arguments, timeout: float | None) -> Reply:
    if isinstance(function, bytes) and timeout is not None:
        worker = _Worker()
        try:
            return worker.call(function, arguments, timeout)
        finally:
            worker.process.close()
    began, loaded = time.perf_counter(), pickle.loads(function) if isinstance(function, bytes) else function
    return Reply(loaded(*arguments), None, time.perf_counter() - began)


class CallPool:
    """A `Runner` on the user's executor, or else on processes that are started when first needed."""

    def __init__(self, width: int, timeout: float | None, executor: Any = None) -> None:
        self.width, self._timeout, self._executor = width, timeout, executor
        self._packed: dict[int, bytes] = {}
        self._waiters: ThreadPoolExecutor | None = None
        self._workers: list[_Worker] = []
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()

    def __reduce__(self) -> tuple[Any, ...]:
        return CallPool, (1, self._timeout)  # a chain that is sent away has one core

    def pack(self, function: Callable[..., Any]) -> Any:
        """Raises if the function cannot be sent. An executor's threads can run it as it is."""
        if isinstance(self._executor, ThreadPoolExecutor) and self._timeout is None:
            return function
        if id(function) not in self._packed:
            self._packed[id(function)] = pack(function)
        return self._packed[id(function)]

    def run(self, jobs: Sequence[Job], must_stop: Callable[[], bool]) -> Iterator[tuple[int, Reply]]:
        waiting, running = list(enumerate(jobs))[::-1], dict[Future[Reply], int]()
        try:
            while waiting or running:
                while waiting and len(running) < self.width:
                    k, (function, arguments) = waiting.pop()
                    running[self._submit(self.pack(function), arguments)] = k
                for future in wait(running, _POLL, FIRST_COMPLETED).done:
                    error = future.exception()
                    failure = Reply(None, error, 0.0) if isinstance(error, Exception) else None
                    yield running.pop(future), failure or future.result()
                if (waiting or running) and must_stop():
                    return
        finally:
            for future in running:
                future.cancel()
            if running:
                self.close()

    def close(self) -> None:
        for worker in self._workers:
            worker.process.kill()
        if self._waiters is not None:
            self._waiters.shutdown()
        for worker in self._workers:
            worker.process.close()
        self._waiters, self._workers, self._idle = None, [], queue.SimpleQueue()

    def _submit(self, packed: Any, arguments: Arguments) -> Future[Reply]:
        if self._executor is not None:
            return submit_afresh(self._executor, _call_for_executor, packed, arguments, self._timeout)
        if self._waiters is None:
            self._waiters = ThreadPoolExecutor(self.width, "pyomo-simpsa call")
            for _ in range(self.width):
                self._idle.put(self._start())
        worker = self._idle.get()
        if not worker.process.is_alive:
            worker.process.close()
            self._workers.remove(worker)
            worker = self._start()
        return self._waiters.submit(self._call, worker, packed, arguments)

    def _start(self) -> _Worker:
        self._workers.append(_Worker())
        return self._workers[-1]

    def _call(self, worker: _Worker, packed: bytes, arguments: Arguments) -> Reply:
        try:
            return worker.call(packed, arguments, self._timeout)
        finally:
            self._idle.put(worker)
