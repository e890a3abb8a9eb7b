"""The best feasible points of a chain."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain.gaps import Gap
from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, copy_array, step, table
from pyomo_simpsa.presolve.reduction import Presolved

INF = math.inf
_SAME_MINIMUM = 1e-3  # as a share of each variable's region
_REFUTED = 1e-5  # relative
# The merit that a newcomer must beat, the objective that is enough, the bound as the trace is to show it, and the
# rounding error in the incumbent's objective.
_STANDARDS = table(admission="f8", target="f8", bound="f8", rounding="f8")


@dataclass(frozen=True)
class Pool(Bundle):
    points: Array  # with distinct designs, best first; a row is merit, objective, x
    design: Array  # the user's discrete variables
    standards: Array  # one element


class Incumbents:
    def __init__(self, presolved: Presolved, size: int = 1, target: float | None = None) -> None:
        """The target is in the user's unit and sense."""
        self._presolved = presolved
        self.size = size
        self.has_target = target is not None
        self.target = -INF if target is None else target / presolved.problem.objective_factor
        points = np.full((size if len(presolved.design) else 1, len(presolved.variables) + 2), INF)
        self.pool = Pool(
            points,
            presolved.design,
            np.array([(INF, self.target, presolved.ranges.low[presolved.problem.objective], 0.0)], _STANDARDS),
        )
        self.reserve: Point | None = None  # the best point that needs the whole tolerance, while no other is known
        self._bounds = [float(presolved.ranges.low[presolved.problem.objective])]
        self._minima: list[Point] = []  # distinct local minima, which make the pool of a model with no design

    @property
    def best_merit(self) -> float:
        return self.pool.points.item(0, 0)

    @property
    def best(self) -> Point | None:
        merit, objective = self.pool.points[0, :2].tolist()
        return Point(self.pool.points[0, 2:].copy(), objective, merit) if merit < INF else None

    @property
    def rounding(self) -> float:
        return self.pool.standards["rounding"].item()

    @property
    def bound(self) -> float:
        """No feasible point has a lower objective. A bound that a point refutes was spoilt by rounding, and goes."""
        objective = self.pool.points.item(0, 1)
        while len(self._bounds) > 1 and is_refuted(
            self._bounds[-1], objective, self._presolved.problem.sizes.objective
        ):
            self._bounds.pop()
        return min(self._bounds[-1], objective)

    def raise_bound(self, bound: float) -> None:
        """It need hold only for points that are better than the incumbent."""
        objective = self.pool.points.item(0, 1)
        if self.bound < bound < INF and not is_refuted(bound, objective, self._presolved.problem.sizes.objective):
            self._bounds.append(min(bound, objective))
            self.pool.standards["bound"] = self._bounds[-1]

    def is_within(self, gap: Gap) -> bool:
        """Whether the incumbent is proven to be this near the optimum."""
        return gap.is_closed(self.pool.points.item(0, 1), self.bound, self.rounding)

    def solutions(self, final: bool = False) -> list[Point]:
        """The feasible points to report, best first. A final list falls back on the reserve."""
        designs = [Point(row[2:].copy(), float(row[1]), float(row[0])) for row in self.pool.points if row[0] < INF]
        if not designs and self.reserve is not None and final:
            return [self.reserve]
        return distinct(designs + self._minima, self._presolved, self.size) if self._minima else designs

    def keep_minimum(self, point: Point | None) -> None:
        if point is not None and point.is_feasible and self.size > 1 and not len(self.pool.design):
            self._minima = distinct([*self._minima, point], self._presolved, self.size)

    def restore(self, points: Array) -> None:
        """Go back to an earlier state of the pool."""
        self.pool.points[:] = points
        self.pool.standards["admission"] = points[-1, 0]

    def replace(self, point: Point, successor: Point) -> None:
        """The successor keeps the point's rank."""
        for row in self.pool.points:
            if np.array_equal(row[2:], point.x):
                row[:] = [min(point.merit, successor.merit), successor.objective, *successor.x]
        self._minima = [other for other in self._minima if not np.array_equal(other.x, point.x)]
        self.keep_minimum(successor)


def is_refuted(bound: float, objective: float, size: float) -> bool:
    """A safety net under the proofs. A point may pass a true bound by what it owes to the feasibility tolerance."""
    return bound > objective + _REFUTED * (abs(objective) + NEGLIGIBLE * size)


def distinct(points: list[Point], presolved: Presolved, count: int) -> list[Point]:
    """The best `count` points that differ in design or, if there is none, in position."""
    compared = presolved.design if len(presolved.design) else presolved.continuous
    regions = presolved.variables[compared]
    reach = 0.5 if len(presolved.design) else _SAME_MINIMUM * (regions["high"] - regions["low"])
    kept: list[Point] = []
    places = np.zeros((min(len(points), count), len(compared)))
    for point in sorted(points, key=lambda point: point.merit):
        if len(kept) < len(places) and (np.abs(places[: len(kept)] - point.x[compared]) > reach).any(axis=1).all():
            places[len(kept)] = point.x[compared]
            kept.append(point)
    return kept


@step
def admit(pool: Pool, x: Array, objective: float, merit: float) -> bool:
    """Replace the point with the same design, or else the worst. Return whether the newcomer is the incumbent."""
    points = pool.points
    slot = len(points) - 1
    for k in range(len(points) - 1):
        if points[k, 0] < INF and _same_design(points[k, 2:], x, pool.design):
            slot = k
    if merit >= points[slot, 0]:
        return False
    while slot > 0 and merit < points[slot - 1, 0]:
        copy_array(points[slot - 1], points[slot])
        slot -= 1
    points[slot, 0] = merit
    points[slot, 1] = objective
    copy_array(x, points[slot, 2:])
    pool.standards[0].admission = points[len(points) - 1, 0]
    return slot == 0


@step
def _same_design(x: Array, y: Array, design: Array) -> bool:
    for i in range(len(design)):  # noqa: SIM110 (kernels cannot use generators)
        if x[design[i]] != y[design[i]]:
            return False
    return True
