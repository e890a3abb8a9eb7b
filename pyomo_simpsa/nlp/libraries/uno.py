"""Solve a subproblem with Uno: its filter SQP method, or its interior-point method."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyomo_simpsa.chain.signals import saved_disposition
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.libraries.muting import mute_fortran
from pyomo_simpsa.nlp.libraries.subproblem import Abandoned, LocalSolution, Subproblem

_STALL_WINDOWS = (12, 30)  # iterations, of SQP and of the interior-point method
_WAIT = 0.02  # seconds


class _Turn:
    """Threads take turns at Uno."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self.holder = threading.Lock(), 0

    @contextlib.contextmanager
    def taken(self, must_stop: Callable[[], bool]) -> Iterator[None]:
        lock = self._lock
        while not lock.acquire(timeout=_WAIT):
            if must_stop():
                raise Abandoned
        try:
            self.holder = threading.get_ident()
            yield
        finally:
            self.holder = 0
            lock.release()


_turn = _Turn()
if hasattr(os, "register_at_fork"):  # the thread whose turn it is does not exist in the child
    os.register_at_fork(after_in_child=_turn.reset)


@functools.cache
def library() -> Any:
    """The unopy module, or None where it is not installed."""
    try:
        import unopy
    except ImportError:
        return None
    mute_fortran(getattr(unopy, "unopy", unopy).__file__)
    return unopy


def is_running_here() -> bool:
    """Whether this thread is inside one of Uno's callbacks. BQPD keeps its state in globals, so solves cannot nest."""
    return _turn.holder == threading.get_ident()


def solve(problem: Subproblem, iterations: int, tolerance: float, interior: bool) -> LocalSolution:
    unopy = library()
    try:
        with _turn.taken(lambda: problem.watch.seconds_left() <= 0):
            result = _optimize(unopy, problem, iterations, tolerance, interior)
    except (Abandoned, RuntimeError, ValueError):
        return problem.solution(problem.start, None, False, problem.evaluations)
    if result.optimization_status == unopy.OptimizationStatus.USER_INTERRUPTION:
        signal.raise_signal(signal.SIGINT)  # it came before the first callback could take Ctrl-C back from Uno
    z = np.array(result.primal_solution)[: len(problem.free)]
    if len(z) < len(problem.free) or not np.isfinite(z).all():
        return problem.solution(problem.start, None, False, problem.evaluations)
    converged = result.solution_status == unopy.SolutionStatus.FEASIBLE_KKT_POINT
    multipliers = -np.array(result.constraint_dual_solution)[: len(problem.rows)] if converged else None
    return problem.solution(z, multipliers, converged, result.number_subproblems_solved)


def _optimize(unopy: Any, problem: Subproblem, iterations: int, tolerance: float, interior: bool) -> Any:
    """Uno installs its own handler for Ctrl-C, and would keep the news to itself. The first callback undoes that."""
    solver = _solver(interior, problem.hessian_pattern is not None, iterations, tolerance)
    restore = saved_disposition(signal.SIGINT)
    solver.set_termination_callback(_Stall(problem, _STALL_WINDOWS[interior]))
    try:
        return solver.optimize(_model(unopy, problem, tolerance, functools.cache(restore)))
    finally:
        restore()
        solver.set_termination_callback(lambda *_: False)  # or the kept solver would keep the user's model alive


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
        self._left = problem.watch.seconds_left()

    def __call__(
        self, z: Array, _lower: Array, _upper: Array, _rows: Array, weight: float, violation: float, *_: float
    ) -> bool:
        problem, z = self._problem, z[: len(self._problem.free)]
        before, self._left = self._left, problem.watch.seconds_left()
        if problem.watch.poll() or problem.meets_target(z) or self._left < before - self._left:  # no time for another
            return True
        self._history.append((problem.objective(z), violation))
        if len(self._history) <= self._window:
            return False
        objectives, violations = zip(*self._history[-self._window - 1 :], strict=True)
        closing_in = min(violations[1:]) < 0.8 * violations[0] and violations[0] > 1e-9
        descending = weight > 0 and max(objectives) - min(objectives) > 1e-7 * abs(objectives[-1])
        return not (closing_in or descending)


def _model(unopy: Any, problem: Subproblem, tolerance: float, reclaim_interrupts: Callable[[], Any]) -> Any:
    def objective(z: Array) -> float:
        reclaim_interrupts()
        return problem.objective(z)

    def gradient(z: Array, out: Array) -> None:
        out[:] = _finite(problem.gradient(z))

    def constraints(z: Array, out: Array) -> None:
        reclaim_interrupts()
        out[:] = problem.constraints(z)

    def jacobian(z: Array, out: Array) -> None:
        out[:] = _finite(problem.jacobian(z))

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


def _finite(derivatives: Array) -> Array:
    """The QP solver has no defence against NaN or overflow."""
    return np.fmax(np.fmin(derivatives, 1e20), -1e20)
