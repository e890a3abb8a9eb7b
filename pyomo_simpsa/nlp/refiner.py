"""The end of a cycle: a local optimum of the continuous variables, for one design."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import UNLIMITED
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.boxes import find_live_rows, find_scales
from pyomo_simpsa.nlp.confirmation import Confirmer, distinct_arguments
from pyomo_simpsa.nlp.given import QUICK_LADDER, request_as_given
from pyomo_simpsa.nlp.local import LocalSolver
from pyomo_simpsa.nlp.pruning import pruned, with_idle_variables_held
from pyomo_simpsa.nlp.requests import Request, Result, Status
from pyomo_simpsa.presolve.bounds import restrict_regions
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.graph import join
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.rows import violations

ENGINE = "local solver"
TOLERANCE = 1e-8
_FINAL_TOLERANCE = 1e-10
_MARGIN = 1e-10  # kept from the edge of a logarithm's or quotient's domain
_ON_THE_EDGE = 5e-8
_PASSES = 6
_ITERATIONS = 300
_MOST_RESUMPTIONS = 4
_OUTGROWN = 100  # times its scale. In so small a unit, a variable that has gone this far looks stationary anywhere
_RUNAWAY = 1e6  # times its scale
_TRACE = 1e-4  # a value this far below its typical size is polished once more, by its own size
_ROUNDED_DATA = 0.1  # of the tolerance: how far rows give way once they are known to disagree
_MU_DECADES = (-3.5, -1.0)  # a small barrier stays near the start, and a large one smooths the way; neither always wins
_RESUMING_MU = 1e-6
# Where multipliers are huge, the objective buys violations until the solve stalls. With this weight it cannot.
_FAINT, _FAINT_MU = 1e-4, 1e-2
_ALMOST = 0.1  # a violation that degeneracy may explain
_NEAR, _INSIDE = 1e-8, 1e-4  # a violation that only rounding explains; the barrier parameter of a point inside
_LEAST_PRUNED = 2000  # nodes. In a smaller model, the part that is off costs less than leaving it out
_RETREATS = (1e-3, 0.03, 0.3, 0.6, 0.9, 0.99, *[1.0] * 10)  # from a start that is undefined


class RefinerSettings(NamedTuple):
    local_solver: str = "auto"
    scales: bool = True
    propagates: bool = True


class Approach(NamedTuple):
    """How a start is to be refined."""

    mu: float | None = None  # the first barrier parameter; by default it is drawn
    cutoff: float = math.inf  # a solve that cannot get below this is given up
    is_relative: bool = False  # whether each variable is measured by its own value, however small
    held: Array | None = None  # continuous variables that keep their values, like the discrete ones
    tolerance: float = TOLERANCE
    weight: float = 1.0  # of the objective
    iterations: int = _ITERATIONS


WARM_MU = 1e-4
PLAIN = Approach()
WARM = Approach(WARM_MU)
NEARBY = Approach(_RESUMING_MU)
# To be tried in turn. Trace flows need each variable measured by its own value.
FLOWSHEET_APPROACHES = WARM, Approach(1e-2 * WARM_MU, is_relative=True), Approach(WARM_MU, is_relative=True)
FINAL = Approach(_RESUMING_MU, tolerance=_FINAL_TOLERANCE)


class Refined(NamedTuple):
    point: Point | None
    converged: bool = False  # whether the solve could get no further
    is_minimum: bool = False  # and that because the point is a local optimum


class Refiner:
    def __init__(self, context: ChainContext, settings: RefinerSettings, functions: Functions | None = None) -> None:
        """`functions` may stand in for the problem's own."""
        self.context = context
        self._settings = settings
        problem = context.problem
        self._is_real = functions is None
        self.functions = functions or Functions(problem.tape, context.presolved.gradients, problem.objective)
        self.confirmer = Confirmer(context, self.functions)
        self._ranges = Ranges.allocate(len(problem.tape.values))  # work space
        self._sizes = problem.variable_sizes
        self._discrete = np.flatnonzero(problem.variables["discrete"])
        self._is_superstructure = self._is_real and len(self._discrete) > 0 and len(problem.tape.code) > _LEAST_PRUNED
        self._anchor: Array | None = None  # the last start that was defined
        everything = np.ones(len(problem.variables), bool)
        self._local = LocalSolver(self.functions, settings.local_solver, everything, self._discrete)
        # The model's rows, then one to keep each root's or logarithm's argument positive.
        self._domains = distinct_arguments(self.confirmer.partial)
        domain_rows = np.zeros(len(self._domains), ops.ROW)
        domain_rows["node"] = self._domains
        domain_rows["guard"] = -1
        domain_rows["upper"] = math.inf
        self._rows = join(problem.rows, domain_rows)

    def box_of(self, x: Array, approach: Approach = PLAIN) -> Array | None:
        """The bounds that x's design implies for the other variables, or None if they rule it out."""
        box = self.context.variables.copy()
        held = self.context.presolved.discrete
        if approach.held is not None:
            held = np.append(held, approach.held)
        box["lower"][held] = box["upper"][held] = x[held]
        return self.narrowed(box, approach)

    def narrowed(self, box: Array, approach: Approach = PLAIN) -> Array | None:
        presolved = self.context.presolved
        passes = _PASSES if self._settings.propagates else 0
        self.context.budget.spend(work.propagation(_PASSES, self.functions.cost))
        margins = (0.0,) if approach.is_relative or not self.confirmer.has_poles else (_MARGIN, 0.0)
        versions = [presolved.rows]
        if approach.held is not None:  # held values may meet their rows only nearly
            versions.append(presolved.loose_rows)
        for rows, margin in itertools.product(versions, margins):
            trial = box.copy()
            if propagate(presolved.problem.tape, rows, trial, self._ranges, passes, margin) == NO_CONFLICT:
                restrict_regions(trial)
                return trial
        return None

    def refine(self, x: Array, box: Array, approach: Approach = PLAIN) -> Refined:
        """A local optimum near x, or the nearest to feasible that was reached."""
        with self.context.budget.metered(ENGINE):
            refined = self._refine(x, box, approach)
            incumbents = self.context.incumbents
            best = refined.point
            if incumbents.best is None and incumbents.reserve is None and best is not None and best.violation < _NEAR:
                return refined._replace(point=self._step_inside(best, box))
            return refined

    def _refine(self, x: Array, box: Array, approach: Approach) -> Refined:
        incumbents = self.context.incumbents
        best = Refined(None)
        if incumbents.size > 1 and not len(self._discrete):  # a barrier would smooth shallow minima away
            approach = approach._replace(mu=_RESUMING_MU)
        for _ in range(_MOST_RESUMPTIONS):
            record = incumbents.best_merit
            solution = self.solve(x, box, approach)
            if solution.is_hopeless and approach.cutoff < math.inf:
                break
            if approach.weight == 1 and self._has_run_away(x, solution, box):
                approach = approach._replace(mu=_FAINT_MU, weight=_FAINT)
                continue
            is_final = approach.tolerance < TOLERANCE
            if (is_final or not solution.converged) and len(edges := self._edges_at(solution.x, box)):
                held = self.solve(solution.x, box, approach._replace(mu=_RESUMING_MU), edges=edges)
                if held.converged:
                    solution = held
            point = self.confirmer.judge(solution.x, solution.converged)
            x = solution.x
            if point is not None and not point.is_feasible and point.violation < _ALMOST and point.objective < record:
                point = self._with_traces_shut(point, box, approach)
            if point is None:
                break
            has_gained = best.point is None or point.gains_on(best.point)
            if best.point is None or point.rank <= best.point.rank:
                best = Refined(point, solution.converged, solution.status is Status.CONVERGED)
            is_over = solution.converged or solution.is_hopeless or not solution.iterations
            has_stalled_nearby = not (is_over or point.is_feasible) and point.violation < _ALMOST
            if has_stalled_nearby and record == math.inf and approach.weight == 1:
                approach = approach._replace(mu=_FAINT_MU, weight=_FAINT)
                continue
            # A solve that was cut off is given more only while it leads. It is scaled afresh, which often frees it.
            leads = point.merit < record or (record == math.inf and not point.is_feasible)
            if solution.converged and (leads or solution.status is Status.SLOWED) and self._is_trace(point, approach):
                approach = approach._replace(mu=_RESUMING_MU, is_relative=True)
                continue
            if is_over or not (has_gained and leads) or self.context.budget.stopped:
                break
            approach = approach._replace(mu=_RESUMING_MU if point.is_feasible else None)
        return best

    def _has_run_away(self, start: Array, solution: Result, box: Array) -> bool:
        """Whether the objective has bought violations without end. No price brings a solve back from out there."""
        if solution.converged or not (np.abs(solution.x - start) > _RUNAWAY * self.scales_at(start, box)).any():
            return False
        values = self.functions.run(solution.x.copy(), box, True)
        return not violations(self.context.problem.rows, values, solution.x).max(initial=0.0) < _ALMOST

    def _is_trace(self, point: Point, approach: Approach) -> bool:
        """Whether the objective is so far below its typical size that the solve's tolerance hides much of it."""
        is_small = 0 < abs(point.objective) < _TRACE * self.context.problem.sizes.objective
        return is_small and point.is_feasible and self._is_real and not approach.is_relative

    def _with_traces_shut(self, point: Point, box: Array, approach: Approach) -> Point:
        """Streams that are all but shut make an optimum degenerate. Once they are held shut, their rows drop out."""
        held = box.copy()
        reach = _TRACE * self._sizes
        for near, far in (("lower", "upper"), ("upper", "lower")):
            held[far] = np.where(np.abs(point.x - held[near]) < reach, held[near], held[far])
        if (shut := self.narrowed(held, approach)) is None:
            return point
        solution = self.solve(point.x, shut, approach._replace(mu=_RESUMING_MU))
        found = self.confirmer.judge(solution.x, converged=not solution.is_hopeless)
        return found if found is not None and found.is_feasible else point

    def _step_inside(self, point: Point, box: Array) -> Point:
        """Projection can fail at a degenerate optimum, where many streams are all but shut. Well inside, it holds."""
        inside = self.confirmer.judge(self.solve(point.x, box, Approach(_INSIDE, weight=0.0)).x, converged=True)
        return inside if inside is not None and inside.is_feasible else point

    def polish(self, point: Point) -> Point:
        """Refine a point that may be reported, and have the result reported in its place."""
        point = self._polish(point, FINAL)
        is_trace = (point.x != 0) & (np.abs(point.x) < _TRACE * self._sizes)
        has_traces = is_trace[self.context.presolved.continuous].any() and self._is_real
        return self._polish(point, FINAL._replace(is_relative=True)) if has_traces else point

    def _polish(self, point: Point, approach: Approach) -> Point:
        box = self.box_of(point.x, approach)
        polished, converged, _ = Refined(None) if box is None else self.refine(point.x, box, approach)
        if polished is None:
            return point
        if polished.is_feasible and converged and self.confirmer.supersede(point, polished):
            return polished
        return min(point, polished, key=lambda either: either.rank)

    def solve(
        self, x: Array, box: Array, approach: Approach = PLAIN, rows: Array | None = None, edges: Sequence[int] = ()
    ) -> Result:
        """Minimise over the variables that the box leaves free, discrete ones as if they were continuous.

        `rows` is a mask of those to hold, in place of all that can bind.
        """
        context = self.context
        budget = self.context.budget
        x = np.minimum(np.maximum(x, box["lower"]), box["upper"])
        has_design = bool((box["lower"] == box["upper"])[self._discrete].all())
        prunes = self._is_superstructure and has_design and rows is None and not len(edges)
        if prunes:
            budget.spend(work.pruning(self.functions.cost))
            box = with_idle_variables_held(context.problem, box, x, self._ranges)
            x = np.minimum(np.maximum(x, box["lower"]), box["upper"])
        scales = self.scales_at(x, box, approach.is_relative)
        allowed = self._evaluations_allowed()
        if allowed <= 0 or not scales.any():
            return Result(x)
        live = (
            self.live_rows(box, scales)
            if rows is None
            else np.append(rows, np.zeros(len(self._rows) - len(rows), bool))
        )
        start, evaluations = self._defined_start(x, box, live)
        solver = self._solver_of_part(start, box, scales, live) if prunes else self._local
        is_whole = approach.weight == 1 and self._is_real and has_design
        request = Request(
            start,
            box,
            scales if self._settings.scales else 1.0 * (scales > 0),
            self._rows_holding(edges),
            live,
            approach.tolerance,
            mu=approach.mu or 10 ** context.random.uniform(*_MU_DECADES),
            iterations=approach.iterations,
            evaluations=allowed - evaluations,
            target=context.incumbents.target if is_whole else -math.inf,
            cutoff=approach.cutoff if is_whole else math.inf,
            weight=approach.weight,
            give=_ROUNDED_DATA * context.evaluator.tolerance if self.confirmer.has_rounded_data else 0.0,
        )
        with budget.metered(ENGINE):
            result = solver.solve(request, budget)
            budget.spend(work.LOCAL_SOLVE, min(evaluations + result.evaluations, allowed) if self._is_real else 0)
        if result.status is Status.CONVERGED and (np.abs(result.x - start) > _OUTGROWN * scales).any():
            return result._replace(status=Status.SLOWED)
        return result

    def _solver_of_part(self, x: Array, box: Array, scales: Array, live: Array) -> LocalSolver:
        """After `live_rows`, which leaves the ranges of the box."""
        roots = np.append(self._rows["node"][live], self.functions.objective)
        if (part := pruned(self.functions, roots, self._ranges, x, box)) is None:
            return self._local
        self.context.budget.spend(work.laying_out(self.functions.cost, part.cost))
        return self._local.on_part(part, scales > 0)

    def solve_as_given(self, starts: list[Array], most_multiplications: float) -> Array | None:
        """The first optimum that is reached from one of these in the model's own units and bounds, which owe nothing
        to presolve. Or else where the search was stopped.
        """
        budget = self.context.budget
        for rung, x in itertools.product(QUICK_LADDER, starts):
            if (allowed := self._evaluations_allowed()) <= 0:
                return None
            request = request_as_given(self.context.problem, self.functions, x, TOLERANCE, _ITERATIONS)._replace(
                evaluations=allowed, most_multiplications=most_multiplications
            )
            live = np.append(request.live, np.zeros(len(self._domains), bool))
            with budget.metered(ENGINE):
                for result in self._local.climb(request._replace(rows=self._rows, live=live), [rung], budget):
                    budget.spend(0.0, min(result.evaluations, allowed))
                    if result.status is Status.CONVERGED or budget.poll():
                        return result.x
        return None

    def _evaluations_allowed(self) -> int:
        """One is kept for judging the result."""
        budget = self.context.budget
        if budget.stopped:
            return 0
        return budget.evaluations_left - 1 if self._is_real else UNLIMITED

    def scales_at(self, x: Array, box: Array, is_relative: bool = False) -> Array:
        scales = np.empty(len(x))
        find_scales(box, self._sizes, x, is_relative, scales)
        return scales

    def live_rows(self, box: Array, scales: Array) -> Array:
        problem = self.context.problem
        live = np.zeros(len(self._rows), bool)
        ranges = self._ranges_in(box)
        find_live_rows(problem.rows, problem.sizes.rows, box, ranges, self.functions.gradients, scales, live)
        if len(self._domains):
            live[len(problem.rows) + np.searchsorted(self._domains, self._partial_functions(box, ranges)["a"])] = True
        return live

    def _ranges_in(self, box: Array) -> Ranges:
        propagate(self.context.problem.tape, self.context.presolved.rows, box, self._ranges, 0, 0.0)
        return self._ranges

    def _partial_functions(self, box: Array, ranges: Ranges) -> Array:
        """The roots and logarithms whose arguments the box leaves free to be negative."""
        functions = self.confirmer.partial_functions(self.confirmer.enforced_rows(box["lower"]))
        return functions[(ranges.low[functions["a"]] < 0) & (ranges.high[functions["a"]] > 0)]

    def _edges_at(self, x: Array, box: Array) -> list[int]:
        """The arguments of roots that are zero at x. The slope there is infinite, and stalls a solver."""
        roots = self._partial_functions(box, self._ranges_in(box)) if len(self._domains) else self.confirmer.partial
        roots = roots[(roots["op"] == ops.SQRT) | ((roots["op"] == ops.POWER) & (roots["constant"] < 2))]
        return roots["a"][self.functions.run(x, box, True)[roots["a"]] < _ON_THE_EDGE].tolist() if len(roots) else []

    def _rows_holding(self, edges: Sequence[int]) -> Array:
        """Arguments on an edge are held just past it, where a forgiven root is flat."""
        if not len(edges):
            return self._rows
        rows = self._rows.copy()
        held = len(self.context.problem.rows) + np.searchsorted(self._domains, edges)
        rows["lower"][held] = rows["upper"][held] = -_ON_THE_EDGE
        return rows

    def _defined_start(self, x: Array, box: Array, live: Array) -> tuple[Array, int]:
        """Move the variables of undefined functions toward a known point, then random ones. Count the evaluations."""
        start = x
        nodes = self._rows["node"][live]
        code = self.functions.tape.code
        for evaluations, share in enumerate(_RETREATS, 1):
            values = self.functions.run(start, box, True)
            if math.isfinite(values[self.functions.objective] + values[nodes].sum()):
                self._anchor = start
                return start, evaluations
            first = code["out"][
                np.isnan(values[code["out"]])
                & (code["op"] > ops.LINEAR)
                & ~np.isnan(values[code["a"]] + values[code["b"]])
            ]
            culprits = self.functions.gradients.columns[self.functions.gradients.places(first)[1]]
            is_anchored = self._anchor is not None and share < 1
            toward = (
                self._anchor if self._anchor is not None and is_anchored else random_point(self.context.random, box)
            )
            start = start.copy()
            start[culprits] += share * (np.clip(toward, box["lower"], box["upper"]) - start)[culprits]
        return start, len(_RETREATS)
