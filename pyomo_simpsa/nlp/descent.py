"""From given values to the nearest local optimum or root, by ever stronger means.

With the multipliers of an earlier solve, a warm start is tried. Then comes the compiled barrier method, which takes a
tenth of a library's time, and then POUNCE. If both fail, the equations are solved block by block, and both begin again
from there.

A small model goes to POUNCE first. There either takes milliseconds, and POUNCE follows Ipopt's own path. So of several
optima or steady states it reaches the one that Ipopt's users expect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.confirmation import STRICT
from pyomo_simpsa.nlp.given import COLD_MU, NEAR_MU, QUICK_LADDER, request_as_given
from pyomo_simpsa.nlp.local import LocalSolver, Rung
from pyomo_simpsa.nlp.multipliers import reduced_costs
from pyomo_simpsa.nlp.projection import Projector
from pyomo_simpsa.nlp.refiner import FLOWSHEET_APPROACHES, WARM, Refiner, RefinerSettings
from pyomo_simpsa.nlp.requests import Request, Result, Status
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced, violations

_SMALL = 50  # free variables, up to which POUNCE takes less time than starting Ipopt does
_BLOCK_ATTEMPTS = 2
_FEASIBILITY = 1e-6
_LIBRARY = Rung(True, COLD_MU)
_NEAR_LADDER = Rung(False, NEAR_MU), Rung(True, NEAR_MU)
_WARM_ITERATIONS = 25  # after which a cold start is quicker
# A small model starts warm only with less error than this. Its cold start costs little, and passes over shallow optima.
_UNCHANGED = 1e-4
_SECOND_OPINION = 100  # iterations of the library, where the barrier method has found the rows infeasible
_MOST_RESUMPTIONS = 8
_RESUMING_MU = 1e-7  # small enough to stay by the point, large enough to start without multipliers
_POLISHING_LADDER = Rung(False, _RESUMING_MU), Rung(False, NEAR_MU), Rung(True, _RESUMING_MU)
_CLOSER = 1e-3  # of the tolerance. Outer approximation takes a row with a slack of 1e-8 for one that does not bind
_WARM_MU = 1e-12  # below any tolerance, so that an optimum with its multipliers is not pushed off its bounds
_TRACE = 1e-4  # of a variable's size
_SLIGHT = 1e-5  # a relative gain that shows the last scales to have been good enough
_NUDGE = 1e-3  # of each variable's size, off a saddle


class Descent:
    """Keeps the derivatives' layout and the ordering, for problems with the same tape and the same free variables."""

    def __init__(self, problem: Problem, is_unfixed: Array) -> None:
        """`is_unfixed` marks the variables that get a multiplier, even if their bounds meet."""
        self.is_free = problem.variables["lower"] < problem.variables["upper"]
        self._is_unfixed = is_unfixed
        columns = np.where(is_unfixed, np.arange(len(self.is_free)), -1)
        gradients = find_gradients(problem.tape, columns, problem.results)
        self.functions = Functions(problem.tape, gradients, problem.objective)
        self._solver = LocalSolver(self.functions, "auto", self.is_free, np.zeros(0, np.int64))
        self._has_objective = bool(gradients.stop[problem.objective] > gradients.start[problem.objective])

    def fits(self, problem: Problem, is_unfixed: Array) -> bool:
        is_free = problem.variables["lower"] < problem.variables["upper"]
        is_alike = np.array_equal(is_free, self.is_free) and np.array_equal(is_unfixed, self._is_unfixed)
        return problem.tape is self.functions.tape and is_alike

    def request(self, problem: Problem, tolerance: float, iterations: int) -> Request:
        x = np.clip(np.nan_to_num(problem.start), problem.variables["lower"], problem.variables["upper"])
        request = request_as_given(problem, self.functions, x, tolerance, iterations)
        return request._replace(as_ipopt=True, tests_curvature=self._has_objective)

    def attempts(
        self, problem: Problem, request: Request, mu: float | None, budget: Budget
    ) -> Iterator[tuple[Result, str]]:
        """Each with the equations that would not close, if any. `Infeasible` is raised on a proof."""
        if not self.is_free.any():
            yield Result(request.x, Status.CONVERGED, duals=np.zeros(len(request.live))), ""
            return
        if problem.calls:
            yield _around_black_boxes(_context(problem, request), budget), ""
            return
        is_small = np.count_nonzero(self.is_free) <= _SMALL
        warm = request._replace(most_error=_UNCHANGED) if is_small and mu is None else request
        if (result := self._warm(warm, mu, budget)) is not None:
            if result.status is Status.SADDLE:
                result = self.settled(problem, request, result, budget)
            yield result, ""
        request = request._replace(duals=None)
        is_refuted = False
        for rung in self._ladder(mu):
            iterations = request.iterations
            if is_refuted and rung.by_library:
                iterations = min(iterations, _SECOND_OPINION)
            for result in self._climb(problem, request._replace(iterations=iterations), [rung], budget):
                is_refuted |= result.status is Status.INFEASIBLE and not is_small
                yield result, ""
        ladder = _NEAR_LADDER[:1] if is_refuted else _NEAR_LADDER
        for start, complaint in _by_blocks(_context(problem, request), budget):
            for result in self._climb(problem, self._from(problem, request, start), ladder, budget):
                yield result, complaint

    def settled(self, problem: Problem, request: Request, result: Result, budget: Budget) -> Result:
        """Go on from a stationary point for as long as that gains.

        A solve is scaled at its start, so its tolerance may mean little where it ends. And it may end on a saddle.
        """
        iterations = result.iterations
        for resumption in range(_MOST_RESUMPTIONS):
            again = self._resumed(problem, request, result, resumption, budget)
            if again is None:
                break
            iterations += again.iterations
            before, violation = self.measure(problem, result.x)
            after, new_violation = self.measure(problem, again.x)
            gain = (before - after) / max(abs(before), 1.0)
            is_as_feasible = new_violation <= max(violation, request.tolerance)
            if gain > request.tolerance and is_as_feasible:
                result = again
                if again.status is Status.CONVERGED and gain < _SLIGHT:
                    break
            elif again.status is Status.SADDLE and result.status is not Status.SADDLE:
                result = result._replace(status=Status.SADDLE)
            else:
                is_same = again.status is Status.CONVERGED and gain > -_SLIGHT and is_as_feasible
                if is_same and result.status is Status.CONVERGED:
                    result = again._replace(method=result.method)  # from which the next solve starts best
                break
        status = Status.CONVERGED if result.status is Status.SADDLE else result.status
        return result._replace(status=status, iterations=iterations)

    def polished(self, problem: Problem, request: Request, budget: Budget) -> Result:
        """From a point that is all but optimal."""
        result = Result(request.x, Status.CONVERGED, duals=np.zeros(len(request.live)))
        if self.is_free.any():
            for result in self._solver.climb(request, _POLISHING_LADDER, budget):
                if result.status in (Status.CONVERGED, Status.SADDLE):
                    break
        return result

    def projected(self, problem: Problem, x: Array, tolerance: float, budget: Budget) -> Iterator[Array]:
        """x moved onto its rows, and then with its dust made zero. The problem must have its sizes."""
        projector = Projector(problem, self.functions, tolerance, budget)
        rows = np.flatnonzero(is_enforced(problem.rows, x))
        # At a double root, such as a reactant that is used up, a solver stops far above its own tolerance.
        is_trace = np.abs(x) < _TRACE * request_as_given(problem, self.functions, x, tolerance, 0).scales
        emptied = np.clip(np.where(is_trace, 0.0, x), problem.variables["lower"], problem.variables["upper"])
        for start, snap in ((x, False), (x, True), (emptied, True)):
            yield projector.project(start, rows, np.zeros(0, np.int64), STRICT, snap)[0]

    def reduced_costs(self, problem: Problem, x: Array, duals: Array) -> Array:
        self.functions.run(x.copy(), problem.variables, forgiving=True)
        return reduced_costs(problem, self.functions, duals)

    def _ladder(self, mu: float | None) -> tuple[Rung, ...]:
        if mu is not None:
            return Rung(False, mu), Rung(True, mu)
        if np.count_nonzero(self.is_free) <= _SMALL:
            return _LIBRARY, *QUICK_LADDER
        return *QUICK_LADDER, _LIBRARY

    def _warm(self, request: Request, mu: float | None, budget: Budget) -> Result | None:
        """None without multipliers, or if they are far from those that the start needs."""
        if request.duals is None:
            return None
        request = request._replace(iterations=min(request.iterations, _WARM_ITERATIONS))
        return next(self._solver.climb(request, [Rung(False, mu or _WARM_MU)], budget), None)

    def _climb(self, problem: Problem, request: Request, ladder: Sequence[Rung], budget: Budget) -> Iterator[Result]:
        for result in self._solver.climb(request, ladder, budget):
            inside = result._replace(x=np.clip(result.x, request.box["lower"], request.box["upper"]))
            is_stationary = result.status in (Status.CONVERGED, Status.SADDLE)
            yield self.settled(problem, request, inside, budget) if is_stationary and self._has_objective else inside

    def _resumed(self, problem: Problem, request: Request, result: Result, seed: int, budget: Budget) -> Result | None:
        if budget.poll():
            return None
        resumed = self._from(problem, request, result.x)
        if result.status is Status.SADDLE:
            nudge = _NUDGE * resumed.scales * np.random.default_rng(seed).uniform(-1, 1, len(result.x))
            start = np.clip(result.x + nudge, request.box["lower"], request.box["upper"])
            resumed = self._from(problem, request, start)
        elif result.converged:
            warm = self._warm(resumed._replace(duals=result.duals, tolerance=_CLOSER * request.tolerance), None, budget)
            if warm is not None:
                return warm
        return next(self._solver.climb(resumed, [Rung(False, _RESUMING_MU)], budget), None)

    def _from(self, problem: Problem, request: Request, x: Array) -> Request:
        scales = request_as_given(problem, self.functions, x, request.tolerance, request.iterations).scales
        return request._replace(x=x, scales=scales, duals=None)

    def measure(self, problem: Problem, x: Array) -> tuple[float, float]:
        """The objective, and the largest violation beside its row's limit."""
        values = self.functions.run(x.copy(), problem.variables, forgiving=True)
        rows = problem.rows[is_enforced(problem.rows, x)]
        gaps = violations(rows, values, x) / np.maximum(np.abs(values[rows["node"]]), 1.0)
        return float(values[problem.objective]), float(gaps.max(initial=0.0))


def _by_blocks(context: ChainContext, budget: Budget) -> Iterator[tuple[Array, str]]:
    """Points that meet the equations and have then been refined, as in the search; and what would not close."""
    from pyomo_simpsa.nlp.equations.flowsheet import FlowsheetSolver  # with SciPy's graphs, which load slowly

    refiner = Refiner(context, RefinerSettings())
    solver = FlowsheetSolver(context, refiner)
    narrowed = refiner.narrowed(context.variables)
    box = context.variables if narrowed is None else narrowed
    for _ in range(_BLOCK_ATTEMPTS):
        with context.running(budget.clock):
            found, complaint = solver.solve(context.problem.start.copy(), box)
            for approach in FLOWSHEET_APPROACHES[: 1 if complaint else None]:
                point, converged, _ = refiner.refine(found, box, approach)
                if converged and point is not None and point.is_feasible:
                    break
        best = context.incumbents.best
        yield (found if best is None else best.x) * context.problem.units.variables, complaint


def _around_black_boxes(context: ChainContext, budget: Budget) -> Result:
    start = context.problem.start.copy()
    with context.running(budget.clock):
        point, converged, _ = make_refiner(context, RefinerSettings()).refine(start, context.variables, WARM)
    x = (start if point is None else point.x) * context.problem.units.variables
    return Result(x, Status.CONVERGED if converged else Status.FAILED, method="a trust region")


def _context(problem: Problem, request: Request) -> ChainContext:
    """The search's view of the problem: in its own units, and with tightened bounds."""
    problem = problem.with_data(start=request.x)
    if not problem.calls:
        problem = problem.without_rows(np.flatnonzero(~request.live).tolist())
    return ChainContext(Presolved(scale(sized(problem)), _FEASIBILITY, True, True), _FEASIBILITY)
