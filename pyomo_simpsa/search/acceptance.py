"""The Metropolis test, and the restart of a walk that has stalled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.presolve.reduction import Presolved


@dataclass(frozen=True)
class Temperature:
    """It follows the smaller rises that the search has met. Tuned on MINLPLib."""

    share: float = 0.5  # of the typical rise
    hopeless: float = 3.0  # times the typical rise: a local solve that cannot get below that is given up
    # These factors settle the typical rise on about the 20th percentile.
    after_smaller_rise: float = 0.8
    after_larger_rise: float = 1.05
    # Idle cycles before a restart: a few, and more for each variable.
    least_idle: int = 8
    idle_per_discrete: float = 1.2
    idle_per_continuous: float = 0.2
    while_infeasible: float = 0.15  # of those cycles, until a feasible point is known


class Walk:
    """The accepted point, from which moves set out."""

    def __init__(self, temperature: Temperature, presolved: Presolved, random: np.random.Generator) -> None:
        self.current: Point | None = None
        self.leader: Point | None = None  # the best point since the last restart
        self.nearest: Point | None = None  # the best of all, feasible or not
        self._temperature = temperature
        self._random = random
        self._typical_rise = 0.0
        self._idle_cycles = 0
        self._most_idle = (
            temperature.least_idle
            + temperature.idle_per_discrete * len(presolved.discrete)
            + temperature.idle_per_continuous * len(presolved.continuous)
        )

    @property
    def cutoff(self) -> float:
        """An objective that the test is all but sure to reject."""
        if self.current is None or not self._typical_rise:
            return math.inf
        return self.current.merit + self._temperature.hopeless * self._typical_rise

    def offer(self, point: Point) -> bool:
        """Put a point to the test. Return whether it is the best since the last restart."""
        leads = self.leader is None or point.gains_on(self.leader)
        self._idle_cycles += 1
        if leads:
            self.leader = point
            self._idle_cycles = 0
        if self.nearest is None or point.rank < self.nearest.rank:
            self.nearest = point
        if self._accepts(point):
            self.current = point
        return leads

    def note_no_point(self, was_cut_off: bool = False) -> None:
        self._idle_cycles += 1
        if was_cut_off:
            self._typical_rise *= self._temperature.after_larger_rise

    def restart_if_stale(self, solutions: list[Point]) -> None:
        """Leave for a new basin or, as often, return to one of the best points."""
        most_idle = self._most_idle if solutions else self._most_idle * self._temperature.while_infeasible
        if self._idle_cycles <= max(most_idle, self._temperature.least_idle):
            return
        returns = solutions and self._random.random() < 0.5
        self.current = self.leader = solutions[self._random.integers(len(solutions))] if returns else None
        self._idle_cycles = 0

    def _accepts(self, point: Point) -> bool:
        """A feasible point is never left for an infeasible one: repair and refinement do the crossing instead."""
        current = self.current
        temperature = self._temperature
        chance = temperature.share * self._random.exponential()
        if current is None or point.rank <= current.rank:
            return True
        if not point.is_feasible:
            return not current.is_feasible and point.excess < current.excess * (1 + chance)
        rise = point.merit - current.merit
        if current.gains_on(point):
            factor = temperature.after_smaller_rise if rise < self._typical_rise else temperature.after_larger_rise
            self._typical_rise = factor * self._typical_rise or rise
        return rise < chance * self._typical_rise
