"""Solve a subproblem with SciPy's SLSQP, which is dense and uses no second derivatives, but installs everywhere."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.libraries.subproblem import Abandoned, LocalSolution, Subproblem

LARGEST_PROBLEM = 400  # variables; beyond this, one iteration can take longer than a time limit allows
_UNDEFINED = 1e20
_FILTERS = threading.RLock()


def solve(problem: Subproblem, iterations: int, tolerance: float) -> LocalSolution:
    from scipy.optimize import Bounds, minimize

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
    try:
        result = _quietly(
            minimize,
            lambda z: float(np.nan_to_num(problem.objective(z), nan=_UNDEFINED)),
            problem.start,
            jac=lambda z: np.nan_to_num(problem.gradient(z)),
            method="SLSQP",
            bounds=Bounds(*problem.bounds),
            constraints=[constraint(kind, part) for kind, part in parts if part.stop > part.start],
            callback=lambda _: problem.watch.poll(),
            options={"maxiter": 2 * iterations, "ftol": 0.01 * tolerance},
        )
    except (Abandoned, ValueError):
        return problem.solution(problem.start, None, False, problem.evaluations)
    z, multipliers = result.x if np.isfinite(result.x).all() else problem.start, None
    if result.success and "multipliers" in result:  # SciPy 1.16 and later
        multipliers = np.bincount(rows, signs * result.multipliers, len(lower))
    elif result.success:
        with contextlib.suppress(Abandoned, np.linalg.LinAlgError):
            multipliers = _fitted_multipliers(problem, z)
    return problem.solution(z, multipliers, bool(result.success), result.nit)


def _fitted_multipliers(problem: Subproblem, z: Array) -> Array:
    """Least squares on the conditions of optimality, over the active rows and the variables that no bound holds."""
    active, inside = _touches(problem.constraints(z), *problem.limits), ~_touches(z, *problem.bounds)
    matrix, multipliers = _dense_jacobian(problem, z)[active][:, inside], np.zeros(len(active))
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
    equal, ranged = np.flatnonzero(lower == upper), lower < upper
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
