"""Move a nearly feasible point onto its rows, to the last digits.

A local solver stops at its own tolerance, which leaves 1e-10 through a closed valve and 0.01 W in a balance of
megawatts. Each step here is the shortest one that meets the broken rows to first order. As in Dikin's affine scaling,
a variable or slack is measured by its size or by the room that it has, so that what is tight stays tight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.linalg.factorisation import solve_quasi_definite
from pyomo_simpsa.tape.allowance import EPSILON, NEAR_ZERO, ULPS, Allowances, worst_share
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem

_MOST_STEPS = 30
_MOST_IDLE_STEPS = 2
_OVERTIME = 0.2  # seconds past the time limit, in which the answer may still be moved onto its rows
_SNAP = 1e-8  # of a variable's typical size: about what a local solver leaves between it and its bound
_DAMPING = 1e-10  # keeps redundant rows from making the system singular, or a rounded datum from moving the point far
_MOST_DAMPING = 1e-4
_SETBACK = 1.5
_NEARLY_THERE, _LONGEST_BOLD_MOVE = 1e4, 1e-2  # times the goal, and a variable's size
_TO_THE_BOUND = 0.999  # how much of the way there a variable may go in one step, where none is snapped
_NEARLY_TIGHT = 1e-4  # of a row's size
_LEAST_GIVE = 1e-2  # of the median row's: how little of a conflict the row with the least allowance is left with


class _Metric(NamedTuple):
    """What it costs to move each variable. All are shares of its size."""

    least_size: float  # of one that can vanish
    on_bound: float  # the room within which it counts as on a bound
    reluctance: float  # its weight there


# The cautious one keeps traces small, and leaves a bound only if nothing else can do the job. That stalls at a smoothed
# kink, where a trace of vapour must change many times over, or a temperature must come off its bound.
_CAUTIOUS, _BOLD = _Metric(NEAR_ZERO, 0.0, 1e-4), _Metric(1.0, 1e-2, 1e-2)


class _Goal(NamedTuple):
    rows: Array
    domains: Array
    strictness: float
    snap: bool
    lower: Array
    upper: Array


class _Demand(NamedTuple):
    nodes: Array
    changes: Array  # wanted in the nodes' values
    slacks: Array
    goals: Array  # by how much each may be missed in the end
    distance: float  # from the goal: 1 or less is there


class Projector:
    def __init__(self, problem: Problem, functions: Functions, tolerance: float, budget: Budget) -> None:
        self._problem = problem
        self._functions = functions
        self._tolerance = tolerance
        self._budget = budget
        self._allowances = Allowances.allocate(problem, functions.tape, functions.gradients)
        self.steps = 0  # taken so far

    def project(
        self, x: Array, rows: Array, domains: Array, strictness: float, snap: bool, bounded: bool = True
    ) -> tuple[Array, bool]:
        """The best point met on the way to passing the test at this strictness, or with 0 to rounding error; and
        whether it passes.

        `rows` are numbers, and `domains` nodes that must not be negative. With `snap`, variables close to a bound or to
        zero are put there, which suits all but trace quantities.
        """
        variables = self._problem.variables
        bounds = (variables["lower"], variables["upper"]) if bounded else np.outer([-1, 1], np.full(len(x), math.inf))
        goal = _Goal(rows, domains, strictness, snap, *bounds)
        x, distance = self._approach(self._snapped(x) if snap else x.copy(), goal, _CAUTIOUS)
        if strictness and 1 < distance < _NEARLY_THERE:
            bolder, nearer = self._approach(x, goal, _BOLD)
            # Rows that disagree are met by shutting the plant, which is no projection.
            if (np.abs(bolder - x) <= _LONGEST_BOLD_MOVE * (np.abs(x) + self._allowances.floors)).all():
                x = bolder
                distance = nearer
        return x, distance <= 1

    def _approach(self, x: Array, goal: _Goal, metric: _Metric) -> tuple[Array, float]:
        held = self._problem.variables["discrete"] | (goal.lower == goal.upper)
        best = x
        least = math.inf
        idle = 0
        damping = _DAMPING
        for _ in range(_MOST_STEPS):
            demand = self._demand(x, goal)
            if demand.distance > _SETBACK * least and damping < _MOST_DAMPING:  # as in Levenberg and Marquardt's method
                x = best
                damping = 100 * max(damping, _DAMPING)
                demand = self._demand(x, goal)
                idle -= 1
            idle = 0 if demand.distance < 0.7 * least else idle + 1
            if idle and goal.strictness and damping <= _DAMPING:  # nearly dependent rows may yet have a solution
                damping *= 1e-3
            if demand.distance < least:
                best = x
                least = demand.distance
            if demand.distance <= 1 or idle > _MOST_IDLE_STEPS or not len(demand.nodes):
                break
            if self._budget.clock.remaining < -_OVERTIME:
                break
            x, held = self._move(x, held, demand, goal, metric, damping)
        return best, least

    def _move(
        self, x: Array, held: Array, demand: _Demand, goal: _Goal, metric: _Metric, damping: float
    ) -> tuple[Array, Array]:
        """A variable that presses on its bound is held from then on."""
        lower, upper = goal.lower, goal.upper
        sizes = np.abs(x) + metric.least_size * self._allowances.floors
        room = np.minimum(x - lower, upper - x)
        is_on_bound = room <= metric.on_bound * sizes
        weights = np.minimum(sizes, np.where(is_on_bound, metric.reluctance * sizes, room))
        moved = x + self._step(demand, sizes * ~held, weights * ~held, damping)
        held = held | (is_on_bound & ((moved < lower) | (moved > upper)))
        if not goal.snap:
            return np.clip(moved, x + _TO_THE_BOUND * (lower - x), x + _TO_THE_BOUND * (upper - x)), held
        moved[np.abs(moved) < min(1e4 * damping, 1e-3) * np.abs(x)] = 0.0  # all that the damping left of it
        return np.clip(moved, lower, upper), held

    def worst_share(self, x: Array, rows: Array, strictness: float) -> float:
        """The largest gap among these rows, as a share of its allowance."""
        self._functions.run(x, self._problem.variables)
        worst_share(self._allowances, x, self._tolerance, strictness)
        measured = self._allowances.rows[rows]
        return float(np.max(measured["gap"] / measured["allowed"], initial=0.0, where=measured["gap"] != 0))

    def _snapped(self, x: Array) -> Array:
        variables = self._problem.variables
        x = np.where(np.abs(x) < _SNAP * self._allowances.floors, 0.0, x)
        for bound in (variables["lower"], variables["upper"]):
            x = np.where(np.abs(x - bound) < 0.1 * _SNAP * np.abs(x), bound, x)
        return x

    def _demand(self, x: Array, goal: _Goal) -> _Demand:
        rows, domains, strictness = goal[:3]
        self.steps += 1
        values = self._functions.run(x, self._problem.variables, forgiving=True)
        worst_share(self._allowances, x, self._tolerance, strictness)
        measured = self._allowances.rows[rows]
        bodies = values[measured["node"]]
        rounding = measured["rounding"]
        lower = measured["lower"]
        upper = measured["upper"]
        # Where rounding is as large as the tolerance, an inequality is met with room to spare.
        room = np.where(
            (rounding * measured["unit"] > 0.1 * self._tolerance) & (upper - lower > 2 * rounding), rounding, 0
        )
        changes = np.clip(bodies, lower + room, upper - room) - bodies
        slacks = np.maximum(np.minimum(bodies - lower, upper - bodies) - room, 0.0)
        goals = 0.3 * measured["allowed"] if strictness else rounding / ULPS
        goals = np.maximum(np.maximum(goals, room), 1e-2 * EPSILON * measured["size"])
        distance = np.max(np.abs(changes) / goals, initial=0.0)
        edges = ULPS * self._allowances.nodes["error"][domains]
        bases = values[domains]
        distance += 2 * (bases < 0.25 * edges).any() + (bases < 0).sum() / _SNAP
        tight = np.append(slacks < _NEARLY_TIGHT * measured["size"], bases < _NEARLY_TIGHT)
        changes = np.append(changes, np.maximum(edges - bases, 0))
        slacks = np.append(slacks, np.maximum(bases - edges, 0))
        nodes = np.append(measured["node"], domains)
        goals = np.append(goals, np.full(len(domains), math.inf))
        return _Demand(nodes[tight], changes[tight], slacks[tight], goals[tight], float(distance))

    def _step(self, demand: _Demand, sizes: Array, weights: Array, damping: float) -> Array:
        """Solve [I A'; A -D] [d; y] = [0; r], where A is the Jacobian with weighted columns and unit rows.

        At a degenerate vertex the tight rows conflict by a rounding error. D leaves that to those that can bear it.
        """
        gradients = self._functions.gradients
        rows, places = gradients.places(demand.nodes)
        columns = gradients.columns[places].astype(np.int64)
        entries = gradients.entries[places]
        kept = (entries * sizes[columns] != 0) & (np.abs(entries) < math.inf)
        rows = rows[kept]
        columns = columns[kept]
        entries = entries[kept]
        norms = np.sqrt(np.bincount(rows, (entries * sizes[columns]) ** 2, len(demand.nodes)) + demand.slacks**2)
        norms[norms == 0] = math.inf
        gives = np.nan_to_num(demand.goals / norms, nan=math.inf)
        gives = np.clip(np.nan_to_num(gives / np.sort(gives)[len(gives) // 2], nan=1.0), _LEAST_GIVE, 1.0)
        moving, places = np.unique(columns, return_inverse=True)
        count = len(moving)
        size = len(moving) + len(norms)
        entries = entries * weights[columns] / norms[rows]
        rows = rows + count
        diagonal = np.arange(size)
        where = np.concatenate([rows, places, diagonal]), np.concatenate([places, rows, diagonal])
        compliances = damping * gives**2 + (demand.slacks / norms) ** 2
        entries = np.concatenate([entries, entries, np.ones(count), -compliances])
        step = np.zeros(len(weights))
        step[moving] = solve_quasi_definite(entries, where, np.append(np.zeros(count), demand.changes / norms))[:count]
        return weights * np.where(np.isfinite(step), step, 0.0)
