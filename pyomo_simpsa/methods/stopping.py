"""When the default search ends: after a stretch of work without a gain, longer for larger and more rugged models."""

from __future__ import annotations

import math

from pyomo_simpsa.search.point import Point, has_gained
from pyomo_simpsa.search.session import CALL_WORK, Session

_WORK_PER_SQUARED_SIZE, _MOST_WORK = 1.2e6, 5e9  # nominal nanoseconds
_CALLS_PER_VARIABLE = 150
_TYPICAL_OPTIMA = 6
_LEAST_RUGGEDNESS, _MOST_RUGGEDNESS = 0.3, 5.0
# A calm search proves less where plateaus hide the way down, and runners-up have smaller basins than the winner.
_KINKED_RUGGEDNESS, _POOL_RUGGEDNESS = 2.0, 8.0
_LEAST_CYCLES = 8
_PURSUIT = 30  # times the patience, for a target that has no limit beside it


class Patience:
    def __init__(self, session: Session, has_kinks: bool) -> None:
        self._session, presolved = session, session.presolved
        size = 1 + len(presolved.discrete) + len(presolved.continuous)
        self._base = _WORK_PER_SQUARED_SIZE * size**2
        self._most = _MOST_WORK * max(1.0, size / 300)
        self._calls = _CALLS_PER_VARIABLE * min(size, 30) * CALL_WORK * len(session.problem.calls)
        self._least_ruggedness = max(
            _LEAST_RUGGEDNESS, _KINKED_RUGGEDNESS * has_kinks, _POOL_RUGGEDNESS * (session.options.pool_size > 1)
        )
        self._leaders: list[Point] = []
        self._optima: set[str] = set()
        self._work_at_gain, self._idle_cycles = 0.0, 0
        self._rediscoveries = 0  # restarts from elsewhere that led to the best point again

    def observe(self, point: Point, leads: bool) -> None:
        """`leads` says that the point is the best since the last restart."""
        session, self._idle_cycles = self._session, self._idle_cycles + 1
        if point.is_feasible and len(self._optima) < _MOST_RUGGEDNESS * _TYPICAL_OPTIMA:
            self._optima.add(f"{round(point.objective, 9) + 0.0:.4e}")
        leaders = session.solutions() if session.options.pool_size > 1 and point.is_feasible else [point]
        if has_gained(self._leaders, leaders):
            self._leaders, self._work_at_gain = leaders, session.work
            self._rediscoveries = self._idle_cycles = 0
        elif leads and point.is_feasible and not self._leaders[0].gains_on(point):
            self._rediscoveries += 1

    def has_run_out(self) -> bool:
        """The search waits as long again as its last gain took, plus a time that grows with size and ruggedness."""
        session, options = self._session, self._session.options
        if options.target is not None and (session.clock.limit < math.inf or options.max_evaluations is not None):
            return False
        ruggedness = len(self._optima) / _TYPICAL_OPTIMA if self._optima else _MOST_RUGGEDNESS
        ruggedness = max(ruggedness / (1 + self._rediscoveries / options.effort), self._least_ruggedness)
        wait = min(self._base * ruggedness, self._most) + self._calls * math.sqrt(ruggedness)
        wait *= math.sqrt(max(len(self._leaders), 1))
        wait *= 3 if self._idle_cycles < _LEAST_CYCLES and wait < self._most else 1
        effort = options.effort * (1 if options.target is None else _PURSUIT)
        return session.work - self._work_at_gain > effort * (wait + min(self._work_at_gain, 4 * wait))
