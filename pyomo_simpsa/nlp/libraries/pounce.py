"""POUNCE, a port of Ipopt. Unlike our own method, it pivots and has a restoration phase."""

from __future__ import annotations

import functools
import os
from typing import Any

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.libraries.subproblem import Subproblem
from pyomo_simpsa.nlp.requests import Iteration, Request, Result, Status
from pyomo_simpsa.tape.functions import Functions

_STATUSES = {0: Status.CONVERGED, 1: Status.CONVERGED, 2: Status.INFEASIBLE, -1: Status.AT_LIMIT}  # by Ipopt's codes
_REGULAR_MODE = 0  # as opposed to restoration
_STALL = 30  # iterations without headway, after which a fresh start is a better use of the time
_MET = 1e-9  # a scaled violation
_LEAST_DESCENT = 1e-7  # relative
_IPOPTS_MU = 0.1
_IPOPTS_PUSH = 1e-2
_TOUCH = 1e-11  # by which bounds and limits give, since rounding can leave a tight set of them no interior


@functools.cache
def library() -> Any:
    """The pounce module, or None where it is not installed."""
    was_set = "RUST_LOG" in os.environ
    os.environ.setdefault("RUST_LOG", "off")  # it reads this once, and would print notes whatever its `print_level`
    try:
        import pounce
    except ImportError:
        return None
    finally:
        if not was_set:
            del os.environ["RUST_LOG"]
    return pounce


class Pounce:
    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def solve(self, request: Request, budget: Budget) -> Result:
        problem = Subproblem(self._functions, request)
        kind = _Callbacks if problem.hessian_pattern is None else _SecondOrderCallbacks
        shape = len(problem.free), len(problem.rows)
        model = library().Problem(*shape, kind(problem, request, budget), *problem.bounds, *problem.limits)
        for name, value in _options(request).items():
            model.add_option(name, value)
        z, info = model.solve(problem.start)
        budget.spend(info["iter_count"] * work.interior_point_iteration(self._functions.cost, *shape))
        status = _STATUSES.get(info["status"], Status.FAILED)
        multipliers = -info["mult_g"] if status is Status.CONVERGED or request.as_ipopt else None
        return problem.result(z, status, info["iter_count"], multipliers, "POUNCE")


def _options(request: Request) -> dict[str, Any]:
    options = {"print_level": 0, "tol": request.tolerance, "max_iter": request.iterations}
    if not request.as_ipopt:  # it is called where a small mu has failed, so it starts from its own
        return options | {"constr_viol_tol": 0.1 * request.tolerance, "bound_relax_factor": _TOUCH}
    options |= {"mu_init": request.mu, "bound_relax_factor": 0.0, "constr_viol_tol": request.violation}
    if request.mu < _IPOPTS_MU:
        options |= dict.fromkeys(("bound_push", "bound_frac"), min(request.mu, _IPOPTS_PUSH))
    return options


class _Callbacks:
    """As cyipopt names them."""

    def __init__(self, problem: Subproblem, request: Request, budget: Budget) -> None:
        self._problem = problem
        self._request = request
        self._budget = budget
        self._seconds_left = budget.seconds_left()
        self._history: list[tuple[float, float]] = []  # of the objective and the violation
        self.objective = problem.objective
        self.gradient = problem.gradient
        self.constraints = problem.constraints
        self.jacobian = problem.jacobian

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._problem.jacobian_rows, self._problem.jacobian_columns

    def intermediate(self, mode: int, iteration: int, objective: float, violation: float, *more: Any) -> bool:
        """Whether to go on: not if another iteration like the last would pass the time limit."""
        if self._request.on_iteration is not None and iteration > 0:
            error, mu, _, shift = more[:4]
            self._request.on_iteration(Iteration(objective, violation, error, mu, shift))
        before = self._seconds_left
        self._seconds_left = self._budget.seconds_left()
        if self._budget.poll() or self._seconds_left < before - self._seconds_left:
            return False
        if self._problem.evaluations >= self._request.evaluations:
            return False
        is_regular = mode == _REGULAR_MODE
        if is_regular and violation < _MET and objective < self._problem.objective_factor * self._request.target:
            return False
        self._history.append((objective, violation))
        return self._request.as_ipopt or len(self._history) <= _STALL or self._makes_headway(is_regular)

    def _makes_headway(self, is_regular: bool) -> bool:
        objectives, violations = zip(*self._history[-_STALL - 1 :], strict=True)
        is_closing_in = violations[0] > _MET and min(violations[1:]) < 0.8 * violations[0]
        is_descending = is_regular and max(objectives) - min(objectives) > _LEAST_DESCENT * abs(objectives[-1])
        return is_closing_in or is_descending


class _SecondOrderCallbacks(_Callbacks):
    def hessianstructure(self) -> tuple[Array, ...]:
        assert self._problem.hessian_pattern is not None
        return self._problem.hessian_pattern[:2]

    def hessian(self, z: Array, multipliers: Array, objective_weight: float) -> Array:
        return self._problem.hessian(z, objective_weight, multipliers)
