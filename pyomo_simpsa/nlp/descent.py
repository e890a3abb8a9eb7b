"""From given values to the nearest local optimum or root, by ever stronger methods.

The compiled barrier method goes first, since it takes a tenth of a library's time. POUNCE follows. If both fail, the
equations are solved block by block, and both begin again from there.

A small model goes to POUNCE first. There either takes milliseconds, and POUNCE follows Ipopt's own path. So of several
optima or steady states it reaches the one that Ipopt's users expect.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.budget import UNLIMITED, Budget
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.barrier import method as barrier
from pyomo_simpsa.nlp.barrier.iterate import Iterate
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.libraries import pounce
from pyomo_simpsa.nlp.libraries.subproblem import LocalSolution, Subproblem, Watch
from pyomo_simpsa.nlp.multipliers import reduced_costs
from pyomo_simpsa.nlp.refiner import ENGINE, FLOWSHEET_APPROACHES, TOLERANCE, WARM, Refiner, RefinerSettings
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import estimate_sizes
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem

COLD_MU, _WARM_MU, _PUSH = 0.1, 1e-5, 1e-2  # the first and the last are Ipopt's
_OWN_ITERATIONS = 150  # after which the barrier method hands over
_MOST_MULTIPLICATIONS = 1e9  # in one factorisation. On a denser one, a library's blocked factors are faster
_SMALL = 50  # free variables, up to which POUNCE takes less time than starting Ipopt does
_BOUND_GIVE = 1e-8  # relative; Ipopt's `bound_relax_factor`
_BLOCK_ATTEMPTS = 2
_FEASIBILITY = 1e-6


class Request(NamedTuple):
    tolerance: float
    iterations: int  # for each method
    mu: float | None = None
    duals: Array | None = None  # by row, for a warm start


class Attempt(NamedTuple):
    x: Array
    method: str
    iterations: int = 0
    converged: bool = False
    duals: Array | None = None  # by row
    is_at_limit: bool = False  # of iterations
    is_hopeless: bool = False  # whether it ended at a local minimum of the violations
    complaint: str = ""


class Descent:
    """Keeps the derivatives' layout and the ordering for as long as the same variables are free."""

    def __init__(self, problem: Problem, most_multiplications: float = _MOST_MULTIPLICATIONS) -> None:
        self._problem, self.is_free = problem, problem.variables["lower"] < problem.variables["upper"]
        columns = np.where(self.is_free, np.arange(len(self.is_free)), -1)
        gradients = find_gradients(problem.tape, columns, problem.results)
        self._functions = functions = Functions(problem.tape, gradients, problem.objective)
        self._is_moved = (gradients.stop > gradients.start)[problem.rows["node"]]
        self._iterate: Iterate | None = None
        if not problem.calls:
            nodes = problem.rows["node"]
            self._iterate = Iterate.prepare(functions, nodes, self.is_free, problem.variables, most_multiplications)

    def fits(self, problem: Problem) -> bool:
        is_free = problem.variables["lower"] < problem.variables["upper"]
        return problem is self._problem and np.array_equal(is_free, self.is_free)

    def attempts(self, request: Request, budget: Budget) -> Iterator[Attempt]:
        """The caller stops at the first that it accepts. `Infeasible` is raised on a proof."""
        problem = self._problem
        x = np.clip(np.nan_to_num(problem.start), problem.variables["lower"], problem.variables["upper"])
        live = self._live_at(x)
        if not self.is_free.any():
            yield Attempt(x, "no method", converged=True, duals=np.zeros(len(live)))
            return
        if problem.calls:
            yield self._around_black_boxes(x, budget)
            return
        by_library = self._by_library(x, live, request, budget)
        if request.mu is None and np.count_nonzero(self.is_free) <= _SMALL:
            yield from by_library
        yield from self._by_barrier(x, live, request, budget)
        if request.mu is None:
            yield from self._by_barrier(x, live, request._replace(mu=_WARM_MU), budget)
        yield from by_library  # unless it has run
        for start, complaint in self._by_blocks(x, budget):
            warm = request._replace(mu=_WARM_MU, duals=None)
            for method in (self._by_barrier, self._by_library):
                yield from (attempt._replace(complaint=complaint) for attempt in method(start, live, warm, budget))

    def quickly(self, starts: list[Array], budget: Budget) -> Array | None:
        """The first optimum that the barrier method alone reaches from one of these, or where time ran out."""
        for mu, x in itertools.product((COLD_MU, _WARM_MU), starts):
            with budget.metered(ENGINE):
                for attempt in self._by_barrier(x, self._live_at(x), Request(TOLERANCE, _OWN_ITERATIONS, mu), budget):
                    if attempt.converged or budget.poll():
                        return attempt.x
        return None

    def _live_at(self, x: Array) -> Array:
        guards = self._problem.rows["guard"]
        return self._is_moved & ((guards < 0) | (x[guards] > 0.5))

    def reduced_costs(self, x: Array, duals: Array) -> Array:
        self._functions.run(x.copy(), self._problem.variables, forgiving=True)
        return reduced_costs(self._problem, self._functions, duals)

    def _scales(self, x: Array) -> Array:
        """As the user gives them. Else a variable's size is its value, but at least 1 unless its range is smaller."""
        problem = self._problem
        widths, units = problem.variables["upper"] - problem.variables["lower"], problem.units.variables
        sizes, factors = np.maximum(np.abs(x), np.minimum(widths, 1 / units)), problem.variable_factors * units
        return np.where(np.isnan(factors), sizes, 1 / factors) * self.is_free

    def _by_barrier(self, x: Array, live: Array, request: Request, budget: Budget) -> Iterator[Attempt]:
        if (iterate := self._iterate) is None:
            return
        problem, iterations = self._problem, min(request.iterations, _OWN_ITERATIONS)
        iterate.x[:], iterate.box[:], iterate.system.scales[: len(x)] = x, problem.variables, self._scales(x)
        course = barrier.Course(request.mu or COLD_MU, request.tolerance, iterations, UNLIMITED, -math.inf)
        course = course._replace(most_push=_PUSH, duals=None if request.duals is None else request.duals[live])
        ending = barrier.minimise(iterate, problem.objective, problem.rows, live, course, self._functions.cost, budget)
        budget.spend(ending.work)
        converged = ending.status == barrier.CONVERGED
        duals = _by_row(barrier.multipliers(iterate), live) if converged else None
        is_at_limit = ending.status == barrier.RUNNING and ending.iterations == request.iterations
        is_hopeless = ending.status == barrier.INFEASIBLE
        yield Attempt(ending.x, "the barrier method", ending.iterations, converged, duals, is_at_limit, is_hopeless)

    def _by_library(self, x: Array, live: Array, request: Request, budget: Budget) -> Iterator[Attempt]:
        if pounce.library() is None:
            return
        problem, watch = self._problem, Watch(UNLIMITED, budget.seconds_left, budget.poll, -math.inf)
        box, (lower, upper) = problem.variables.copy(), (problem.variables[side] for side in ("lower", "upper"))
        box["lower"] = np.where(self.is_free, lower - _BOUND_GIVE * np.maximum(1, np.abs(lower)), lower)
        box["upper"] = np.where(self.is_free, upper + _BOUND_GIVE * np.maximum(1, np.abs(upper)), upper)
        subproblem = Subproblem(self._functions, x, box, np.flatnonzero(self.is_free), problem.rows[live], watch)
        options = {"tol": request.tolerance, "max_iter": request.iterations, "mu_init": request.mu or COLD_MU}
        if request.mu is not None:
            options |= dict.fromkeys(("bound_push", "bound_frac"), min(request.mu, _PUSH))
        found: LocalSolution = pounce.solve(subproblem, options)
        duals = None if found.multipliers is None else _by_row(found.multipliers, live)
        is_at_limit = not found.converged and found.iterations >= request.iterations
        attempt = Attempt(found.x, "POUNCE", found.iterations, found.converged, duals, is_at_limit, found.is_hopeless)
        yield attempt._replace(x=np.clip(found.x, lower, upper))
        if found.converged:  # flowsheets often force a flow to zero, against a bound such as 1e-8
            yield attempt._replace(iterations=0)

    def _by_blocks(self, x: Array, budget: Budget) -> Iterator[tuple[Array, str]]:
        """Points that meet the equations and have then been refined, as in the search; and what would not close."""
        from pyomo_simpsa.nlp.equations.flowsheet import FlowsheetSolver  # with SciPy's graphs, which load slowly

        context = self._context(x)
        refiner, units = Refiner(context, RefinerSettings()), context.problem.units.variables
        solver, narrowed = FlowsheetSolver(context, refiner), refiner.narrowed(context.variables)
        box = context.variables if narrowed is None else narrowed
        for _ in range(_BLOCK_ATTEMPTS):
            with context.running(budget.clock):
                found, complaint = solver.solve(x / units, box)
                for approach in FLOWSHEET_APPROACHES[: 1 if complaint else None]:
                    point, converged, _ = refiner.refine(found, box, approach)
                    if converged and point is not None and point.is_feasible:
                        break
            yield (found if context.incumbents.best is None else context.incumbents.best.x) * units, complaint

    def _around_black_boxes(self, x: Array, budget: Budget) -> Attempt:
        context = self._context(x)
        units = context.problem.units.variables
        with context.running(budget.clock):
            point, converged, _ = make_refiner(context, RefinerSettings()).refine(x / units, context.variables, WARM)
        return Attempt(x if point is None else point.x * units, "a trust region", converged=converged)

    def _context(self, x: Array) -> ChainContext:
        """The search's view of the problem: in its own units, and with tightened bounds."""
        problem = dataclasses.replace(self._problem, start=x, rows=self._problem.rows.copy())
        problem.rows["lower"][~self._is_moved], problem.rows["upper"][~self._is_moved] = -math.inf, math.inf
        problem.sizes = estimate_sizes(problem)
        return ChainContext(Presolved(scale(problem), _FEASIBILITY, True, True), _FEASIBILITY)


def _by_row(values: Array, live: Array) -> Array:
    spread = np.zeros(len(live))
    spread[live] = values
    return spread
