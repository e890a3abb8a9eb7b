"""When the default search ends: after a stretch of work without a gain, longer for larger and more rugged models."""

from __future__ import annotations

import math

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.chain.point import Point, has_gained
from pyomo_simpsa.presolve.reduction import Presolved

# These were fitted on several searches of each of 113 MINLPLib models, for the least time that loses
# none of the optima that a longer search finds.
_WORK_PER_SIZE, _MOST_WORK = 1.4e6, 4e9  # nominal nanoseconds
_DISCRETE_SIZE = 2  # continuous variables
_POWER = 1.5  # of the size, of the count of local optima, and of the confidence
_TYPICAL_OPTIMA, _MOST_OPTIMA = 6, 30
_LEAST_RUGGEDNESS, _LEAST_CYCLES = 0.15, 12
_ONCE_EXHAUSTED = 0.1  # of the wait, after a tree found nothing better among all designs, which is no proof
_AGAIN = 0.5  # the share of the work before the last gain that is waited too
_MOST_OF_ONE_MOVE, _SHORT_MOVE = 0.25, 3e8  # of the wait; and the work of a move that always counts in full
_MEDIUM, _LARGE = 100, 300  # variables, from which the shortest wait hardly grows with the model, and the longest does
# A calm search proves less where plateaus hide the way down, and runners-up have smaller basins than the winner.
_KINKED_RUGGEDNESS, _POOL_RUGGEDNESS = 6.0, 25.0
_CALLS_PER_VARIABLE, _HIDDEN_RUGGEDNESS = 150, (0.3, 5.0)  # of black boxes
_PURSUIT = 30  # times the wait, for a target that has no limit beside it


class Termination:
    def __init__(
        self, presolved: Presolved, budget: Budget, incumbents: Incumbents, effort: float, has_kinks: bool
    ) -> None:
        self._budget, self._incumbents, self._effort = budget, incumbents, effort
        size = 1 + len(presolved.discrete) + len(presolved.continuous)
        self._base = _WORK_PER_SIZE * (size + (_DISCRETE_SIZE - 1) * len(presolved.discrete)) ** _POWER
        self._most = _MOST_WORK * max(1.0, size / _LARGE)
        self._calls = _CALLS_PER_VARIABLE * min(size, 30) * work.BLACK_BOX_CALL * len(presolved.problem.calls)
        self._least_ruggedness = max(
            _LEAST_RUGGEDNESS * min(1.0, _MEDIUM / size),
            _KINKED_RUGGEDNESS * has_kinks,
            _POOL_RUGGEDNESS * (incumbents.size > 1),
        )
        self.margin = 1e-6  # the least relative gain that counts
        self._leaders: list[Point] = []
        self._is_exhausted = False
        self._optima: set[str] = set()
        self._work_at_gain, self._idle_work, self._idle_cycles = 0.0, 0.0, 0
        # How often the best value was met again: after a restart, from an independent start, and in either way.
        self._returns = self._hits = self._rediscoveries = 0

    def observe(self, point: Point, leads: bool, is_independent: bool) -> None:
        """`leads` says that the point is the best since the last restart."""
        self._idle_cycles += 1
        if point.is_feasible and len(self._optima) < _MOST_OPTIMA:
            self._optima.add(f"{round(point.objective, 9) + 0.0:.4e}")
        leaders = self._incumbents.solutions() if self._incumbents.size > 1 and point.is_feasible else [point]
        if has_gained(self._leaders, leaders, self.margin):
            self._leaders, self._work_at_gain, self._idle_work = leaders, self._budget.work, 0.0
            self._returns = self._hits = self._rediscoveries = self._idle_cycles = 0
            self._is_exhausted = False
        elif point.is_feasible and not self._leaders[0].gains_on(point):
            self._returns, self._hits = self._returns + leads, self._hits + is_independent
            self._rediscoveries += leads or is_independent

    def end_move(self, began: float, has_exhausted: bool = False) -> None:
        """One long move, such as a MILP that was cut short, says little about what the other moves would find."""
        self._is_exhausted |= has_exhausted and self._incumbents.size == 1
        idle = self._budget.work - max(began, self._work_at_gain)
        self._idle_work += min(idle, max(_MOST_OF_ONE_MOVE * self._effort * self._wait(), _SHORT_MOVE))

    def is_due(self, pursues_goal: bool) -> bool:
        if pursues_goal and self._budget.is_limited:
            return False
        effort, wait = self._effort * (_PURSUIT if pursues_goal else 1), self._wait()
        idle = self._idle_work
        has_tried_enough = self._idle_cycles >= _LEAST_CYCLES * self._effort or idle > effort * (self._most + wait)
        return has_tried_enough and idle > effort * (wait + min(_AGAIN * self._work_at_gain, 4 * wait))

    def _wait(self) -> float:
        """It grows with the model and with the optima seen, and shrinks each time that the best one is met again."""
        confidence = (1 + self._returns / self._effort) * (1 + self._hits / self._effort)
        optima = len(self._optima) or _MOST_OPTIMA
        ruggedness = max((optima / _TYPICAL_OPTIMA / confidence) ** _POWER, self._least_ruggedness)
        hidden = min(max(ruggedness, _HIDDEN_RUGGEDNESS[0]), _HIDDEN_RUGGEDNESS[1])
        wait = min(self._base * ruggedness, self._most) + self._calls * math.sqrt(hidden)
        return wait * math.sqrt(max(len(self._leaders), 1)) * (_ONCE_EXHAUSTED if self._is_exhausted else 1.0)

    def explanation(self) -> str:
        idle = 1 - self._work_at_gain / self._budget.work
        met = f"{self._rediscoveries + 1} independent starts met its best value, and " * (self._rediscoveries > 0)
        return f"{met}the last {idle:.0%} of its work gained nothing"
