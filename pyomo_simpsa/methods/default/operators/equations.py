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

WARM_MU = 1e-4
# The barrier parameter, and whether to measure each variable by its value, as trace flows need.
_APPROACHES = (WARM_MU, False), (1e-2 * WARM_MU, True), (WARM_MU, True)
_PATIENCE = 20  # local solves' worth of work before a model without values gets this


class Equations(Operator):
    """Solve the equalities with the decisions held. The cycle then frees them. It retires once a point is feasible."""

    share = 3.0

    def prepare(self) -> None:
        self.is_first = bool(np.isfinite(self.context.problem.start[self.continuous]).mean() > 0.5)
        self.delay = 0.0 if self.is_first else _PATIENCE * 100 * self.cycle.evaluation_cost
        self._runs = 0

    @cached_property
    def _solver(self) -> FlowsheetSolver:
        from pyomo_simpsa.equations.flowsheet import FlowsheetSolver  # with SciPy's graphs, which are slow to import

        return FlowsheetSolver(self.context, self.cycle.refiner)

    def starts(self, current: Point | None) -> Iterator[Array]:
        if self.context.incumbents.best is None:
            yield from self._converge(current)
        self.retired = self.context.incumbents.best is not None

    def _converge(self, current: Point | None) -> Iterator[Array]:
        context, self._runs = self.context, self._runs + 1
        given = given_point(context.problem.start, context.problem.variables, centre(self.variables))
        x = self.designs.repaired(given) if current is None or (self.is_first and self._runs % 4) else current.x
        box = self.cycle.refiner.box_of(x)
        if box is None:
            return
        if self._runs == 1:
            x = x.copy()
            is_closed = self._solver.close_at_once(x, box)
            if is_closed or self._solver.is_initialised(x, box):
                yield from self._freed(x)
            if is_closed or context.incumbents.best is not None or context.budget.stopped:
                return
        x = self._solver.solve(x, box)
        context.budget.explanation = self._solver.complaint
        yield from self._freed(x)

    def _freed(self, x: Array) -> Iterator[Array]:
        """Refine x in one way after another, until one ends at a feasible local optimum."""
        refiner = self.cycle.refiner
        refiner.confirmer.judge(x, converged=True)
        for mu, is_relative in _APPROACHES[: 1 if self._solver.complaint else None]:
            self.mu, self.is_relative = mu, is_relative
            yield x
            if refiner.converged and self.context.incumbents.best is not None:
                break
