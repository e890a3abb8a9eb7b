"""Solve a subproblem with Uno: its filter SQP method, or its interior-point method."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_simpsa.local.muting import muted
from pyomo_simpsa.local.subproblem import Abandoned, Solution, Subproblem
from pyomo_simpsa.tape.jit import Array

_STALL_WINDOWS = (12, 30)  # iterations, of SQP and of the interior-point method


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


def solve(problem: Subproblem, iterations: int, tolerance: float, interior: bool) -> Solution:
    unopy = library()
    solver = _solver(interior, problem.hessian_pattern is not None, iterations, tolerance)
    try:
        with muted() as audible:
            solver.set_termination_callback(audible(_Stall(problem, _STALL_WINDOWS[interior])))
            result = solver.optimize(
                _model(
                    unopy, problem, tolerance, audible if threading.active_count() > 1 else lambda function: function
                )
            )
    except (Abandoned, RuntimeError, ValueError):
        return problem.solution(problem.start, None, False, problem.evaluations)
    if result.optimization_status == unopy.OptimizationStatus.USER_INTERRUPTION:
        signal.raise_signal(signal.SIGINT)  # Uno caught it before `_reclaim_interrupts` could run
    z = np.array(result.primal_solution)[: len(problem.free)]
    if len(z) < len(problem.free) or not np.isfinite(z).all():
        return problem.solution(problem.start, None, False, problem.evaluations)
    converged = result.solution_status == unopy.SolutionStatus.FEASIBLE_KKT_POINT
    multipliers = -np.array(result.constraint_dual_solution)[: len(problem.rows)] if converged else None
    return problem.solution(z, multipliers, converged, result.number_subproblems_solved)


@functools.cache
def _solver(interior: bool, has_hessian: bool, iterations: int, tolerance: float) -> Any:
    """Setting a solver up takes as long as a small solve, so each kind is kept."""
    solver = library().UnoSolver()
    solver.set_preset("ipopt" if interior else "filtersqp")
    options = {
        "logger": "SILENT", "max_iterations": 3 * iterations if interior else iterations,
        "primal_tolerance": 0.1 * tolerance, "dual_tolerance": 10 * tolerance,
        "bound_relaxation_factor": 1e-11, "TR_min_radius": 1e-10, "hessian_model": "exact" if has_hessian else "LBFGS",
    }  # fmt: skip
    for name, value in options.items():
        with contextlib.suppress(KeyError):  # Uno renames its options now and then, and all of these have defaults
            solver.set_option(name, value)
    return solver


class _Stall:
    """Ends a solve that is creeping: a fresh start is then a better use of the time."""

    def __init__(self, problem: Subproblem, window: int) -> None:
        self._problem, self._window = problem, window
        self._history: list[tuple[float, float]] = []

    def __call__(
        self, z: Array, _lower: Array, _upper: Array, _rows: Array, weight: float, violation: float, *_: float
    ) -> bool:
        problem, z = self._problem, z[: len(self._problem.free)]
        if problem.watch.poll() or problem.meets_target(z):
            return True
        self._history.append((problem.objective(z), violation))
        if len(self._history) <= self._window:
            return False
        objectives, violations = zip(*self._history[-self._window - 1 :], strict=True)
        closing_in = min(violations[1:]) < 0.8 * violations[0] and violations[0] > 1e-9
        descending = weight > 0 and max(objectives) - min(objectives) > 1e-7 * abs(objectives[-1])
        return not (closing_in or descending)


def _model(unopy: Any, problem: Subproblem, tolerance: float, audible: Callable[..., Any]) -> Any:
    reclaim_interrupts = functools.cache(_reclaim_interrupts)  # once in each solve

    @audible
    def objective(z: Array) -> float:
        reclaim_interrupts()
        return problem.objective(z)

    @audible
    def gradient(z: Array, out: Array) -> None:
        out[:] = _finite(problem.gradient(z))

    @audible
    def constraints(z: Array, out: Array) -> None:
        reclaim_interrupts()
        out[:] = problem.constraints(z)

    @audible
    def jacobian(z: Array, out: Array) -> None:
        out[:] = _finite(problem.jacobian(z))

    @audible
    def hessian(z: Array, objective_weight: float, multipliers: Array, out: Array) -> None:
        out[:] = _finite(problem.hessian(z, objective_weight, multipliers))

    lower, upper = problem.bounds
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, len(lower), lower.tolist(), upper.tolist(), unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, objective, gradient)
    if len(problem.rows):
        rows, columns = problem.jacobian_rows.tolist(), problem.jacobian_columns.tolist()
        # Without any give, rounding makes the QP of a tight or redundant set of rows look infeasible.
        give = 0.1 * tolerance * np.clip(problem.factors, 0.01, 1.0)
        limits = (problem.limits[0] - give).tolist(), (problem.limits[1] + give).tolist()
        model.set_constraints(len(problem.rows), constraints, *limits, len(rows), rows, columns, jacobian)
    if problem.hessian_pattern is not None:
        rows, columns = (indices.tolist() for indices in problem.hessian_pattern[:2])
        model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(problem.start.tolist())
    return model


def _reclaim_interrupts() -> None:
    """Uno installs its own handler for Ctrl-C, and would keep the news to itself. Put Python's back."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is threading.main_thread() and handler is not None:
        signal.signal(signal.SIGINT, handler)


def _finite(derivatives: Array) -> Array:
    """The QP solver has no defence against NaN or overflow."""
    return np.fmax(np.fmin(derivatives, 1e20), -1e20)
