"""What a chain may spend, what it has spent, and why it stopped."""

from __future__ import annotations

import contextlib
import ctypes
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.chain.clock import Clock
from pyomo_simpsa.compiled.jit import table
from pyomo_simpsa.stop import Stop

UNLIMITED = 2**62
_HOOK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)
_REPORT_INTERVAL = 0.004  # seconds

# Kernels return once `work` reaches `pause`, and call Python through `hook` once it reaches `next_poll`.
_LEDGER = table(
    hook="i8", stop="i8", evaluations="i8", max_evaluations="i8", work="f8", next_poll="f8", pause="f8",
    reports_gains="?", has_news="?", gains="i8",
)  # fmt: skip


class Usage(NamedTuple):
    """Of a move or an engine. `gains` counts the turns that gave a new best point."""

    turns: int = 0
    work: float = 0.0
    gains: int = 0

    def plus(self, other: Usage) -> Usage:
        return Usage(self.turns + other.turns, self.work + other.work, self.gains + other.gains)


class Budget:
    def __init__(
        self, max_evaluations: int | None = None, reports_gains: bool = False, most_work: float = math.inf
    ) -> None:
        """With `reports_gains`, the observer hears of each new incumbent at once. No move begins after `most_work`."""
        self.most_work = most_work
        self.ledger = np.zeros(1, _LEDGER)
        self.ledger["max_evaluations"] = min(UNLIMITED, UNLIMITED if max_evaluations is None else max_evaluations)
        self.ledger["pause"] = math.inf
        self.ledger["reports_gains"] = reports_gains
        self.clock = Clock(None)
        self.error: BaseException | None = None
        self.moves: dict[str, Usage] = {}
        self.engines: dict[str, Usage] = {}
        self._is_metering = False
        self._observer: Callable[[], Any] | None = None
        self._next_report = 0.0
        self._open_ledger()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_observer", "error", "_work", "_evaluations", "_stop", "_gains"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open_ledger()

    def _open_ledger(self) -> None:
        """Views of the busiest fields. Looking one up by name takes ten times as long as reading it."""
        self._work = self.ledger["work"]
        self._evaluations = self.ledger["evaluations"]
        self._stop = self.ledger["stop"]
        self._gains = self.ledger["gains"]

    def watch(self, clock: Clock, observer: Callable[[], Any] | None) -> None:
        self.clock = clock
        self._observer = observer
        self._next_report = clock.elapsed + _REPORT_INTERVAL

    @contextlib.contextmanager
    def answering(self, answer: Callable[[int], float]) -> Iterator[None]:
        """Give kernels a hook, which is alive only inside this context."""
        hook = _HOOK(answer)
        self.ledger["hook"] = ctypes.c_void_p.from_buffer(hook).value  # `cast` would make a cycle
        try:
            yield
        finally:
            self.ledger["hook"] = 0

    @property
    def work(self) -> float:
        return self._work.item()

    @property
    def evaluations(self) -> int:
        return self._evaluations.item()

    @property
    def evaluations_left(self) -> int:
        return self.ledger["max_evaluations"].item() - self.evaluations

    @property
    def is_limited(self) -> bool:
        return self.clock.limit < math.inf or self.ledger["max_evaluations"].item() < UNLIMITED

    @property
    def reason(self) -> Stop:
        return Stop(self._stop.item())

    @property
    def stopped(self) -> bool:
        return self._stop.item() != Stop.RUNNING

    def stop(self, reason: Stop) -> None:
        """The first reason stands."""
        if reason != Stop.RUNNING and not self.stopped:
            self.ledger["stop"] = reason

    def fail(self, error: BaseException) -> None:
        self.error = error
        self.ledger["stop"] = Stop.FAILED

    def spend(self, work: float, evaluations: int = 0) -> None:
        """Account for effort outside the kernels."""
        self._work[0] += work
        if evaluations:
            self._evaluations[0] += evaluations

    @contextlib.contextmanager
    def metered(self, engine: str) -> Iterator[None]:
        """Put the work in this block down to an engine, unless another engine is using it."""
        began = self.work
        gains = self._gains.item()
        is_inner = self._is_metering
        self._is_metering = True
        try:
            yield
        finally:
            if not is_inner:
                usage = Usage(1, self.work - began, self._gains.item() > gains)
                self._is_metering = False
                self.engines[engine] = self.engines.get(engine, Usage()).plus(usage)

    def pause_after(self, work: float) -> None:
        self.ledger["pause"] = self.work + work

    def seconds_left(self) -> float:
        return 0.0 if self.clock.interrupted else self.clock.remaining

    def is_out_of_time(self) -> bool:
        return self.seconds_left() <= 0

    def poll(self) -> bool:
        """Look at the clock and report to the observer. Return whether the search must stop."""
        now = self.clock.elapsed
        if self.is_out_of_time():
            self.stop(Stop.INTERRUPTED if self.clock.interrupted else Stop.TIME)
        if self._observer is not None and self.error is None and (now >= self._next_report or self.ledger["has_news"]):
            self._next_report = now + _REPORT_INTERVAL
            self.ledger["has_news"] = False
            try:
                self._observer()
            except Exception as error:
                self.fail(error)
        return self.stopped
