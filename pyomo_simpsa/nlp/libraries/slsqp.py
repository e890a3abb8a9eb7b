"""Solve a subproblem with SciPy's SLSQP, which is dense and uses no second derivatives, but installs everywhere."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.libraries.subproblem import Subproblem
from pyomo_simpsa.nlp.requests import Request, Result, Status
from pyomo_simpsa.tape.functions import Functions

_LARGEST_PROBLEM = 400  # variables; beyond this, one iteration can take longer than a time limit allows
_UNDEFINED = 1e20
_NAME = "SLSQP"
_FILTERS = threading.RLock()


class _MustStop(Exception):
    """Raised through SLSQP, which has no other way to be stopped."""


class Slsqp:
    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def solve(self, request: Request, budget: Budget) -> Result | None:
        if np.count_nonzero(request.scales) > _LARGEST_PROBLEM:
            return None
        problem = Subproblem(self._functions, request)
        try:
            result = _minimise(problem, request, budget)
        except (_MustStop, ValueError):
            result = problem.result(problem.start, Status.FAILED, problem.evaluations, None, _NAME)
        shape = self._functions.cost, len(problem.free), len(problem.rows)
        budget.spend(result.iterations * work.slsqp_iteration(*shape))
        return result


def _minimise(problem: Subproblem, request: Request, budget: Budget) -> Result:
    from scipy.optimize import Bounds, minimize

    def objective(z: Array) -> float:
        if problem.evaluations >= request.evaluations or budget.poll():
            raise _MustStop
        return float(np.nan_to_num(problem.objective(z), nan=_UNDEFINED))

    lower, upper = problem.limits
    equal, above, below = _split_rows(problem)
    rows = np.concatenate([equal, above, below])
    signs = np.repeat([1.0, 1.0, -1.0], [len(equal), len(above), len(below)])
    limits = np.concatenate([lower[equal], lower[above], upper[below]])

    def constraint(kind: str, part: slice) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda z: np.nan_to_num(signs * (problem.constraints(z)[rows] - limits), nan=-_UNDEFINED)[part],
            "jac": lambda z: signs[part, None] * _dense_jacobian(problem, z)[rows[part]],
        }

    parts = ("eq", slice(0, len(equal))), ("ineq", slice(len(equal), len(rows)))
    found = _quietly(
        minimize,
        objective,
        problem.start,
        jac=lambda z: np.nan_to_num(problem.gradient(z)),
        method="SLSQP",
        bounds=Bounds(*problem.bounds),
        constraints=[constraint(kind, part) for kind, part in parts if part.stop > part.start],
        options={"maxiter": request.iterations, "ftol": 0.01 * request.tolerance},
    )
    multipliers = None
    if found.success and "multipliers" in found:  # SciPy 1.16 and later
        multipliers = np.bincount(rows, signs * found.multipliers, len(lower))
    elif found.success:
        with contextlib.suppress(np.linalg.LinAlgError):
            multipliers = _fitted_multipliers(problem, found.x)
    return problem.result(found.x, Status.CONVERGED if found.success else Status.FAILED, found.nit, multipliers, _NAME)


def _fitted_multipliers(problem: Subproblem, z: Array) -> Array:
    """Least squares on the conditions of optimality, over the active rows and the variables that no bound holds."""
    active = _touches(problem.constraints(z), *problem.limits)
    inside = ~_touches(z, *problem.bounds)
    matrix = _dense_jacobian(problem, z)[active][:, inside]
    multipliers = np.zeros(len(active))
    multipliers[active] = np.linalg.lstsq(matrix.T, problem.gradient(z)[inside], rcond=None)[0]
    return multipliers


def _touches(values: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(values - lower, upper - values) < 1e-7 * (1 + np.abs(values))


def _dense_jacobian(problem: Subproblem, z: Array) -> Array:
    matrix = np.zeros((len(problem.rows), len(z)))
    matrix[problem.jacobian_rows, problem.jacobian_columns] = np.nan_to_num(
        problem.jacobian(z), posinf=1e20, neginf=-1e20
    )
    return matrix


def _split_rows(problem: Subproblem) -> tuple[Array, Array, Array]:
    """Equalities, less the redundant ones that SLSQP cannot take; rows with a lower limit; and with an upper one."""
    from scipy.linalg import qr

    lower, upper = problem.limits
    equal = np.flatnonzero(lower == upper)
    ranged = lower < upper
    if len(equal) > 1:
        # At the start itself, which may be a corner, independent rows can look dependent.
        nudged = problem.start + 1e-3 * (1 + np.abs(problem.start)) * np.sin(1.0 + np.arange(len(problem.free)) ** 2)
        matrix = _dense_jacobian(problem, nudged)[equal]
        triangle, order = qr(matrix.T / (1e-300 + np.abs(matrix).max(axis=1)), mode="r", pivoting=True)
        equal = equal[np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-11)])]
    return equal, np.flatnonzero(ranged & np.isfinite(lower)), np.flatnonzero(ranged & np.isfinite(upper))


def _quietly(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """SLSQP warns when it steps past a bound by a rounding error. The filters are global, so threads take turns."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        warnings.filterwarnings("ignore", module=r"scipy\.")
        return function(*arguments, **keywords)
