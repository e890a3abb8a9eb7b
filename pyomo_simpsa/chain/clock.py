"""The time limit. Time spent compiling kernels is announced, and not counted."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from pyomo_simpsa.chain.signals import Interruption
from pyomo_simpsa.compiled.jit import around_compiling

_NOTICE = "pyomo-simpsa: compiling its kernels. This happens once after installing, and takes about half a minute."


class Clock:
    def __init__(
        self,
        limit: float | None,
        read_time: Callable[[], float] = time.perf_counter,
        resume_collector: Callable[[], None] = lambda: None,
    ) -> None:
        self.limit = math.inf if limit is None else limit
        self.reserved = 0.0
        self.interruption = Interruption()
        self.resume_collector = resume_collector  # of cycles, which a short solve holds off
        self._read_time = read_time
        self._origin = read_time()

    def __reduce__(self) -> tuple[Any, ...]:
        """A chain that is sent to a worker gets that worker's clock."""
        return Clock, (None,)

    @property
    def elapsed(self) -> float:
        return self._read_time() - self._origin

    @property
    def remaining(self) -> float:
        return self.limit - self.reserved - self.elapsed

    @property
    def interrupted(self) -> bool:
        return self.interruption.happened

    def reserve(self, seconds: float) -> None:
        """End the search this much before the limit."""
        self.reserved = seconds

    def part(self, share: float) -> Clock:
        """A clock for one step, which may take this share of the time that is left."""
        part = Clock(share * self.remaining, self._read_time, self.resume_collector)
        part.interruption = self.interruption
        return part

    def excusing_compilation(self) -> contextlib.AbstractContextManager[None]:
        return around_compiling(self.excused)

    @contextlib.contextmanager
    def excused(self) -> Iterator[None]:
        _announce()
        self.resume_collector()
        elapsed = self.elapsed
        try:
            with self.interruption.raised_at_once():
                yield
        finally:
            self._origin = self._read_time() - elapsed


@functools.cache
def _announce() -> None:
    print(_NOTICE, file=sys.stderr, flush=True)


@contextlib.contextmanager
def unless_compiling() -> Iterator[None]:
    """Leave the block quietly at the first kernel that is not in the cache."""
    with contextlib.suppress(_NotCached), around_compiling(_refuse):
        yield


class _NotCached(BaseException):
    pass


def _refuse() -> contextlib.AbstractContextManager[None]:
    raise _NotCached
