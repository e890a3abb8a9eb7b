"""When the default search ends: after a stretch of work without a gain, longer for larger and more rugged models."""

from __future__ import annotations

import math

from pyomo_simpsa import work
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.search.budget import Budget
from pyomo_simpsa.search.incumbents import Incumbents
from pyomo_simpsa.search.point import Point, has_gained

# These were fitted by replaying recorded searches of 113 MINLPLib models, for the least time that loses 2 in 100.
_WORK_PER_SQUARED_SIZE, _MOST_WORK = 4e5, 5e9  # nominal nanoseconds
_DISCRETE_SIZE, _CONFIDENCE_POWER = 2, 1.5
_CALLS_PER_VARIABLE = 150
_TYPICAL_OPTIMA = 6
_LEAST_RUGGEDNESS, _MOST_RUGGEDNESS = 0.05, 5.0
# A calm search proves less where plateaus hide the way down, and runners-up have smaller basins than the winner.
_KINKED_RUGGEDNESS, _POOL_RUGGEDNESS = 6.0, 24.0
_LEAST_HIDDEN_RUGGEDNESS = 0.3  # of black boxes
_LEAST_CYCLES = 30
_PURSUIT = 30  # times the wait, for a target that has no limit beside it


class Termination:
    def __init__(
        self, presolved: Presolved, budget: Budget, incumbents: Incumbents, effort: float, has_kinks: bool
    ) -> None:
        self._budget, self._incumbents, self._effort = budget, incumbents, effort
        size = 1 + len(presolved.discrete) + len(presolved.continuous)
        self._base = (
            _WORK_PER_SQUARED_SIZE * (1 + _DISCRETE_SIZE * len(presolved.discrete) + len(presolved.continuous)) ** 2
        )
        self._most = _MOST_WORK * max(1.0, size / 300)
        self._calls = _CALLS_PER_VARIABLE * min(size, 30) * work.BLACK_BOX_CALL * len(presolved.problem.calls)
        self._least_ruggedness = max(
            _LEAST_RUGGEDNESS, _KINKED_RUGGEDNESS * has_kinks, _POOL_RUGGEDNESS * (incumbents.size > 1)
        )
        self.margin = 1e-6  # the least relative gain that counts
        self._leaders: list[Point] = []
        self._optima: set[str] = set()
        self._work_at_gain, self._idle_cycles = 0.0, 0
        self._rediscoveries = 0  # restarts from elsewhere that led to the best point again

    def observe(self, point: Point, leads: bool) -> None:
        """`leads` says that the point is the best since the last restart."""
        self._idle_cycles += 1
        if point.is_feasible and len(self._optima) < _MOST_RUGGEDNESS * _TYPICAL_OPTIMA:
            self._optima.add(f"{round(point.objective, 9) + 0.0:.4e}")
        leaders = self._incumbents.solutions() if self._incumbents.size > 1 and point.is_feasible else [point]
        if has_gained(self._leaders, leaders, self.margin):
            self._leaders, self._work_at_gain = leaders, self._budget.work
            self._rediscoveries = self._idle_cycles = 0
        elif leads and point.is_feasible and not self._leaders[0].gains_on(point):
            self._rediscoveries += 1

    def is_due(self, pursues_goal: bool) -> bool:
        """Wait up to as long again as the last gain took, plus a time that grows with size and ruggedness."""
        if pursues_goal and self._budget.is_limited:
            return False
        ruggedness = len(self._optima) / _TYPICAL_OPTIMA if self._optima else _MOST_RUGGEDNESS
        ruggedness = max(
            ruggedness / (1 + self._rediscoveries / self._effort) ** _CONFIDENCE_POWER, self._least_ruggedness
        )
        wait = min(self._base * ruggedness, self._most) + self._calls * math.sqrt(
            max(ruggedness, _LEAST_HIDDEN_RUGGEDNESS)
        )
        wait *= math.sqrt(max(len(self._leaders), 1))
        wait *= 3 if self._idle_cycles < _LEAST_CYCLES * self._effort and wait < self._most else 1
        effort = self._effort * (_PURSUIT if pursues_goal else 1)
        again = min(self._work_at_gain, 4 * wait, max(self._most, self._work_at_gain) / 2)
        return self._budget.work - self._work_at_gain > effort * (wait + again)

    def explanation(self) -> str:
        idle = 1 - self._work_at_gain / self._budget.work
        met = f"{self._rediscoveries + 1} independent starts met its best value, and " * (self._rediscoveries > 0)
        return f"{met}the last {idle:.0%} of its work gained nothing"
