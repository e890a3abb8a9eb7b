"""From given values to the nearest local optimum or root, by ever stronger means.

The compiled barrier method goes first, since it takes a tenth of a library's time. POUNCE follows. If both fail, the
equations are solved block by block, and both begin again from there.

A small model goes to POUNCE first. There either takes milliseconds, and POUNCE follows Ipopt's own path. So of several
optima or steady states it reaches the one that Ipopt's users expect.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.black_boxes import make_refiner
from pyomo_simpsa.nlp.given import COLD_MU, NEAR_MU, QUICK_LADDER, request_as_given
from pyomo_simpsa.nlp.local import LocalSolver, Rung
from pyomo_simpsa.nlp.multipliers import reduced_costs
from pyomo_simpsa.nlp.refiner import FLOWSHEET_APPROACHES, WARM, Refiner, RefinerSettings
from pyomo_simpsa.nlp.requests import Request, Result, Status
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.scaling import scale
from pyomo_simpsa.presolve.sizes import sized
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem

_SMALL = 50  # free variables, up to which POUNCE takes less time than starting Ipopt does
_BLOCK_ATTEMPTS = 2
_FEASIBILITY = 1e-6
_LIBRARY = Rung(True, COLD_MU)
_NEAR_LADDER = Rung(False, NEAR_MU), Rung(True, NEAR_MU)


class Descent:
    """Keeps the derivatives' layout and the ordering, for problems with the same tape and the same free variables."""

    def __init__(self, problem: Problem) -> None:
        self.is_free = problem.variables["lower"] < problem.variables["upper"]
        columns = np.where(self.is_free, np.arange(len(self.is_free)), -1)
        gradients = find_gradients(problem.tape, columns, problem.results)
        self._functions = Functions(problem.tape, gradients, problem.objective)
        self._solver = LocalSolver(self._functions, "auto", self.is_free, np.zeros(0, np.int64))

    def fits(self, problem: Problem) -> bool:
        is_free = problem.variables["lower"] < problem.variables["upper"]
        return problem.tape is self._functions.tape and np.array_equal(is_free, self.is_free)

    def request(self, problem: Problem, tolerance: float, iterations: int) -> Request:
        x = np.clip(np.nan_to_num(problem.start), problem.variables["lower"], problem.variables["upper"])
        return request_as_given(problem, self._functions, x, tolerance, iterations)._replace(as_ipopt=True)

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
        for result in self._climb(request, self._ladder(mu), budget):
            yield result, ""
        for start, complaint in _by_blocks(_context(problem, request), budget):
            again = request_as_given(problem, self._functions, start, request.tolerance, request.iterations)
            for result in self._climb(again._replace(as_ipopt=True), _NEAR_LADDER, budget):
                yield result, complaint

    def reduced_costs(self, problem: Problem, x: Array, duals: Array) -> Array:
        self._functions.run(x.copy(), problem.variables, forgiving=True)
        return reduced_costs(problem, self._functions, duals)

    def _ladder(self, mu: float | None) -> tuple[Rung, ...]:
        if mu is not None:
            return Rung(False, mu), Rung(True, mu)
        if np.count_nonzero(self.is_free) <= _SMALL:
            return _LIBRARY, *QUICK_LADDER
        return *QUICK_LADDER, _LIBRARY

    def _climb(self, request: Request, ladder: tuple[Rung, ...], budget: Budget) -> Iterator[Result]:
        for result in self._solver.climb(request, ladder, budget):
            inside = np.clip(result.x, request.box["lower"], request.box["upper"])
            yield result._replace(x=inside)
            if result.converged and not np.array_equal(inside, result.x):
                yield result._replace(iterations=0)  # flowsheets often force a flow to zero, against a bound of 1e-8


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
