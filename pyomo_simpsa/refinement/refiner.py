"""The end of a cycle: an SQP solve for the continuous variables of one design."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.presolve.bounds import restrict_regions
from pyomo_simpsa.presolve.reduction import is_pinned
from pyomo_simpsa.refinement.confirmation import Confirmer
from pyomo_simpsa.refinement.surrogate import Surrogates
from pyomo_simpsa.search.budget import UNLIMITED
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.point import Point
from pyomo_simpsa.search.regions import random_point
from pyomo_simpsa.solvers.choice import ITERATIONS, Solvers
from pyomo_simpsa.solvers.subproblem import Abandoned, Functions, Solution, Subproblem, Watch
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import join
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.jit import Array

TOLERANCE, _FINAL_TOLERANCE = 1e-8, 1e-10
_MARGIN = 1e-10  # kept from the edge of a logarithm's or quotient's domain
_ON_THE_EDGE = 5e-8
_PASSES = 6
_MOST_RESUMPTIONS = 5
_REDUNDANT = 1e-12
_TRACE = 1e-4  # a value this far below its typical size is polished once more, by its own size
_ROUNDED_DATA = 0.1  # of the tolerance: how far rows give way once they are known to disagree


class RefinerSettings(NamedTuple):
    local_solver: str = "auto"
    scales: bool = True
    propagates: bool = True


class Refiner:
    def __init__(self, context: ChainContext, settings: RefinerSettings) -> None:
        self._settings = settings
        self.context, problem = context, context.problem
        self.surrogates = Surrogates(context) if problem.calls else None
        if self.surrogates is None:
            self.functions = Functions(problem.tape, context.presolved.gradients, problem.objective)
        else:
            self.functions = self.surrogates.functions
        self.ranges = Ranges.allocate(len(problem.tape.values))
        owners, places = self.functions.gradients.places(problem.rows["node"])
        self._incidence = owners, self.functions.gradients.columns[places]
        self.confirmer = Confirmer(context, self.functions)
        self.is_relative = False  # whether each variable is measured by its own value, however small
        self._solvers = Solvers(settings.local_solver)
        self.converged = False  # whether the last solve ended at a local optimum
        self.found_rough = False  # whether it met a black box that its models did not fit

    def box_of(self, x: Array) -> Array | None:
        """The bounds that x's design implies for the other variables, or None if they rule it out."""
        box, discrete = self.context.variables.copy(), self.context.presolved.discrete
        box["lower"][discrete] = box["upper"][discrete] = x[discrete]
        return self.narrowed(box)

    def narrowed(self, box: Array) -> Array | None:
        problem = self.context.problem
        self.context.budget.spend(work.propagation(_PASSES, self.functions.cost))
        passes = _PASSES if self._settings.propagates else 0
        for margin in (0.0,) if self.is_relative else (_MARGIN, 0.0):
            trial = box.copy()
            if propagate(problem.tape, self.context.presolved.rows, trial, self.ranges, passes, margin) == NO_CONFLICT:
                restrict_regions(trial)
                return trial
        return None

    def refine(self, x: Array, box: Array | None = None, tolerance: float = TOLERANCE) -> Point | None:
        """A local optimum near x, or the nearest to feasible that was reached. The box is the last one narrowed."""
        box = self.box_of(x) if box is None else box
        if box is None:
            return None
        x = np.clip(x, box["lower"], box["upper"])
        if self.surrogates is not None:
            return self._refine_around_black_boxes(self.surrogates, x, box)
        for _ in range(_MOST_RESUMPTIONS):
            record, solution = self.context.incumbents.best_merit, self.solve(x, box, tolerance)
            if not solution.converged and len(edges := self._edges_at(solution.x, box)):
                held = self.solve(solution.x, box, tolerance, edges=edges)
                solution = held if held.converged else solution
            point, x = self.confirmer.judge(solution.x, solution.converged), solution.x
            if solution.converged or point is None or solution.iterations < ITERATIONS or not point.merit < record:
                break  # only a solve that ran out of iterations while in the lead is given more
        return point

    def polish(self, point: Point) -> Point:
        """Refine a point that may be reported, and have the result reported in its place."""
        point = self._polish(point)
        sizes, continuous = self.context.problem.variable_sizes, self.context.presolved.continuous
        if ((point.x != 0) & (np.abs(point.x) < _TRACE * sizes))[continuous].any() and self.surrogates is None:
            self.is_relative = True
            point = self._polish(point)
            self.is_relative = False
        return point

    def _polish(self, point: Point) -> Point:
        polished = self.refine(point.x, tolerance=_FINAL_TOLERANCE)
        if polished is None:
            return point
        if polished.is_feasible and self.converged and self.context.evaluator.supersede(point, polished):
            return polished
        return min(point, polished, key=lambda either: either.rank)

    def _refine_around_black_boxes(self, surrogates: Surrogates, x: Array, box: Array) -> Point | None:
        point = self.context.evaluator.judge(x)
        if point is not None and math.isnan(point.objective):  # a cheap row is broken, so nothing was called
            rows = self.live_rows(box)
            point = self.context.evaluator.judge(
                self.solve(x, box, rows=rows[surrogates.is_cheap[rows]], minimise=False).x
            )
        if point is None or math.isnan(point.objective):
            return point
        point, self.converged = surrogates.minimise(
            point, box, self._is_free(box), lambda at, region: self.solve(at, region).x
        )
        self.found_rough = not self.converged
        is_kept = not point.is_feasible or point.merit >= self.context.incumbents.best_merit
        return point if is_kept else self.confirmer.judge(point.x)

    def solve(
        self,
        x: Array,
        box: Array,
        tolerance: float = TOLERANCE,
        scaled: bool = True,
        rows: Array | None = None,
        minimise: bool = True,
        edges: Sequence[int] = (),
    ) -> Solution:
        """Minimise over the variables that the box leaves free, discrete ones as if they were continuous."""
        context, free = self.context, np.flatnonzero(self._is_free(box))
        x, self.converged = np.clip(x, box["lower"], box["upper"]), False
        if not len(free) or not self._solvers.can_take(len(free)):
            return Solution(x, None, False, 0)
        rows = self.live_rows(box) if rows is None else rows
        allowed = 0 if context.budget.stopped else UNLIMITED if self.surrogates else context.budget.evaluations_left - 1
        is_real = minimise and self.surrogates is None and not box["discrete"][free].any()  # no model, no relaxation
        target = context.incumbents.target if is_real else -math.inf
        watch = Watch(allowed, context.budget.is_out_of_time, context.budget.poll, target)
        problem = Subproblem(
            self.functions, x, box, free, join(context.problem.rows[rows], self._domain_rows(box, edges)), watch
        )
        problem.give = _ROUNDED_DATA * context.evaluator.ranking["tolerance"] * self.confirmer.has_rounded_data
        solution, spent = Solution(x, None, False, 0), 0.0
        try:
            if self._find_defined_start(problem, box):
                if scaled and self._settings.scales:
                    problem.scale(self._scales(problem.x, box)[free])
                problem.objective_factor *= 1.0 if minimise else 1e-30
                solution, spent = self._solvers.solve(problem, tolerance)
        except Abandoned:
            pass
        context.budget.spend(work.LOCAL_SOLVE + spent, 0 if self.surrogates else problem.evaluations)
        self.converged = solution.converged
        return (
            solution
            if solution.multipliers is None
            else solution._replace(multipliers=solution.multipliers[: len(rows)])
        )

    def _edges_at(self, x: Array, box: Array) -> list[int]:
        """The arguments of roots that are zero at x. The slope there is infinite, and stalls a solver."""
        roots = self._partial_functions(box)
        roots = roots[(roots["op"] == ops.SQRT) | ((roots["op"] == ops.POWER) & (roots["constant"] < 2))]
        return roots["a"][self.functions.run(x, box, True)[roots["a"]] < _ON_THE_EDGE].tolist() if len(roots) else []

    def _domain_rows(self, box: Array, edges: Sequence[int]) -> Array:
        """Keep arguments in their domains. Those on an edge are held just past it, where a forgiven root is flat."""
        arguments = np.unique(self._partial_functions(box)["a"])
        rows, is_held = np.zeros(len(arguments), ops.ROW), np.isin(arguments, edges)
        rows["node"], rows["guard"] = arguments, -1
        rows["lower"], rows["upper"] = np.where(is_held, -_ON_THE_EDGE, 0), np.where(is_held, -_ON_THE_EDGE, math.inf)
        return rows

    def _partial_functions(self, box: Array) -> Array:
        """The roots and logarithms whose arguments the box leaves free to be negative."""
        functions = self.confirmer.partial_functions(self.confirmer.enforced_rows(box["lower"]))
        return functions[(self.ranges.low[functions["a"]] < 0) & (self.ranges.high[functions["a"]] > 0)]

    def live_rows(self, box: Array) -> Array:
        """The rows that the design enforces and that the box does not already guarantee."""
        rows = self.context.problem.rows
        low, high = self.ranges.low[rows["node"]], self.ranges.high[rows["node"]]
        enforced = (rows["guard"] < 0) | (box["lower"][rows["guard"]] > 0.5)
        slack = _REDUNDANT * self.context.problem.sizes.rows
        binding = (low < rows["lower"] - slack) | (high > rows["upper"] + slack)
        owners, columns = self._incidence
        movable = np.bincount(owners, self._is_free(box)[columns], len(rows)) > 0
        return np.flatnonzero(enforced & binding & movable)

    def _is_free(self, box: Array) -> Array:
        return ~is_pinned(box, self.context.problem.variable_sizes)

    def _find_defined_start(self, problem: Subproblem, box: Array) -> bool:
        """Move the start toward random points, further each time, until every function has a value there."""
        start = problem.start
        for share in (0.0, 1e-3, 0.01, 0.1, 0.3, 0.6, *[1.0] * 10):
            other = random_point(self.context.random, box)[problem.free] if share else start
            if problem.is_defined(start + share * (other - start)):
                return True
        return False

    def _scales(self, x: Array, box: Array) -> Array:
        """Each variable's size at the start, but at least its typical size unless its whole range is smaller."""
        width, size = box["high"] - box["low"], np.abs(x)
        guess = np.maximum(np.clip(width, 1e-12, np.maximum(1.0, size)), np.minimum(size, 1.0) * (width < 1e-2))
        return np.exp2(np.round(np.log2(np.where((size > 0) & self.is_relative, size, guess))))
