"""A point that has been evaluated."""

from __future__ import annotations

import math
from typing import NamedTuple

from pyomo_simpsa.compiled.jit import Array

NEGLIGIBLE = 1e-5  # of the objective's typical size; relative measures use this for any value nearer to zero


class Point(NamedTuple):
    x: Array
    objective: float
    merit: float  # the objective with a small charge for violations within the tolerance; infinite if infeasible
    violation: float = 0.0  # of the worst row, relative to its typical size
    excess: float = 0.0  # the weighted sum of violations
    is_refused: bool = False  # whether it would have been kept, had it passed the full feasibility test

    @property
    def is_feasible(self) -> bool:
        return self.merit < math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Smaller is better. Any feasible point precedes any infeasible one."""
        return self.merit, self.excess

    def gains_on(self, other: Point, margin: float = 1e-6) -> bool:
        """Whether this point is better by more than noise."""
        if other.is_feasible:
            return self.merit < other.merit - margin * max(abs(other.merit), NEGLIGIBLE)
        return self.is_feasible or self.excess < 0.9 * other.excess


def has_gained(before: list[Point], after: list[Point], margin: float = 1e-6) -> bool:
    """Whether a list of points, best first, has grown or become better in some place."""
    return len(after) > len(before) or any(new.gains_on(old, margin) for new, old in zip(after, before, strict=False))
