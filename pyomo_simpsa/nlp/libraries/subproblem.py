"""A continuous subproblem for an SQP solver: some variables and rows of a tape, scaled, with exact derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.derivatives import compute_hessian
from pyomo_simpsa.tape.functions import Functions

# Scaling brings each function's largest derivative into this range, by a factor of no more than _MOST_SCALING.
_ROW_SLOPES, _OBJECTIVE_SLOPES, _MOST_SCALING = (1.0, 100.0), (1.0, 100.0), 1e6
_MET = 1e-8  # the violation at which a row counts as met, for the target


class Abandoned(Exception):
    """Raised through the solver to end its work: the search must stop."""


class Watch(NamedTuple):
    evaluations: int  # that the solve may use
    seconds_left: Callable[[], float]  # asked at each evaluation
    poll: Callable[[], bool]  # asked at each iteration; it may print
    target: float  # a feasible point with an objective this low ends the solve


class LocalSolution(NamedTuple):
    x: Array
    multipliers: Array | None  # by row of the subproblem: how the objective moves with the row's limit
    converged: bool
    iterations: int
    is_hopeless: bool = False  # whether it ended at a local minimum of the violations, or above its cutoff
    has_slowed: bool = False  # whether it counts as converged only because it made no more headway, as at a kink


class Subproblem:
    """The solver's vector z is x[free] / scales. Its rows and objective are the model's, times their factors."""

    def __init__(self, functions: Functions, x: Array, box: Array, free: Array, rows: Array, watch: Watch) -> None:
        self.functions, self.x, self.box, self.free, self.rows = functions, x.copy(), box, free, rows
        self.evaluations = 0
        self.objective_factor, self.scales, self.factors = 1.0, np.ones(len(free)), np.ones(len(rows))
        self.watch, self.give = watch, 0.0  # by how much every row may be missed, after scaling
        self._nodes = rows["node"].astype(np.int64)
        self._lower, self._upper = box["lower"][free], box["upper"][free]
        self._column_of = np.full(len(x), -1)
        self._column_of[free] = np.arange(len(free))
        self.jacobian_rows, self.jacobian_columns, self._jacobian_places = self._entries(self._nodes)
        _, self._gradient_columns, self._gradient_places = self._entries(np.array([functions.objective]))
        self._jacobian_factors: Array | float = 1.0
        self._evaluated = self._differentiated = b""

    def scale(self, scales: Array) -> None:
        """Scale the variables so, and each function by its largest derivative at the start."""
        self.scales = scales
        self._jacobian_factors = scales[self.jacobian_columns]
        slopes, sizes = np.abs(self.jacobian(self.start)), np.zeros(len(self.rows))
        np.fmax.at(sizes, self.jacobian_rows, slopes)
        self.factors = _factor_into(_ROW_SLOPES, sizes)
        self._jacobian_factors = self._jacobian_factors * self.factors[self.jacobian_rows]
        steepest = np.fmax.reduce(np.abs(self.gradient(self.start)), initial=0.0)
        self.objective_factor = float(
            _factor_into(_OBJECTIVE_SLOPES, steepest + 1e-2 * abs(self.objective(self.start)))
        )

    @property
    def start(self) -> Array:
        return self.x[self.free] / self.scales

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._lower / self.scales, self._upper / self.scales

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.rows["lower"] * self.factors - self.give, self.rows["upper"] * self.factors + self.give

    def meets_target(self, z: Array) -> bool:
        values = self._values(z)
        if not values[self.functions.objective] < self.watch.target:
            return False
        bodies = values[self._nodes]
        return bool(((bodies > self.rows["lower"] - _MET) & (bodies < self.rows["upper"] + _MET)).all())

    def objective(self, z: Array) -> float:
        return self.objective_factor * self._values(z)[self.functions.objective]

    def constraints(self, z: Array) -> Array:
        return self.factors * self._values(z)[self._nodes]

    def gradient(self, z: Array) -> Array:
        gradient = np.zeros(len(z))
        gradient[self._gradient_columns] = self._derivatives(z)[self._gradient_places]
        return gradient * (self.objective_factor * self.scales)

    def jacobian(self, z: Array) -> Array:
        return self._jacobian_factors * self._derivatives(z)[self._jacobian_places]

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array, Array, Array] | None:
        """Rows and columns of the lower triangle, their places in the whole model's Hessian, and their scales."""
        hessian = self.functions.hessian
        if hessian is None:
            return None
        rows, columns = self._column_of[hessian.rows], self._column_of[hessian.columns]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        return rows[kept], columns[kept], kept, self.scales[rows[kept]] * self.scales[columns[kept]]

    def hessian(self, z: Array, objective_weight: float, row_weights: Array) -> Array:
        functions, hessian, pattern = self.functions, self.functions.hessian, self.hessian_pattern
        assert hessian is not None and pattern is not None
        self._derivatives(z)
        np.add.at(hessian.adjoints, self._nodes, row_weights * self.factors)
        hessian.adjoints[functions.objective] += objective_weight * self.objective_factor
        entries = np.empty(len(hessian.rows))
        compute_hessian(functions.tape, functions.gradients, hessian, entries)
        return entries[pattern[2]] * pattern[3]

    def solution(self, z: Array, multipliers: Array | None, converged: bool, iterations: int) -> LocalSolution:
        self._place(z)
        if multipliers is not None:
            multipliers = multipliers * self.factors / self.objective_factor
        return LocalSolution(self.x, multipliers, converged, iterations)

    def _entries(self, nodes: Array) -> tuple[Array, Array, Array]:
        rows, places = self.functions.gradients.places(nodes)
        columns = self._column_of[self.functions.gradients.columns[places]]
        kept = columns >= 0
        return rows[kept], columns[kept], places[kept]

    def _place(self, z: Array) -> None:
        self.x[self.free] = np.minimum(np.maximum(z * self.scales, self._lower), self._upper)

    def _values(self, z: Array) -> Array:
        key = z.tobytes()
        if key != self._evaluated:
            if self.evaluations >= self.watch.evaluations or self.watch.seconds_left() <= 0:
                raise Abandoned
            self._place(z)
            self.functions.run(self.x, self.box, forgiving=True)
            self._evaluated, self.evaluations = key, self.evaluations + 1
        return self.functions.tape.values

    def _derivatives(self, z: Array) -> Array:
        self._values(z)
        if self._differentiated != self._evaluated:
            self.functions.differentiate()
            self._differentiated = self._evaluated
        return self.functions.gradients.entries


def _factor_into(wanted: tuple[float, float], slopes: Array) -> Array:
    factors = np.clip(slopes, *wanted) / np.where(slopes > 0, slopes, wanted[0])
    return np.clip(np.nan_to_num(factors, nan=1.0), 1 / _MOST_SCALING, _MOST_SCALING)
