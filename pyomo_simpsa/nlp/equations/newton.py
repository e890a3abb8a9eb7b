"""Newton's method on one block: damped, kept within bounds, and regularised where it stalls."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, identity
from scipy.sparse.linalg import lsmr, splu

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.linalg.factorisation import ITERATIONS, affordable_order, dense, solve_quasi_definite
from pyomo_simpsa.nlp.equations.blocks import Block
from pyomo_simpsa.tape.derivatives import compute_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import cost, schedule
from pyomo_simpsa.tape.values import FORGIVING, run_tape

_LARGEST_DENSE = 40
_ALWAYS_AFFORDABLE = 1000
_CLOSED = 1e-11  # residual, relative to how far the unknowns move the row
_ROUNDING = 1e-14
_TO_THE_BOUND = 0.9
_LEAST_LENGTH = 1e-4
_SINGULAR = 1e13  # a step this many times the residual comes from a matrix that is singular but for rounding
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e6


class Newton:
    """Works in place on x. Rows are measured by their slopes, and unknowns by their size."""

    def __init__(
        self, problem: Problem, functions: Functions, block: Block, box: Array, budget: Budget, tolerance: float
    ) -> None:
        self._gradients = functions.gradients
        self._box = box
        self._budget = budget
        self.block = block
        rows = problem.rows[block.rows]
        self._nodes = rows["node"].astype(np.int64)
        self.targets = rows["lower"].copy()
        self._tape = schedule(*problem.graph.arrays(), self._nodes, functions.tape.values)[0]
        self._step_work = work.newton_step(cost(self._tape), len(rows))
        self._caps = 0.1 * tolerance * np.maximum(1 / problem.units.rows[block.rows], np.abs(self.targets))
        self._lower, self._upper = box["lower"][block.variables], box["upper"][block.variables]
        self._floors = 0.1 * problem.variable_sizes[block.variables]
        owners, places = self._gradients.places(self._nodes)
        order = np.argsort(block.variables)
        variables = self._gradients.columns[places]
        columns = order[np.searchsorted(block.variables, variables, sorter=order) % len(order)]
        kept = block.variables[columns] == variables
        self._where = (owners[kept], columns[kept])
        self._places = places[kept]
        self._all = (owners, places, variables)

        self.inputs = np.unique(variables[~kept])  # the other variables that the block reads

    def residuals(self, x: Array) -> Array:
        run_tape(self._tape, x, self._box, 0, len(self._tape.code), FORGIVING)
        return self._tape.values[self._nodes] - self.targets

    def solve(self, x: Array, iterations: int, least_squares: bool = False) -> bool:
        """With `least_squares`, every step is Levenberg and Marquardt's."""
        damping = _FIRST_DAMPING if least_squares else 0.0
        residuals = self.residuals(x)
        for _ in range(iterations):
            self._budget.spend(self._step_work)
            entries, norms, scales = self._linearise(x)
            if not np.isfinite(residuals).all() or self._budget.is_out_of_time():
                return False
            if self._is_closed(x, residuals):
                return True
            while (moved := self._advance(x, residuals, entries, norms, scales, damping)) is None:
                damping = max(30 * damping, _FIRST_DAMPING)
                if damping > _MOST_DAMPING or self._budget.is_out_of_time():
                    return False
            residuals = moved
            damping = damping / 10 if least_squares or damping > 1e-7 else 0.0
        return False

    def _linearise(self, x: Array) -> tuple[Array, Array, Array]:
        compute_gradients(self._tape, self._gradients)
        scales = np.abs(x[self.block.variables]) + self._floors
        entries = self._gradients.entries[self._places] * scales[self._where[1]]
        entries[~np.isfinite(entries)] = 0.0
        norms = np.sqrt(np.bincount(self._where[0], entries * entries, len(scales))) + 1e-100
        return entries / norms[self._where[0]], norms, scales

    def _is_closed(self, x: Array, residuals: Array) -> bool:
        owners, places, variables = self._all
        reach = np.bincount(
            owners, np.abs(self._gradients.entries[places]) * (np.abs(x[variables]) + 1e-3), len(residuals)
        )
        return bool((np.abs(residuals) <= np.maximum(np.minimum(_CLOSED * reach, self._caps), _ROUNDING * reach)).all())

    def _advance(
        self, x: Array, residuals: Array, entries: Array, norms: Array, scales: Array, damping: float
    ) -> Array | None:
        """Move x and return its residuals. Newton's step may also pass by Deuflhard's natural test."""
        solve = self._factorised(entries, damping)
        start = x[self.block.variables]
        step = solve(residuals / norms)
        error = np.linalg.norm(residuals / norms)
        length = 1.0
        while length > (0.2 if damping else _LEAST_LENGTH) and (size := np.linalg.norm(step)) < _SINGULAR * error:
            wanted = start - length * scales * step
            x[self.block.variables] = np.clip(
                wanted, start + _TO_THE_BOUND * (self._lower - start), start + _TO_THE_BOUND * (self._upper - start)
            )
            reached = self.residuals(x)
            if np.linalg.norm(reached / norms) < (1 - 1e-4 * length) * error:
                return reached
            if not damping and np.linalg.norm(solve(reached / norms)) < (1 - 0.5 * length) * size:
                return reached
            length *= 0.4
        x[self.block.variables] = start
        return None

    @cached_property
    def _is_affordable(self) -> bool:
        """Whatever the pivots, the factors fit into those of A'A, which fills in much as [I A; A' 0] does."""
        rows, columns = self._where
        size = len(self._nodes)
        return size <= _ALWAYS_AFFORDABLE or affordable_order((rows + size, columns), 2 * size) is not None

    def _factorised(self, entries: Array, damping: float) -> Callable[[Array], Array]:
        size = len(self._nodes)
        try:
            if size <= _LARGEST_DENSE:
                matrix = dense(entries, self._where, size)
                inverse = (
                    np.linalg.solve(matrix.T @ matrix + damping * np.eye(size), matrix.T)
                    if damping
                    else np.linalg.inv(matrix)
                )
                return inverse.dot
            sparse = csc_array((entries, self._where), shape=(size, size))
            if not self._is_affordable:
                return lambda right: lsmr(sparse, right, math.sqrt(damping), 1e-12, 1e-12, maxiter=ITERATIONS)[0]
            if not damping:
                return splu(sparse).solve
            if size > _ALWAYS_AFFORDABLE:  # one parameter in every row would fill the normal equations' factors
                return lambda right: self._damped_step(entries, damping, right)
            factors = splu(csc_array(sparse.T @ sparse + damping * identity(size)))
            return lambda right: factors.solve(sparse.T @ right)
        except (RuntimeError, np.linalg.LinAlgError):
            return lambda right: np.full(size, math.inf)

    def _damped_step(self, entries: Array, damping: float, right: Array) -> Array:
        """By [I A; A' -damping I] (remainder, step) = (right, 0)."""
        rows, columns = self._where
        size = len(self._nodes)
        diagonal = np.arange(2 * size)
        where = np.concatenate([rows, columns + size, diagonal]), np.concatenate([columns + size, rows, diagonal])
        weights = np.concatenate([entries, entries, np.ones(size), np.full(size, -damping)])
        return solve_quasi_definite(weights, where, np.append(right, np.zeros(size)))[size:]
