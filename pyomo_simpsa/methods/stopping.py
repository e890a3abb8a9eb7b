"""When the default search ends: after a stretch of work without a gain, longer for larger and more rugged models."""

from __future__ import annotations

import math

from pyomo_simpsa.local.subproblem import X
from pyomo_simpsa.methods.state import State
from pyomo_simpsa.search.point import Point


class Patience:
    def __init__(self, state: State) -> None:
        self._session, presolved = state.session, state.presolved
        size = len(presolved.discrete) + len(presolved.continuous)
        self._base = min(3e6 * (1 + size) ** 1.4, 5e9)
        self.cycles_per_restart = X.get("r0", 10) + X.get("r1", 1) * len(presolved.discrete) + X.get("r2", 0.3) * len(presolved.continuous)
        self._best: Point | None = None
        self._work_at_gain = 0.0

    def observe(self, point: Point) -> None:
        if self._best is None or point.gains_on(self._best):
            self._best, self._work_at_gain = point, self._session.work

    def has_run_out(self) -> bool:
        session = self._session
        if session.options.target is not None:
            return False
        return session.work - self._work_at_gain > session.options.effort * (self._base + self._work_at_gain)
