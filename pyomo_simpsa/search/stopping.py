"""When the default search ends.

It ends once it has gone without a gain for a wait, plus half as long as the last gain took. The wait is a unit of work
times (size x optima / confidence) to the power 1.5. The size counts the variables, a discrete one twice. The optima are
the distinct values seen, and the confidence grows each time that the best of them is met again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_simpsa import work
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point, has_gained
from pyomo_simpsa.search.settings import Settings


@dataclass(frozen=True)
class Patience:
    """Fitted on 113 MINLPLib models, for the least time that loses none of the optima that a longer search finds."""

    unit: float = 9.5e4  # nominal nanoseconds
    longest: float = 4e9  # for up to 300 variables, and in proportion beyond
    most_optima: float = 30  # that count. Kinks, or no feasible point, count as so many
    fewest_optima: float = 1.7  # that count, however often the best is met
    usual_success: float = 0.5  # of independent starts. Where fewer end feasible, as many more optima go unseen
    cycles: int = 12  # without a gain, at least
    calls: int = 150  # of black boxes are waited for too, for each variable up to 30
    once_exhausted: float = 0.1  # of the wait, after a MILP found nothing better among all designs
    once_confirmed: float = 4**-1.5  # of the wait: a like problem's search has met its best value about four times
    least_confirmed: float = 1e8  # a shorter wait is not worth shortening
    pursuit: float = 30  # times the wait, for a target or a gap that has no limit beside it


class StoppingRule:
    def __init__(
        self, context: ChainContext, patience: Patience, settings: Settings, has_kinks: bool, margin: float
    ) -> None:
        """`margin` is the least relative gain that counts."""
        presolved = context.presolved
        incumbents = context.incumbents
        self._budget = context.budget
        self._incumbents = incumbents
        self._patience = patience
        self._effort = settings.effort
        self._is_start_confirmed = settings.is_start_confirmed
        self._margin = margin
        count = 1 + len(presolved.discrete) + len(presolved.continuous)
        self._size = count + len(presolved.discrete)
        self._longest = patience.longest * max(1.0, count / 300)
        self._calls = patience.calls * min(count, 30) * work.BLACK_BOX_CALL * len(presolved.problem.calls)
        # In a large model the first cycles already take long.
        self._fewest = patience.most_optima if has_kinks else patience.fewest_optima * min(1.0, 100 / count) ** (2 / 3)
        self._leaders: list[Point] = []
        self._optima: set[str] = set()
        self._is_combinatorial = len(presolved.discrete) > len(presolved.continuous)
        self._tries = self._feasible_tries = 0  # from independent starts
        self._is_exhausted = False
        self._work_at_gain = 0.0
        self._idle_work = 0.0
        self._idle_cycles = 0
        # How often the best value was met again: after a restart, from an independent start, and in either way.
        self._returns = self._hits = self._rediscoveries = 0
        self._pool_hits = [0] * incumbents.size  # from independent starts, for each place in the pool

    def observe(self, point: Point, leads: bool, is_independent: bool) -> None:
        """`leads` says that the point is the best since the last restart."""
        self._idle_cycles += 1
        self._tries += is_independent
        self._feasible_tries += is_independent and point.is_feasible
        if point.is_feasible and len(self._optima) < self._patience.most_optima:
            self._optima.add(f"{round(point.objective, 9) + 0.0:.4e}")
        leaders = self._incumbents.solutions() if self._incumbents.size > 1 and point.is_feasible else [point]
        if has_gained(self._leaders, leaders, self._margin):
            self._leaders = leaders
            self._work_at_gain = self._budget.work
            self._idle_work = 0.0
            self._returns = self._hits = self._rediscoveries = self._idle_cycles = 0
            self._is_exhausted = False
            self._pool_hits = [0] * self._incumbents.size
        elif point.is_feasible:
            if is_independent:
                for place, leader in enumerate(self._leaders):
                    self._pool_hits[place] += not (leader.gains_on(point) or point.gains_on(leader))
            if not self._leaders[0].gains_on(point):
                self._returns += leads
                self._hits += is_independent
                self._rediscoveries += leads or is_independent

    def observe_failure(self, is_independent: bool) -> None:
        """A start has led to no point at all."""
        self._tries += is_independent

    def end_move(self, began: float, has_exhausted: bool = False) -> None:
        """One long move, such as a MILP that was cut short, says little about what the other moves would find."""
        self._is_exhausted |= has_exhausted and self._incumbents.size == 1
        idle = self._budget.work - max(began, self._work_at_gain)
        self._idle_work += min(
            idle, max(self._effort * self._wait() / 4, self._patience.longest / self._patience.cycles)
        )

    def is_due(self, pursues_goal: bool) -> bool:
        if pursues_goal and self._budget.is_limited:
            return False
        effort = self._effort * (self._patience.pursuit if pursues_goal else 1)
        wait = self._wait()
        idle = self._idle_work
        if self._idle_cycles < self._patience.cycles * self._effort and idle <= effort * (self._longest + wait):
            return False
        return idle > effort * (wait + min(self._work_at_gain / 2, 4 * wait))

    def _wait(self) -> float:
        confidence = (1 + self._returns / self._effort) * (1 + self._hits / self._effort)
        optima = (len(self._optima) or self._patience.most_optima) / confidence
        if self._is_combinatorial:  # elsewhere a start that fails says more of the local solver than of the model
            optima *= max(1.0, self._patience.usual_success * self._tries / (1 + self._feasible_tries))
        optima = max(min(optima, self._patience.most_optima), self._fewest)
        if self._incumbents.size > 1:  # runners-up have smaller basins, so the one met least often decides
            optima = max(optima, 2 * self._patience.most_optima / (1 + min(self._pool_hits) / self._effort))
        wait = min(self._patience.unit * (self._size * optima) ** 1.5, self._longest)
        if self._is_start_confirmed and not any(usage.gains for usage in self._budget.moves.values()):
            wait = max(self._patience.once_confirmed * wait, min(wait, self._patience.least_confirmed))
        wait += self._calls * math.sqrt(min(optima, self._patience.most_optima) / 6)
        return (
            wait
            * math.sqrt(max(len(self._leaders), 1))
            * (self._patience.once_exhausted if self._is_exhausted else 1.0)
        )

    def explanation(self) -> str:
        idle = 1 - self._work_at_gain / self._budget.work
        met = f"{self._rediscoveries + 1} independent starts met its best value, and " if self._rediscoveries else ""
        return f"{met}the last {idle:.0%} of its work gained nothing"
