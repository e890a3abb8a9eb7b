"""Run calls of black boxes elsewhere: side by side, and where one that hangs or crashes can be given up."""

from __future__ import annotations

import math
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from pyomo_simpsa.tape.blackbox import Arguments, Job, Reply
from pyomo_simpsa.workers.packing import pack
from pyomo_simpsa.workers.pools import submit_afresh
from pyomo_simpsa.workers.processes import ProcessDied, Worker

_POLL = 0.02  # seconds
# A worker defines these for itself. Importing this package there would load Pyomo, which takes longer than many calls.
_INSTALL = "import pickle, sys; sys.modules.setdefault('_black_boxes', {})[key] = pickle.loads(packed)"
_CALL = "__import__('sys').modules['_black_boxes'][key](*arguments)"


class _Caller(Worker):
    """A worker that keeps the functions that it has loaded."""

    def __init__(self) -> None:
        super().__init__()
        self._loaded: set[int] = set()

    def call(self, packed: bytes, arguments: Arguments, timeout: float | None) -> Future[Reply]:
        return self._waiter.submit(self._reply, packed, arguments, timeout)

    def _reply(self, packed: bytes, arguments: Arguments, timeout: float | None) -> Reply:
        """Loading the function does not count toward the timeout."""
        timer = threading.Timer(timeout or 0.0, self.kill)
        began = math.nan
        try:
            if hash(packed) not in self._loaded:
                self._run(exec, _INSTALL, {"key": hash(packed), "packed": packed})
                self._loaded.add(hash(packed))
            began = time.perf_counter()
            if timeout is not None:
                timer.start()
            value = self._run(eval, _CALL, {"key": hash(packed), "arguments": arguments})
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
        with _Caller() as caller:
            return caller.call(function, arguments, timeout).result()
    loaded = pickle.loads(function) if isinstance(function, bytes) else function
    began = time.perf_counter()
    return Reply(loaded(*arguments), None, time.perf_counter() - began)


class CallPool:
    """A `Runner` on the user's executor, or else on processes that are started when first needed."""

    def __init__(self, width: int, timeout: float | None, executor: Any = None) -> None:
        self.width = width
        self._timeout = timeout
        self._executor = executor
        self._packed: dict[int, tuple[Any, bytes]] = {}  # by the id of a function, which it keeps alive
        self._last_calls: dict[_Caller, Future[Reply] | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CallPool, (1, self._timeout)  # a chain that is sent away has one core

    def pack(self, function: Callable[..., Any]) -> Any:
        """Raises if the function cannot be sent. An executor's threads can run it as it is."""
        if isinstance(self._executor, ThreadPoolExecutor) and self._timeout is None:
            return function
        if id(function) not in self._packed:
            self._packed[id(function)] = function, pack(function)
        return self._packed[id(function)][1]

    def run(self, jobs: Sequence[Job], must_stop: Callable[[], bool]) -> Iterator[tuple[int, Reply]]:
        waiting = list(enumerate(jobs))[::-1]
        running = dict[Future[Reply], int]()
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
        for caller in self._last_calls:
            caller.shutdown()
        self._last_calls = {}

    def _submit(self, packed: Any, arguments: Arguments) -> Future[Reply]:
        if self._executor is not None:
            return submit_afresh(self._executor, _call_for_executor, packed, arguments, self._timeout)
        for caller in [caller for caller in self._last_calls if not caller.is_alive]:
            caller.shutdown()
            del self._last_calls[caller]
        while len(self._last_calls) < self.width:
            self._last_calls[_Caller()] = None
        caller = next(caller for caller, call in self._last_calls.items() if call is None or call.done())
        call = self._last_calls[caller] = caller.call(packed, arguments, self._timeout)
        return call
