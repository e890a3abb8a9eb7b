"""Run independent searches: here, in local workers, or in the user's executor."""

from __future__ import annotations

import dataclasses
import math
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.driver.loading import warm_up
from pyomo_simpsa.driver.parallel.packing import pack
from pyomo_simpsa.driver.parallel.workers import GivenExecutor, LocalWorkers
from pyomo_simpsa.driver.searching import Finding, search
from pyomo_simpsa.options import Options
from pyomo_simpsa.tape.problem import Problem

_POLL = 0.02  # seconds


class Job(NamedTuple):
    problem: Problem
    options: Options
    starts: list[Array]
    allowed: float = math.inf


class Dispatcher:
    def __init__(self, options: Options, clock: Clock) -> None:
        self._clock, self._width = clock, options.threads
        self._workers = (
            LocalWorkers(options.threads - 1, warm_up)
            if options.executor is None
            else GivenExecutor(options.executor, warm_up)
        )

    def here(self, job: Job, seconds: float = math.inf) -> Finding:
        clock = self._clock if seconds >= self._clock.remaining else self._clock.part(seconds / self._clock.remaining)
        return search(job.problem, job.options, clock, job.starts, job.allowed)

    def run(self, jobs: list[Job], share: float) -> Iterator[tuple[int, Finding]]:
        """Each job's number and finding, as it ends. Together they may take this share of the time that is left."""
        clock, waiting, running = self._clock, list(range(len(jobs)))[::-1], dict[Future[Any], int]()
        end = clock.elapsed + share * clock.remaining
        try:
            while (waiting or running) and clock.remaining > 0:
                clock.interruption.raise_if_happened()
                seconds = (end - clock.elapsed) / math.ceil(max(len(waiting), 1) / self._width)
                while waiting and self._workers.has_room(clock.elapsed):
                    running[self._send(jobs[waiting[-1]], seconds)] = waiting[-1]
                    waiting.pop()
                if waiting:
                    yield waiting[-1], self.here(jobs[waiting.pop()], seconds)
                for future in wait(running, _POLL * (not waiting), FIRST_COMPLETED).done:
                    number = running.pop(future)
                    yield number, self.here(jobs[number], seconds) if future.exception() else future.result()
        finally:
            for future in running:
                future.cancel()

    def close(self) -> None:
        self._workers.close()

    def _send(self, job: Job, seconds: float) -> Future[Any]:
        """A job that cannot be sent, or whose worker fails, is run here."""
        try:
            packed = pack(job._replace(options=dataclasses.replace(job.options, executor=None, callback=None)))
        except Exception as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed
        return self._workers.submit(_run_packed, packed, seconds, time.time() + self._clock.remaining)


def _run_packed(packed: bytes, seconds: float, deadline: float) -> Finding:
    job: Job = pickle.loads(packed)
    with np.errstate(all="ignore"):
        return search(job.problem, job.options, Clock(min(seconds, deadline - time.time())), job.starts, job.allowed)
