"""A request as a library wants it: some variables and rows of a tape, scaled, with exact derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.requests import Request, Result, Status
from pyomo_simpsa.tape.derivatives import compute_hessian
from pyomo_simpsa.tape.functions import Functions

# Scaling brings each function's largest derivative into this range, by a factor of no more than _MOST_SCALING.
_ROW_SLOPES, _OBJECTIVE_SLOPES, _MOST_SCALING = (1.0, 100.0), (1.0, 100.0), 1e6
_BOUND_GIVE = 1e-8  # relative; Ipopt's `bound_relax_factor`


class Subproblem:
    """The solver's vector z is x[free] / scales. Its rows and objective are the model's, times their factors."""

    def __init__(self, functions: Functions, request: Request) -> None:
        self.functions = functions
        self.free = free = np.flatnonzero(request.scales)
        self.rows = request.rows[request.live]
        self.evaluations = 0
        self.objective_factor = 1.0
        self.scales = np.ones(len(free))
        self.factors = np.ones(len(self.rows))
        self._request = request
        self._x = x = request.x.copy()
        self._nodes = self.rows["node"].astype(np.int64)
        self._lower, self._upper = request.box["lower"][free], request.box["upper"][free]
        if request.as_ipopt:
            least = np.minimum(request.scales[free], 1.0)
            self._lower -= _BOUND_GIVE * np.maximum(least, np.abs(self._lower))
            self._upper += _BOUND_GIVE * np.maximum(least, np.abs(self._upper))
        self._column_of = np.full(len(x), -1)
        self._column_of[free] = np.arange(len(free))
        self.jacobian_rows, self.jacobian_columns, self._jacobian_places = self._entries(self._nodes)
        _, self._gradient_columns, self._gradient_places = self._entries(np.array([functions.objective]))
        self._jacobian_factors: Array | float = 1.0
        self._evaluated = self._differentiated = b""
        if not request.as_ipopt:
            self._scale(request.scales[free])
        self.objective_factor *= request.weight

    def _scale(self, scales: Array) -> None:
        """Scale the variables so, and each function by its largest derivative at the start."""
        self.scales = scales
        self._jacobian_factors = scales[self.jacobian_columns]
        slopes = np.abs(self.jacobian(self.start))
        sizes = np.zeros(len(self.rows))
        np.fmax.at(sizes, self.jacobian_rows, slopes)
        self.factors = _factor_into(_ROW_SLOPES, sizes)
        self._jacobian_factors = self._jacobian_factors * self.factors[self.jacobian_rows]
        steepest = np.fmax.reduce(np.abs(self.gradient(self.start)), initial=0.0)
        self.objective_factor = float(
            _factor_into(_OBJECTIVE_SLOPES, steepest + 1e-2 * abs(self.objective(self.start)))
        )

    @property
    def start(self) -> Array:
        return self._x[self.free] / self.scales

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._lower / self.scales, self._upper / self.scales

    @property
    def limits(self) -> tuple[Array, Array]:
        give = self._request.give
        return self.rows["lower"] * self.factors - give, self.rows["upper"] * self.factors + give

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
        functions = self.functions
        hessian = self.functions.hessian
        pattern = self.hessian_pattern
        assert hessian is not None and pattern is not None
        self._derivatives(z)
        np.add.at(hessian.adjoints, self._nodes, row_weights * self.factors)
        hessian.adjoints[functions.objective] += objective_weight * self.objective_factor
        entries = np.empty(len(hessian.rows))
        compute_hessian(functions.tape, functions.gradients, hessian, entries)
        return entries[pattern[2]] * pattern[3]

    def result(self, z: Array, status: Status, iterations: int, multipliers: Array | None, method: str) -> Result:
        self._place(z if np.isfinite(z).all() else self._request.x[self.free] / self.scales)
        duals = None
        if multipliers is not None:
            duals = np.zeros(len(self._request.live))
            duals[self._request.live] = multipliers * self.factors / (self.objective_factor or 1.0)
        return Result(self._x, status, iterations, self.evaluations, duals, method)

    def _entries(self, nodes: Array) -> tuple[Array, Array, Array]:
        rows, places = self.functions.gradients.places(nodes)
        columns = self._column_of[self.functions.gradients.columns[places]]
        kept = columns >= 0
        return rows[kept], columns[kept], places[kept]

    def _place(self, z: Array) -> None:
        self._x[self.free] = np.minimum(np.maximum(z * self.scales, self._lower), self._upper)

    def _values(self, z: Array) -> Array:
        key = z.tobytes()
        if key != self._evaluated:
            self._place(z)
            self.functions.run(self._x, self._request.box, forgiving=True)
            self._evaluated = key
            self.evaluations += 1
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
