"""What becomes of a promising point that fails the full feasibility test.

It is first projected onto its rows. The tolerance is a last resort, since a design that needs it is often simply
infeasible: 0.9999995 is not a purity of seven nines. It is used at once only where equalities disagree among
themselves, which is the mark of rounded data.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.projection import Projector
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.rows import is_enforced, violations
from pyomo_simpsa.tape.schedule import depends_on, feeds, nodes_with

STRICT = 1e-3  # the share of the tolerance that a point may use while it is not known to be needed
_WORTH_PROJECTING = 1e-4  # violation
_SHORT_OF_A_LIMIT = 1e-7  # relative
_DUST = 1e-12  # of a typical size
_NUDGES = (1e-7, 1e-6, 1e-5, 1e-4)  # relative steps away from a 0/0
_FAR_OUT, _NEAR_REACHES = 1e3, (1e1, 1e3)  # times a variable's typical size
_GRACE = 3e8  # work after the first point that needs the tolerance, in which to find one that does not


def distinct_arguments(functions: Array) -> Array:
    return np.array(sorted(set(functions["a"].tolist())), np.int64)


class Confirmer:
    def __init__(self, context: ChainContext, functions: Functions) -> None:
        self._context = context
        self._problem = context.problem
        self._functions = functions
        self._lenient_from = math.inf
        self._strictness = context.evaluator.strictness
        code = self._problem.tape.code
        self.has_poles = bool(nodes_with(self._problem.tape, ops.DIV, ops.POWER, ops.LOG, ops.LOG10).any())
        is_root = (code["op"] == ops.SQRT) | ((code["op"] == ops.POWER) & (code["constant"] % 1 != 0))
        self.partial = code[is_root | (code["op"] == ops.LOG) | (code["op"] == ops.LOG10)]
        self.partial = self.partial[context.presolved.ranges.low[self.partial["a"]] < 0]

    @cached_property
    def _projector(self) -> Projector:
        tolerance = float(self._context.evaluator.ranking["tolerance"])
        return Projector(self._problem, self._functions, tolerance, self._context.budget)

    @cached_property
    def _is_cheap(self) -> Array:
        tape = self._problem.tape
        return ~depends_on(tape, nodes_with(tape, ops.CALL))

    @property
    def has_rounded_data(self) -> bool:
        """Whether the whole tolerance has turned out to be needed."""
        return self._strictness > self._context.evaluator.strictness

    def supersede(self, point: Point, successor: Point, is_projection: bool = False) -> bool:
        return self._context.evaluator.supersede(point, successor, self._strictness, is_projection)

    def _judge(self, x: Array) -> Point | None:
        return self._context.evaluator.judge(x, strictness=self._strictness)

    def slopes_of_objective(self, x: Array) -> Array:
        functions = self._functions
        slopes = np.zeros(len(x))
        places = functions.gradients.places(np.array([functions.objective]))[1]
        functions.run(x.copy(), self._problem.variables)
        slopes[functions.gradients.columns[places]] = functions.differentiate()[places]
        return slopes

    def enforced_rows(self, x: Array) -> Array:
        return np.flatnonzero(is_enforced(self._problem.rows, x))

    def partial_functions(self, rows: Array) -> Array:
        """The roots and logarithms that these rows or the objective need, and whose argument may be negative."""
        if not len(self.partial):
            return self.partial
        tape = self._problem.tape
        needed = np.zeros(len(tape.values), bool)
        needed[self._problem.rows["node"][rows]] = needed[self._problem.objective] = True
        return self.partial[feeds(tape, needed, always=True)[self.partial["out"]]]

    def judge(self, x: Array, converged: bool = False) -> Point | None:
        """Like `Evaluator.judge`, but a point comes back feasible and better than the best only if it has been kept."""
        context = self._context
        x = self._drawn_in(x)
        point = self._judge(x)
        if point is None or math.isnan(point.objective):
            is_near = converged and len(self.partial) > 0  # perhaps just past the edge of a domain
        else:
            is_near = point.is_refused and (converged or point.violation < _WORTH_PROJECTING)
        if not is_near:
            return point
        repaired = None if context.variables["discrete"].all() else self.onto_rows(x)
        if repaired is not None or point is None:
            return repaired
        return point._replace(merit=math.inf)

    def _drawn_in(self, x: Array) -> Array:
        """A barrier drives a variable ever further out if it has no bound and no cost, and the test is very strict
        with a point that lies far out. So such variables are brought back, if nothing gets worse by that.
        """
        variables = self._problem.variables
        sizes = self._problem.variable_sizes
        is_far = (np.abs(x) > _FAR_OUT * sizes) & ~variables["discrete"]
        if self._problem.calls or not is_far.any():
            return x
        before = self._faults(x)
        for reach in _NEAR_REACHES:
            nearer = np.clip(np.where(is_far, np.sign(x) * reach * sizes, x), variables["lower"], variables["upper"])
            if (self._faults(nearer) <= before).all():
                return nearer
        return x

    def _faults(self, x: Array) -> Array:
        """The violation of each row, and then the objective."""
        values = self._functions.run(x.copy(), self._problem.variables)
        return np.append(violations(self._problem.rows, values, x), values[self._problem.objective])

    def perfect(self, point: Point) -> None:
        """Report a point with no more than rounding error in its rows, if one is found close by."""
        for snap in (True, False):
            x, is_there = self._projection(self._on_implied_bounds(point.x) if snap else point.x, snap, exactly=True)
            exact = None if np.array_equal(x, point.x) else self._judge(x)
            if exact is not None and exact.is_feasible and self.supersede(point, exact, not snap):
                point = exact
            if np.array_equal(x, point.x) and is_there:
                return

    def _on_implied_bounds(self, x: Array) -> Array:
        """A barrier stops just short of a limit, also where that is written as a row of one variable."""
        rows = self._problem.rows
        tape = self._problem.graph.arrays()[0]
        rows = rows[(tape["op"][rows["node"]] == ops.VAR) & (rows["guard"] < 0)]
        x = x.copy()
        columns = tape["constant"][rows["node"]].astype(np.int64)
        for limit in (rows["lower"], rows["upper"]):
            is_near = np.abs(x[columns] - limit) < _SHORT_OF_A_LIMIT * np.abs(x[columns])
            x[columns[is_near]] = limit[is_near]
        return x

    def zero_dust(self, point: Point) -> None:
        """An objective of 1e-17 is infinitely far above a bound of zero. So try the point without its dust."""
        is_dust = np.abs(point.x) < _DUST * self._problem.variable_sizes
        if 0 < abs(point.objective) < _DUST * self._problem.sizes.objective and point.x[is_dust].any():
            variables = self._problem.variables
            self._judge(np.where(is_dust, np.clip(0.0, variables["lower"], variables["upper"]), point.x))

    def projected(self, x: Array, snap: bool, exactly: bool = False) -> Array:
        return self._projection(x, snap, exactly)[0]

    def _projection(self, x: Array, snap: bool, exactly: bool) -> tuple[Array, bool]:
        rows = self.enforced_rows(x)
        domains = distinct_arguments(self.partial_functions(rows))
        rows = rows[self._is_cheap[self._problem.rows["node"][rows]]]
        steps = self._projector.steps
        found = self._projector.project(x, rows, domains[self._is_cheap[domains]], 0.0 if exactly else STRICT, snap)
        self._context.budget.spend((self._projector.steps - steps) * work.projection_step(self._functions.cost))
        return found

    def onto_rows(self, x: Array) -> Point | None:
        """x moved onto its rows, if that makes it feasible."""
        context = self._context
        lenient = None
        for snap in (False, True):
            point = self._judge(self.projected(x, snap))
            if point is not None and point.is_feasible:
                if not point.is_refused:
                    return point
                if context.evaluator.passes(point.x, strictness=1.0):
                    lenient = lenient or point
                elif context.evaluator.is_noise(point.x):
                    return self._step_off_noise(point.x)
        return None if lenient is None else self._use_tolerance(lenient)

    def _step_off_noise(self, x: Array) -> Point | None:
        context = self._context
        variables = context.variables
        continuous = context.presolved.continuous
        for nudge in _NUDGES:
            moved = x.copy()
            moved[continuous] *= 1 + nudge * context.random.uniform(-1, 1, len(continuous))
            moved = np.where((moved < variables["lower"]) | (moved > variables["upper"]), 2 * x - moved, moved)
            point = self._judge(self.projected(np.clip(moved, variables["lower"], variables["upper"]), snap=True))
            if point is not None and point.is_feasible and not point.is_refused:
                return point
        return None

    def _use_tolerance(self, point: Point) -> Point | None:
        context = self._context
        self._lenient_from = min(self._lenient_from, 2 * context.budget.work + _GRACE)
        ranges = context.presolved.ranges
        objective = self._problem.objective
        if ranges.low[objective] == ranges.high[objective] and not len(context.presolved.discrete):
            self._lenient_from = 0.0  # there is no design to get wrong
        if (context.incumbents.best is None and context.budget.work > self._lenient_from) or self._equalities_disagree(
            point.x
        ):
            self._strictness = 1.0
            if context.incumbents.reserve is not None:
                self._judge(context.incumbents.reserve.x)
            return self._judge(point.x)
        if context.incumbents.best is not None:
            return None
        context.incumbents.reserve = min(point, context.incumbents.reserve or point, key=lambda either: either.merit)
        return point

    def _equalities_disagree(self, x: Array) -> bool:
        rows = self.enforced_rows(x)
        rows = rows[self._problem.rows["lower"][rows] == self._problem.rows["upper"][rows]]
        x, _ = self._projector.project(x, rows, np.zeros(0, np.int64), STRICT, snap=True, bounded=False)
        return not self._projector.worst_share(x, rows, STRICT) <= 1
