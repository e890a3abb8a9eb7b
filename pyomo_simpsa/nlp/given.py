"""A local solve of a problem as the user gave it: within its own bounds, and scaled by its starting values."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.local import Rung
from pyomo_simpsa.nlp.requests import Request
from pyomo_simpsa.presolve.regions import given_point
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced

COLD_MU = 0.1  # Ipopt's
NEAR_MU = 1e-5
_PUSH = 1e-2  # Ipopt's
QUICK_LADDER = Rung(False, COLD_MU), Rung(False, NEAR_MU)
FLAT_FROM = 100  # continuous variables. In a smaller model, random starts do as well as flat ones
FLAT_MULTIPLICATIONS = 1e7  # in a factorisation. With more, four solves would hold up the search for too long
_LEVELS = 1.0, 0.0  # products and quotients are degenerate at zero, so that comes second


def flat_starts(problem: Problem) -> list[Array]:
    """All variables that have no value at one level, in the model's own units."""
    return [given_point(problem.start, problem.variables, level / problem.units.variables) for level in _LEVELS]


def request_as_given(problem: Problem, functions: Functions, x: Array, tolerance: float, iterations: int) -> Request:
    is_free = problem.variables["lower"] < problem.variables["upper"]
    live = moved_rows(problem, functions, is_free) & is_enforced(problem.rows, x)
    scales = _scales(problem, x) * is_free
    return Request(x, problem.variables, scales, problem.rows, live, tolerance, COLD_MU, iterations, most_push=_PUSH)


def moved_rows(problem: Problem, functions: Functions, is_free: Array) -> Array:
    """A mask of those that read a free variable."""
    owners, places = functions.gradients.places(problem.rows["node"])
    return np.bincount(owners, is_free[functions.gradients.columns[places]], len(problem.rows)) > 0


def _scales(problem: Problem, x: Array) -> Array:
    """As the user gives them. Else a variable's size is its value, but at least 1 unless its range is smaller."""
    units = problem.units.variables
    widths = problem.variables["upper"] - problem.variables["lower"]
    sizes = np.maximum(np.abs(x), np.minimum(widths, 1 / units))
    factors = problem.variable_factors * units
    return np.where(np.isnan(factors), sizes, 1 / factors)
