"""Solve a subproblem with POUNCE, a port of Ipopt. Unlike our own method, it pivots and has a restoration phase."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping
from typing import Any
from unittest.mock import patch

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.libraries.subproblem import LocalSolution, Subproblem

_SOLVED, _ACCEPTABLE, _INFEASIBLE = 0, 1, 2  # Ipopt's codes


@functools.cache
def library() -> Any:
    """The pounce module, or None where it is not installed."""
    try:
        # It reads this once, and would otherwise print notes whatever its `print_level`.
        with patch.dict(os.environ, RUST_LOG=os.environ.get("RUST_LOG", "off")):
            import pounce
    except ImportError:
        return None
    return pounce


def solve(problem: Subproblem, options: Mapping[str, Any]) -> LocalSolution:
    """The options are Ipopt's."""
    callbacks = _Callbacks(problem) if problem.hessian_pattern is None else _SecondOrderCallbacks(problem)
    model = library().Problem(len(problem.free), len(problem.rows), callbacks, *problem.bounds, *problem.limits)
    for name, value in {"print_level": 0, "bound_relax_factor": 0.0, **options}.items():
        model.add_option(name, value)
    problem.watch = problem.watch._replace(seconds_left=lambda: math.inf)  # it stops between iterations instead
    z, info = model.solve(problem.start)
    converged, z = info["status"] in (_SOLVED, _ACCEPTABLE), z if np.isfinite(z).all() else problem.start
    solution = problem.solution(z, -info["mult_g"] if converged else None, converged, info["iter_count"])
    return solution._replace(is_hopeless=info["status"] == _INFEASIBLE)


class _Callbacks:
    """As cyipopt names them."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem, self._watch, self._left = problem, problem.watch, problem.watch.seconds_left()
        self.objective, self.gradient = problem.objective, problem.gradient
        self.constraints, self.jacobian = problem.constraints, problem.jacobian

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._problem.jacobian_rows, self._problem.jacobian_columns

    def intermediate(self, *_: Any) -> bool:
        """Whether to go on: not if another iteration like the last would pass the time limit."""
        before, self._left = self._left, self._watch.seconds_left()
        return not (self._watch.poll() or self._left < before - self._left)


class _SecondOrderCallbacks(_Callbacks):
    def hessianstructure(self) -> tuple[Array, ...]:
        assert self._problem.hessian_pattern is not None
        return self._problem.hessian_pattern[:2]

    def hessian(self, z: Array, multipliers: Array, objective_weight: float) -> Array:
        return self._problem.hessian(z, objective_weight, multipliers)
