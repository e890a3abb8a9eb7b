"""The end of a cycle: a local optimum of the continuous variables, for one design."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.blackbox.differences import TrustRegion
from pyomo_simpsa.blackbox.models import Models
from pyomo_simpsa.blackbox.sampler import Sampler
from pyomo_simpsa.chain.budget import UNLIMITED
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.boxes import find_live_rows, find_scales
from pyomo_simpsa.nlp.confirmation import Confirmer, distinct_arguments
from pyomo_simpsa.nlp.libraries.subproblem import LocalSolution
from pyomo_simpsa.nlp.local import LocalSolver, Task
from pyomo_simpsa.presolve.bounds import restrict_regions
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.graph import join
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate

TOLERANCE, _FINAL_TOLERANCE = 1e-8, 1e-10
_MARGIN = 1e-10  # kept from the edge of a logarithm's or quotient's domain
_ON_THE_EDGE = 5e-8
_PASSES = 6
_MOST_RESUMPTIONS = 4
_TRACE = 1e-4  # a value this far below its typical size is polished once more, by its own size
_ROUNDED_DATA = 0.1  # of the tolerance: how far rows give way once they are known to disagree
_MU_DECADES = (-3.5, -1.0)  # a small barrier stays near the start, and a large one smooths the way; neither always wins
_RESUMING_MU = 1e-6
_ALMOST = 0.1  # a violation that degeneracy may explain
_NEAR, _INSIDE = 1e-8, 1e-4  # a violation that only rounding explains; the barrier parameter of a point inside
_RETREATS = (1e-3, 0.03, 0.3, 0.6, 0.9, 0.99, *[1.0] * 10)  # from a start that is undefined


class RefinerSettings(NamedTuple):
    local_solver: str = "auto"
    scales: bool = True
    propagates: bool = True


class Approach(NamedTuple):
    """How the next starts are to be refined."""

    mu: float | None = None
    cutoff: float = math.inf  # a solve that cannot get below this is given up
    is_relative: bool = False  # whether each variable is measured by its own value, however small
    held: Array | None = None  # continuous variables that keep their values, like the discrete ones


class Refiner:
    def __init__(self, context: ChainContext, settings: RefinerSettings) -> None:
        self.context, self._settings, problem = context, settings, context.problem
        self.surrogates = Models(problem) if problem.calls else None
        if self.surrogates is None:
            self.functions = Functions(problem.tape, context.presolved.gradients, problem.objective)
        else:
            self.functions = self.surrogates.functions
            self.sampler = Sampler(context)
            self._trust_region = TrustRegion(context, self.surrogates, self.sampler)
        self.ranges = Ranges.allocate(len(problem.tape.values))
        self.confirmer = Confirmer(context, self.functions)
        self.approach = Approach()
        self.converged = False  # whether the last solve ended at a local optimum
        self.found_rough = False  # whether it met a black box that its models did not fit
        self._sizes, self._discrete = problem.variable_sizes, np.flatnonzero(problem.variables["discrete"])
        self._anchor: Array | None = None  # the last start that was defined
        self._local = LocalSolver(self.functions, context.budget, settings.local_solver, self._discrete)
        # The model's rows, then one to keep each root's or logarithm's argument positive.
        self._domains = distinct_arguments(self.confirmer.partial)
        domain_rows = np.zeros(len(self._domains), ops.ROW)
        domain_rows["node"], domain_rows["guard"], domain_rows["upper"] = self._domains, -1, math.inf
        self._rows = join(problem.rows, domain_rows)

    def box_of(self, x: Array) -> Array | None:
        """The bounds that x's design implies for the other variables, or None if they rule it out."""
        box, held = self.context.variables.copy(), self.context.presolved.discrete
        held = held if self.approach.held is None else np.append(held, self.approach.held)
        box["lower"][held] = box["upper"][held] = x[held]
        return self.narrowed(box)

    def narrowed(self, box: Array) -> Array | None:
        self.context.budget.spend(work.propagation(_PASSES, self.functions.cost))
        found = self._propagated(box, self.context.presolved.rows)
        if found is None and self.approach.held is not None:  # the values held may have met their rows only nearly
            return self._propagated(box, self.context.presolved.loose_rows)
        return found

    def _propagated(self, box: Array, rows: Array) -> Array | None:
        passes = _PASSES if self._settings.propagates else 0
        for margin in (0.0,) if self.approach.is_relative or not self.confirmer.has_poles else (_MARGIN, 0.0):
            trial = box.copy()
            if propagate(self.context.problem.tape, rows, trial, self.ranges, passes, margin) == NO_CONFLICT:
                restrict_regions(trial)
                return trial
        return None

    def refine(self, x: Array, box: Array | None = None, final: bool = False) -> Point | None:
        """A local optimum near x, or the nearest to feasible that was reached. The box is the last one narrowed."""
        box = self.box_of(x) if box is None else box
        if box is None:
            return None
        if self.surrogates is not None:
            return self._refine_around_black_boxes(np.clip(x, box["lower"], box["upper"]), box)
        incumbents, best, tolerance = self.context.incumbents, None, _FINAL_TOLERANCE if final else TOLERANCE
        wants_every_minimum = incumbents.size > 1 and not len(self._discrete)  # a barrier smooths shallow ones away
        mu = _RESUMING_MU if final or wants_every_minimum else self.approach.mu
        for _ in range(_MOST_RESUMPTIONS):
            record, solution = incumbents.best_merit, self.solve(x, box, tolerance, mu)
            if solution.is_hopeless and self.approach.cutoff < math.inf:
                return best
            if (final or not solution.converged) and len(edges := self._edges_at(solution.x, box)):
                held = self.solve(solution.x, box, tolerance, _RESUMING_MU, edges=edges)
                solution = held if held.converged else solution
            point, x, self.converged = (
                self.confirmer.judge(solution.x, solution.converged),
                solution.x,
                solution.converged,
            )
            if point is not None and not point.is_feasible and point.violation < _ALMOST and point.objective < record:
                point = self._with_traces_shut(point, box)
            has_gained = point is not None and (best is None or point.gains_on(best))
            best = point if best is None or (point is not None and point.rank <= best.rank) else best
            # A solve that was cut off is given more only while it leads. It is scaled afresh, which often frees it.
            if solution.converged or solution.is_hopeless or point is None or not has_gained or not solution.iterations:
                break
            leads = point.merit < record or (record == math.inf and not point.is_feasible)
            if self.context.budget.stopped or not leads:
                break
            mu = _RESUMING_MU if point.is_feasible else None
        has_nothing = incumbents.best is None and incumbents.reserve is None
        return self._step_inside(best, box) if has_nothing and best is not None and best.violation < _NEAR else best

    def _with_traces_shut(self, point: Point, box: Array) -> Point:
        """Streams that are all but shut make an optimum degenerate. Once they are held shut, their rows drop out."""
        held, reach = box.copy(), _TRACE * self._sizes
        for near, far in (("lower", "upper"), ("upper", "lower")):
            held[far] = np.where(np.abs(point.x - held[near]) < reach, held[near], held[far])
        found, shut = None, self.narrowed(held)
        if shut is not None:
            solution = self.solve(point.x, shut, mu=_RESUMING_MU)
            found = self.confirmer.judge(solution.x, converged=not solution.is_hopeless)
        self.narrowed(box)
        return found if found is not None and found.is_feasible else point

    def _step_inside(self, point: Point, box: Array) -> Point:
        """Projection can fail at a degenerate optimum, where many streams are all but shut. Well inside, it holds."""
        inside = self.confirmer.judge(self.solve(point.x, box, mu=_INSIDE, weight=0.0).x, converged=True)
        return inside if inside is not None and inside.is_feasible else point

    def polish(self, point: Point) -> Point:
        """Refine a point that may be reported, and have the result reported in its place."""
        point = self._polish(point)
        if ((point.x != 0) & (np.abs(point.x) < _TRACE * self._sizes))[
            self.context.presolved.continuous
        ].any() and self.surrogates is None:
            self.approach = Approach(is_relative=True)
            point = self._polish(point)
            self.approach = Approach()
        return point

    def _polish(self, point: Point) -> Point:
        polished = self.refine(point.x, final=True)
        if polished is None:
            return point
        if polished.is_feasible and self.converged and self.context.evaluator.supersede(point, polished):
            return polished
        return min(point, polished, key=lambda either: either.rank)

    def onto_cheap_rows(self, x: Array, box: Array) -> Array:
        """x, moved if need be to where the black boxes may be called. The box is the last one narrowed."""
        assert self.surrogates is not None
        if self.sampler.admits(x):
            return x
        live = self._live_rows(box, self._scales(x, box))
        live[: len(self.surrogates.is_cheap)] &= self.surrogates.is_cheap
        return self.solve(x, box, mu=_RESUMING_MU, live=live, weight=0.0).x

    def minimise_models(self, x: Array, region: Array) -> Array:
        return self.solve(x, region, mu=_RESUMING_MU).x

    def _refine_around_black_boxes(self, x: Array, box: Array) -> Point | None:
        point = self.context.evaluator.judge(self.onto_cheap_rows(x, box), self.sampler.has_outputs)
        if point is None or math.isnan(point.objective):
            return point
        point, self.converged = self._trust_region.minimise(point, box, self._scales(x, box) > 0, self.minimise_models)
        self.found_rough = not self.converged
        is_kept = not point.is_feasible or point.merit >= self.context.incumbents.best_merit
        return point if is_kept else self.confirmer.judge(point.x)

    def solve(
        self,
        x: Array,
        box: Array,
        tolerance: float = TOLERANCE,
        mu: float | None = None,
        live: Array | None = None,
        weight: float = 1.0,
        edges: Sequence[int] = (),
        scaled: bool = True,
    ) -> LocalSolution:
        """Minimise over the variables that the box leaves free, discrete ones as if they were continuous.

        `live` is a mask of the rows to hold, and `weight` the objective's.
        """
        context, budget = self.context, self.context.budget
        x, self.converged = np.minimum(np.maximum(x, box["lower"]), box["upper"]), False
        scales = self._scales(x, box)
        allowed = 0 if budget.stopped else UNLIMITED if self.surrogates else budget.evaluations_left - 1
        if allowed <= 0 or not scales.any():
            return LocalSolution(x, None, False, 0)
        live = (
            self._live_rows(box, scales)
            if live is None
            else np.append(live, np.zeros(len(self._rows) - len(live), bool))
        )
        start, evaluations = self._defined_start(x, box, live)
        is_real = (
            weight == 1 and self.surrogates is None and not scales[self._discrete].any()
        )  # no model, no relaxation
        task = Task(
            start,
            box,
            scales if self._settings.scales else 1.0 * (scales > 0),
            self._rows_holding(edges),
            live,
            tolerance,
            mu or 10 ** context.random.uniform(*_MU_DECADES),
            allowed - evaluations,
            context.incumbents.target if is_real else -math.inf,
            weight,
            _ROUNDED_DATA * context.evaluator.tolerance * self.confirmer.has_rounded_data,
            scaled and self._settings.scales,
            self.approach.cutoff if is_real else math.inf,
        )
        solution, more = self._local.solve(task)
        budget.spend(work.LOCAL_SOLVE, 0 if self.surrogates else min(evaluations + more, allowed))
        self.converged = solution.converged
        return solution

    def _scales(self, x: Array, box: Array) -> Array:
        scales = np.empty(len(x))
        find_scales(box, self._sizes, x, self.approach.is_relative, scales)
        return scales

    def _live_rows(self, box: Array, scales: Array) -> Array:
        problem, live = self.context.problem, np.zeros(len(self._rows), bool)
        find_live_rows(problem.rows, problem.sizes.rows, box, self.ranges, self.functions.gradients, scales, live)
        if len(self._domains):
            live[len(problem.rows) + np.searchsorted(self._domains, self._partial_functions(box)["a"])] = True
        return live

    def _partial_functions(self, box: Array) -> Array:
        """The roots and logarithms whose arguments the box leaves free to be negative."""
        functions = self.confirmer.partial_functions(self.confirmer.enforced_rows(box["lower"]))
        return functions[(self.ranges.low[functions["a"]] < 0) & (self.ranges.high[functions["a"]] > 0)]

    def _edges_at(self, x: Array, box: Array) -> list[int]:
        """The arguments of roots that are zero at x. The slope there is infinite, and stalls a solver."""
        roots = self._partial_functions(box) if len(self._domains) else self.confirmer.partial
        roots = roots[(roots["op"] == ops.SQRT) | ((roots["op"] == ops.POWER) & (roots["constant"] < 2))]
        return roots["a"][self.functions.run(x, box, True)[roots["a"]] < _ON_THE_EDGE].tolist() if len(roots) else []

    def _rows_holding(self, edges: Sequence[int]) -> Array:
        """Arguments on an edge are held just past it, where a forgiven root is flat."""
        if not len(edges):
            return self._rows
        rows, held = self._rows.copy(), len(self.context.problem.rows) + np.searchsorted(self._domains, edges)
        rows["lower"][held] = rows["upper"][held] = -_ON_THE_EDGE
        return rows

    def _defined_start(self, x: Array, box: Array, live: Array) -> tuple[Array, int]:
        """Move the variables of undefined functions toward a known point, then random ones. Count the evaluations."""
        start, nodes, code = x, self._rows["node"][live], self.functions.tape.code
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
