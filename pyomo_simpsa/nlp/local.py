"""One local solve: by the compiled barrier method, or by a library where that one does badly."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.barrier import method as barrier
from pyomo_simpsa.nlp.barrier.iterate import Iterate
from pyomo_simpsa.nlp.libraries.choice import ITERATIONS, Solvers
from pyomo_simpsa.nlp.libraries.subproblem import Abandoned, LocalSolution, Subproblem, Watch
from pyomo_simpsa.tape.functions import Functions

BARRIER_ITERATIONS = 2 * ITERATIONS
_MOST_MULTIPLICATIONS = 1e9  # in one factorisation; a denser one is left to MUMPS
_LARGEST_SHARED = 60  # variables; up to here, an ordering for the relaxation serves fixed designs as well
_CREDITS = {
    barrier.CONVERGED: 1.0,
    barrier.SLOWED: 1.0,
    barrier.AT_TARGET: 1.0,
    barrier.INFEASIBLE: 0.5,
    barrier.DOMINATED: 1.0,
}
_LIBRARY_HANDICAP = 150  # of its iterations, counted against it before it has been tried
_RECORD_KEPT = 0.98
# For Uno to set up and take one iteration, generously; and the seconds by which a time limit may be passed.
_SECONDS_PER_UNKNOWN, _SECONDS_PER_MULTIPLICATION, _BRIEF = 5e-5, 1e-9, 0.3


class Task(NamedTuple):
    x: Array
    box: Array
    scales: Array  # by variable; zero for one that is not free
    rows: Array  # all that may be live, the same for every task
    live: Array  # a mask
    tolerance: float
    mu: float
    evaluations: int
    target: float = -math.inf
    weight: float = 1.0  # of the objective
    give: float = 0.0
    scaled: bool = True
    cutoff: float = math.inf


class LocalSolver:
    def __init__(self, functions: Functions, budget: Budget, choice: str, discrete: Array) -> None:
        self._functions, self._budget, self._discrete = functions, budget, discrete
        self._library, self._may_use_barrier = Solvers(choice), choice == "auto"
        self._iterates: dict[bool, Iterate | None] = {}  # by whether the discrete variables are free
        # The work and the successes of the barrier method, and of the library. The work is counted in the library's
        # iterations on a task of that size, or a window would count for nothing beside a whole model.
        self._records = [(0.0, 0.0)] * 2
        self._multiplications = 0.0  # in a factorisation of the whole model; at most, if it was too dense to count
        self._fill = 0.0  # multiplications for each unknown, in the last factorisation

    def solve(self, task: Task) -> tuple[LocalSolution, int]:
        """Also return the number of evaluations."""
        began, free = self._budget.work, int(np.count_nonzero(task.scales))
        by_library = self._prefers_library() and self._library.can_take(free) and self._library_fits()
        iterate = None if by_library else self._iterate_for(task)
        solution, evaluations, credit = self._by_library(task) if iterate is None else self._by_barrier(iterate, task)
        rows = int(np.count_nonzero(task.live))
        filling = work.library_factorisation(self._fill * (free + rows))
        self._budget.spend(filling * solution.iterations * (iterate is None))
        unit = work.interior_point_iteration(self._functions.cost, free, rows) + filling
        spent, successes = (_RECORD_KEPT * total for total in self._records[iterate is None])
        self._records[iterate is None] = spent + (self._budget.work - began) / unit, successes + credit
        return solution, evaluations

    def _library_fits(self) -> bool:
        """Nothing can stop its first iteration, so that must end well within the time that is left."""
        unknowns = len(self._functions.gradients.dense)
        seconds = _SECONDS_PER_UNKNOWN * unknowns + _SECONDS_PER_MULTIPLICATION * self._multiplications
        return seconds < max(self._budget.clock.remaining, _BRIEF)

    def _prefers_library(self) -> bool:
        (own_work, own_successes), (library_work, library_successes) = self._records
        return own_work / (1 + own_successes) > (library_work + _LIBRARY_HANDICAP) / (1 + library_successes)

    def _iterate_for(self, task: Task) -> Iterate | None:
        is_relaxed = len(task.x) <= _LARGEST_SHARED or bool(task.scales[self._discrete].any())
        if not self._may_use_barrier:
            return None
        if is_relaxed not in self._iterates:
            candidates = np.ones(len(task.x), bool)
            candidates[self._discrete] = is_relaxed
            iterate = Iterate.prepare(self._functions, task.rows["node"], candidates, task.box, _MOST_MULTIPLICATIONS)
            if self._functions.hessian is not None and (iterate is None or not iterate.is_exact):
                self._multiplications = (len(task.x) + len(task.rows)) ** 3 / 6
            self._iterates[is_relaxed] = iterate
        return self._iterates[is_relaxed]

    def _by_barrier(self, iterate: Iterate, task: Task) -> tuple[LocalSolution, int, float]:
        course = barrier.Course(
            task.mu, task.tolerance, BARRIER_ITERATIONS, task.evaluations, task.target, task.weight, task.cutoff
        )
        iterate.x[:], iterate.system.scales[: len(task.x)] = task.x, task.scales
        iterate.box["lower"], iterate.box["upper"] = task.box["lower"], task.box["upper"]
        functions, budget = self._functions, self._budget
        ending = barrier.minimise(iterate, functions.objective, task.rows, task.live, course, functions.cost, budget)
        budget.spend(ending.work)
        self._multiplications = max(self._multiplications, iterate.progress["multiplications"].item())
        self._fill = iterate.progress["multiplications"].item() / max(iterate.progress["size"].item(), 1)
        solution = LocalSolution(
            ending.x,
            barrier.multipliers(iterate) if ending.status in (barrier.CONVERGED, barrier.SLOWED) else None,
            ending.status in (barrier.CONVERGED, barrier.SLOWED),
            ending.iterations,
            ending.status in (barrier.INFEASIBLE, barrier.DOMINATED),
            ending.status == barrier.SLOWED,
        )
        return solution, ending.evaluations, _CREDITS.get(ending.status, 0.0)

    def _by_library(self, task: Task) -> tuple[LocalSolution, int, float]:
        budget, free = self._budget, np.flatnonzero(task.scales)
        watch = Watch(task.evaluations, budget.seconds_left, budget.poll, task.target)
        problem = Subproblem(self._functions, task.x, task.box, free, task.rows[task.live], watch)
        solution, spent, problem.give = LocalSolution(task.x, None, False, 0), 0.0, task.give
        try:
            if task.scaled:
                problem.scale(task.scales[free])
            problem.objective_factor *= task.weight
            if self._library.can_take(len(free)) and self._library_fits():
                solution, spent = self._library.solve(problem, task.tolerance)
        except Abandoned:
            pass
        budget.spend(work.LIBRARY_SOLVE + spent)
        return solution, problem.evaluations, float(solution.converged)
