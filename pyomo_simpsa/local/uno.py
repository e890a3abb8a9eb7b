"""Solve a subproblem with Uno: its filter SQP method, or its interior-point method where that would be too large."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa.local.muting import muted
from pyomo_simpsa.local.subproblem import Abandoned, Solution, Subproblem, X
from pyomo_simpsa.tape.jit import Array

LARGEST_ACTIVE_SET_PROBLEM = 600  # variables; beyond this, one QP can take longer than a time limit allows


@functools.cache
def library() -> Any:
    """The unopy module, or None where it is not installed."""
    # Read once, as the Fortran library loads. Buffered, its output would escape `muted` and appear at exit.
    setting = "GFORTRAN_UNBUFFERED_PRECONNECTED"
    was_set = setting in os.environ
    os.environ.setdefault(setting, "y")
    try:
        import unopy
    except ImportError:
        return None
    finally:
        if not was_set:
            del os.environ[setting]
    return unopy


def solve(problem: Subproblem, iterations: int, tolerance: float) -> Solution:
    unopy = library()
    solver = unopy.UnoSolver()
    interior = len(problem.free) > LARGEST_ACTIVE_SET_PROBLEM
    solver.set_preset("ipopt" if interior else "filtersqp")
    options = {
        "logger": "SILENT", "max_iterations": 3 * iterations if interior else iterations,
        "primal_tolerance": tolerance,
        "dual_tolerance": 10 * tolerance, "TR_min_radius": 1e-10,
    } | X.get("uno", {})  # fmt: skip
    if problem.hessian_pattern is None:
        options["hessian_model"] = "LBFGS"
    for name, value in options.items():
        with contextlib.suppress(KeyError):  # Uno renames its options now and then, and all of these have defaults
            solver.set_option(name, value)
    try:
        with muted() as audible:
            result = solver.optimize(_model(unopy, problem, audible))
    except (Abandoned, RuntimeError, ValueError):
        return problem.solution(problem.start, None, False, problem.evaluations)
    z = np.array(result.primal_solution)[: len(problem.free)]
    if len(z) < len(problem.free) or not np.isfinite(z).all():
        return problem.solution(problem.start, None, False, problem.evaluations)
    converged = result.solution_status == unopy.SolutionStatus.FEASIBLE_KKT_POINT
    multipliers = -np.array(result.constraint_dual_solution)[: len(problem.rows)] if converged else None
    return problem.solution(z, multipliers, converged, result.number_subproblems_solved)


def _model(unopy: Any, problem: Subproblem, audible: Callable[..., Any]) -> Any:
    @audible
    def gradient(z: Array, out: Array) -> None:
        out[:] = _finite(problem.gradient(z))

    @audible
    def constraints(z: Array, out: Array) -> None:
        out[:] = problem.constraints(z)

    @audible
    def jacobian(z: Array, out: Array) -> None:
        out[:] = _finite(problem.jacobian(z))

    @audible
    def hessian(z: Array, objective_weight: float, multipliers: Array, out: Array) -> None:
        out[:] = _finite(problem.hessian(z, objective_weight, multipliers))

    lower, upper = problem.bounds
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(lower), lower.tolist(), upper.tolist(), unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, audible(problem.objective), gradient)
    if len(problem.rows):
        rows, columns = problem.jacobian_rows.tolist(), problem.jacobian_columns.tolist()
        limits = (limit.tolist() for limit in problem.limits)
        model.set_constraints(len(problem.rows), constraints, *limits, len(rows), rows, columns, jacobian)
    if problem.hessian_pattern is not None:
        rows, columns = (indices.tolist() for indices in problem.hessian_pattern[:2])
        model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(problem.start.tolist())
    return model


def _finite(derivatives: Array) -> Array:
    """The QP solver has no defence against NaN or overflow."""
    return np.fmax(np.fmin(derivatives, 1e20), -1e20)
