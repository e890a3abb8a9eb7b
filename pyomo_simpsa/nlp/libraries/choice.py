"""Choose the local solver for each subproblem, and estimate the work that it did."""

from __future__ import annotations

from pyomo_simpsa import work
from pyomo_simpsa.nlp.libraries import slsqp, uno
from pyomo_simpsa.nlp.libraries.subproblem import LocalSolution, Subproblem

ITERATIONS = 100
_LARGE = 200  # variables from which the interior-point method is tried first
_LARGEST_ACTIVE_SET = 400  # beyond this, one QP can take longer than a time limit allows
_HANDICAP = 300  # iterations that the first choice may waste per success before the other gets a turn


class Solvers:
    """SQP is the faster from a good start. On long chains of balances it can fail where an interior point does not."""

    def __init__(self, choice: str) -> None:
        self._has_uno = choice != "slsqp" and uno.library() is not None and not uno.is_running_here()
        self._may_cycle = choice == "uno"  # BQPD, the QP solver of its SQP method, can do so beyond any time limit
        self._wasted, self._successes = [0.0, 0.0], [0, 0]  # by whether the method is interior

    def can_take(self, variables: int) -> bool:
        return self._has_uno or variables <= slsqp.LARGEST_PROBLEM

    def solve(self, problem: Subproblem, tolerance: float) -> tuple[LocalSolution, float]:
        """Also return the work."""
        variables, shape = len(problem.free), (problem.functions.cost, len(problem.free), len(problem.rows))
        if not self._has_uno:
            solution = slsqp.solve(problem, ITERATIONS, tolerance)
            return solution, solution.iterations * work.slsqp_iteration(*shape)
        waste = [
            (self._wasted[k] + _HANDICAP * (k != (variables >= _LARGE))) / (1 + self._successes[k]) for k in (0, 1)
        ]
        interior = not self._may_cycle or variables > _LARGEST_ACTIVE_SET or waste[1] < waste[0]
        solution = uno.solve(problem, ITERATIONS, tolerance, interior)
        self._successes[interior] += solution.converged
        self._wasted[interior] += 0 if solution.converged else solution.iterations
        iteration = work.interior_point_iteration if interior else work.active_set_iteration
        return solution, solution.iterations * iteration(*shape)
