"""The operator that converges a flowsheet."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_simpsa.methods.default.operators.operator import Operator
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.regions import centre, given_point
from pyomo_simpsa.tape.jit import Array

if TYPE_CHECKING:
    from pyomo_simpsa.equations.flowsheet import FlowsheetSolver

_PATIENCE = 20  # local solves' worth of work before a model without values gets this


class Equations(Operator):
    """Solve the equalities with the decisions held. The cycle then frees them. It retires once a point is feasible."""

    share = 3.0
    mu = 1e-4

    def prepare(self) -> None:
        self.is_first = bool(np.isfinite(self.context.problem.start[self.continuous]).mean() > 0.5)
        self.delay = 0.0 if self.is_first else _PATIENCE * 100 * self.cycle.evaluation_cost
        self._runs = 0

    @cached_property
    def _solver(self) -> FlowsheetSolver:
        from pyomo_simpsa.equations.flowsheet import FlowsheetSolver  # with SciPy's graphs, which are slow to import

        return FlowsheetSolver(self.context, self.cycle.refiner)

    def starts(self, current: Point | None) -> Iterator[Array]:
        context, self._runs = self.context, self._runs + 1
        self.retired = context.incumbents.best is not None
        given = given_point(context.problem.start, context.problem.variables, centre(self.variables))
        x = self.designs.repaired(given) if current is None or (self.is_first and self._runs % 4) else current.x
        box = None if self.retired else self.cycle.refiner.box_of(x)
        if box is not None:
            x = self._solver.solve(x, box)
            context.budget.explanation = self._solver.complaint
            self.cycle.refiner.confirmer.judge(x, converged=True)
            yield x
