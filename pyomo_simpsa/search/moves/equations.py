"""The operators that converge a flowsheet, and that move its decisions while it stays converged."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.regions import centre, given_point, random_point
from pyomo_simpsa.search.moves.operator import Operator

if TYPE_CHECKING:
    from pyomo_simpsa.nlp.equations.flowsheet import FlowsheetSolver

WARM_MU = 1e-4
# The barrier parameter, and whether to measure each variable by its value, as trace flows need.
_APPROACHES = (WARM_MU, False), (1e-2 * WARM_MU, True), (WARM_MU, True)
_LARGE, _MOST_FREEDOM = 100, 0.15  # continuous variables, and the share of them that are decisions
_MOST_MOVED, _REACH = 6, 10.0  # decisions in one turn, and the factor by which each may change
_FIRST_STRIDE, _MOST_STRIDES = 0.25, 4  # of the way to a random goal; a turn that gets that far is independent
_ROUGHLY = 1e-6
_PATIENCE = 20  # local solves' worth of work before a model without values gets this


class _FlowsheetOperator(Operator):
    @property
    def _is_nearly_square(self) -> bool:
        """And so large that a random start has little chance."""
        rows, count = self.context.problem.rows, len(self.continuous)
        freedom = count - np.count_nonzero((rows["lower"] == rows["upper"]) & (rows["guard"] < 0))
        return bool(count >= _LARGE and freedom <= _MOST_FREEDOM * count)

    @cached_property
    def _solver(self) -> FlowsheetSolver:
        from pyomo_simpsa.nlp.equations.flowsheet import (
            FlowsheetSolver,
        )  # with SciPy's graphs, which are slow to import

        return FlowsheetSolver(self.context, self.cycle.refiner)


class Equations(_FlowsheetOperator):
    """Solve the equalities with the decisions held. The cycle then frees them. It retires once a point is feasible."""

    share = 3.0

    def prepare(self) -> None:
        self.is_first = bool(np.isfinite(self.context.problem.start[self.continuous]).mean() > 0.5)
        if not (self.is_first or self._is_nearly_square):
            self.share, self.delay = Operator.share, _PATIENCE * 100 * self.cycle.evaluation_cost
        self._runs = 0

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


class Steer(_FlowsheetOperator):
    """Take some decisions toward random values by continuation. From a random start, a flowsheet seldom converges."""

    share = 4.0
    needs_current = keeps_design = True
    mu = WARM_MU

    def prepare(self) -> None:
        self.retired = not self._is_nearly_square

    def starts(self, current: Point | None) -> Iterator[Array]:
        assert current is not None
        box = self.cycle.refiner.box_of(current.x) if current.is_feasible else None
        if box is None:
            self.pass_turn()
            return
        decisions = self.random.permutation(self._solver.decisions(current.x, box))
        self.retired = not len(decisions) and not len(self.discrete)
        if len(decisions):
            count = 1 + self.random.integers(min(_MOST_MOVED, 1 + len(decisions) // 2))
            x, way = self._follow(current.x, box, decisions[:count])
            self.is_independent = way >= _FIRST_STRIDE
            if way:
                yield x

    def _follow(self, x: Array, box: Array, moved: Array) -> tuple[Array, float]:
        """Solve the rows with these variables held ever nearer to their goals. Also return the share of the way."""
        origins, goals, way, stride = x[moved], self._goals(x, box)[moved], 0.0, _FIRST_STRIDE
        for _ in range(_MOST_STRIDES):
            wanted, held = min(way + stride, 1.0), box.copy()
            held["lower"][moved] = held["upper"][moved] = origins + wanted * (goals - origins)
            solution = self.cycle.refiner.solve(x, held, _ROUGHLY, WARM_MU, weight=0.0)
            x, way, stride = (solution.x, wanted, 3 * stride) if solution.converged else (x, way, stride / 4)
            if way >= 1 or (way and not solution.converged):
                break
        return x, way

    def _goals(self, x: Array, box: Array) -> Array:
        """Bounds are often generous, so a goal is also kept within a factor of the value, or of its typical size."""
        reach, region = _REACH * np.maximum(np.abs(x), self.context.problem.variable_sizes / _REACH), box.copy()
        region["low"], region["high"] = (
            np.clip(-reach, box["low"], box["high"]),
            np.clip(reach, box["low"], box["high"]),
        )
        return x + self.random.random(len(x)) * (random_point(self.random, region) - x)
