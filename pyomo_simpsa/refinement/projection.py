"""Move a nearly feasible point onto its rows, to the last digits.

A local solver stops at its own tolerance, which leaves 1e-10 through a closed valve and 0.01 W in a balance of
megawatts. Each step here is the shortest one that meets the broken rows to first order (Gauss-Newton, on the active set
of Han, 1980), with every variable measured by its own size.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pyomo_simpsa.solvers.subproblem import Functions
from pyomo_simpsa.tape.allowance import EPSILON, NEAR_ZERO, ULPS, Allowances, worst_share
from pyomo_simpsa.tape.jit import Array
from pyomo_simpsa.tape.problem import Problem

_MOST_STEPS, _MOST_IDLE_STEPS = 40, 3
_SNAP = 1e-8  # of a variable's typical size: about what a local solver leaves between it and its bound
_DAMPING = 1e-10  # keeps redundant rows from making the system singular, or a rounded datum from moving the point far
_RELUCTANCE = 1e-2  # a variable on a bound leaves it only if no other can do the job
_TO_THE_BOUND = 0.99  # how much of the way there a variable may go in one step, where none is snapped
_EXACT = 1e-8  # the share of the tolerance at which a point is as good as exact


class Projector:
    def __init__(self, problem: Problem, functions: Functions, tolerance: float) -> None:
        self._problem, self._functions, self._tolerance = problem, functions, tolerance
        self._allowances = Allowances.allocate(problem, functions.tape, functions.gradients)
        self.steps = 0  # taken so far

    def project(self, x: Array, rows: Array, domains: Array, snap: bool, bounded: bool = True) -> Array:
        """The point nearest to exact that was met. `rows` are numbers, and `domains` nodes that must not be negative.

        With `snap`, variables close to a bound or to zero are put there. That suits all but trace quantities.
        """
        variables = self._problem.variables
        lower, upper = (
            (variables["lower"], variables["upper"]) if bounded else np.outer([-1, 1], np.full(len(x), math.inf))
        )
        x, held = self._snapped(x) if snap else x.copy(), variables["discrete"] | (lower == upper)
        best, least, idle = x, math.inf, 0
        for _ in range(_MOST_STEPS):
            nodes, residuals, share = self._residuals(x, rows, domains)
            idle = 0 if share < 0.7 * least else idle + 1
            best, least = (x, share) if share < least else (best, least)
            if share <= 1 or idle > _MOST_IDLE_STEPS or not len(nodes):
                break
            weights = (np.abs(x) + NEAR_ZERO * self._allowances.floors) * ~held
            weights[(x == lower) | (x == upper)] *= _RELUCTANCE if snap else 1.0
            moved = x + self._step(nodes, residuals, weights)
            if snap:
                held = held | (moved < lower) | (moved > upper)
                moved[np.abs(moved) < 1e4 * _DAMPING * np.abs(x)] = 0.0  # all that the damping left of it
                x = np.clip(moved, lower, upper)
            else:
                x = np.clip(moved, x + _TO_THE_BOUND * (lower - x), x + _TO_THE_BOUND * (upper - x))
                idle -= bool((x != moved).any()) * (idle > 0)
        return best

    def worst_share(self, x: Array, rows: Array, strictness: float) -> float:
        """The largest gap among these rows, as a share of its allowance."""
        self._functions.run(x, self._problem.variables)
        worst_share(self._allowances, x, self._tolerance, strictness)
        measured = self._allowances.rows[rows]
        return float(np.max(measured["gap"] / measured["allowed"], initial=0.0, where=measured["gap"] != 0))

    def _snapped(self, x: Array) -> Array:
        variables, reach = self._problem.variables, _SNAP * self._allowances.floors
        x = np.where(np.abs(x) < reach, 0.0, x)
        for bound in (variables["lower"], variables["upper"]):
            x = np.where(np.abs(x - bound) < 1e-2 * _SNAP * np.abs(x), bound, x)
        return x

    def _residuals(self, x: Array, rows: Array, domains: Array) -> tuple[Array, Array, float]:
        """The nodes to move, by how much, and how far the point is from exact."""
        self.steps += 1
        values = self._functions.run(x, self._problem.variables, forgiving=True)
        worst_share(self._allowances, x, self._tolerance * _EXACT, 1.0)
        measured = self._allowances.rows[rows]
        bodies, rounding, lower, upper = (
            values[measured["node"]],
            measured["rounding"],
            measured["lower"],
            measured["upper"],
        )
        # Where rounding is as large as the tolerance, an inequality is met with room to spare.
        room = np.where(
            (rounding * measured["unit"] > 0.1 * self._tolerance) & (upper - lower > 2 * rounding), rounding, 0
        )
        residuals = np.clip(bodies, lower + room, upper - room) - bodies
        active = np.minimum(bodies - lower, upper - bodies) <= rounding + room
        shares = np.abs(residuals) / np.where(
            room > 0, room, np.maximum(rounding / ULPS, 1e-2 * EPSILON * measured["size"])
        )
        edges = ULPS * self._allowances.nodes["error"][domains]
        near = values[domains] < edges
        share = (
            np.max(shares, initial=0.0)
            + 2 * (values[domains] < 0.25 * edges).any()
            + (values[domains] < 0).sum() / _SNAP
        )
        nodes = np.append(measured["node"][active], domains[near])
        return nodes, np.append(residuals[active], (edges - values[domains])[near]), float(share)

    def _step(self, nodes: Array, residuals: Array, weights: Array) -> Array:
        """Solve [I A'; A -damping] [d; y] = [0; r], where A is the Jacobian with weighted columns and unit rows."""
        gradients = self._functions.gradients
        rows, places = gradients.places(nodes)
        columns = gradients.columns[places].astype(np.int64)
        entries = np.nan_to_num(gradients.entries[places], posinf=0.0, neginf=0.0) * weights[columns]
        kept = entries != 0
        rows, columns, entries = rows[kept], columns[kept], entries[kept]
        norms = np.sqrt(np.bincount(rows, entries * entries, len(nodes)))
        norms[norms == 0] = math.inf
        entries, rows, size = entries / norms[rows], rows + len(weights), len(weights) + len(nodes)
        diagonal, pivots = np.arange(size), np.repeat([1.0, -_DAMPING], [len(weights), len(nodes)])
        where = np.concatenate([rows, columns, diagonal]), np.concatenate([columns, rows, diagonal])
        matrix = csc_array((np.concatenate([entries, entries, pivots]), where), shape=(size, size))
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        except RuntimeError:
            return np.zeros(len(weights))
        return weights * np.nan_to_num(
            factors.solve(np.append(np.zeros(len(weights)), residuals / norms))[: len(weights)]
        )
