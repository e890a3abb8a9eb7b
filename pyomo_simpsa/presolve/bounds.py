"""Tighten the bounds, and choose a finite search region where there are none."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.jit import Array
from pyomo_simpsa.tape.problem import Problem

_PASSES = 20
_ASSUMED_WIDTH = 10.0
_AS_GOOD_AS_NONE = 1e9  # modellers write such bounds to mean that there is none


class Infeasible(Exception):
    """The model has no feasible point. The message says why."""


def tighten(problem: Problem, tolerance: float) -> tuple[Array, Array, Ranges]:
    """Return the variables with tightened bounds, the rows that gave them, and every node's interval.

    Raise `Infeasible` on proof that there is no feasible point.
    """
    for j in np.flatnonzero(problem.variables["lower"] > problem.variables["upper"]).tolist():
        raise Infeasible(f"variable '{problem.variable_names[j]}' has no value within its bounds and domain")
    for r in np.flatnonzero(
        (problem.rows["lower"] - problem.rows["upper"] > tolerance) & (problem.rows["guard"] < 0)
    ).tolist():
        raise Infeasible(f"the lower limit of '{problem.row_names[r]}' exceeds its upper limit")
    ranges = Ranges.allocate(len(problem.tape.values))
    # Rounded data can make rows disagree by less than the tolerance, and that proves nothing.
    for rows in (problem.rows, widened(problem.rows, tolerance)):
        variables = problem.variables.copy()
        conflict = propagate(problem.tape, rows, variables, ranges, _PASSES, 0.0)
        if conflict == NO_CONFLICT:
            return variables, rows, ranges
    raise Infeasible(f"'{problem.row_names[conflict]}' cannot hold within the bounds that the other rows imply")


def widened(rows: Array, tolerance: float) -> Array:
    rows = rows.copy()
    rows["lower"] -= tolerance * np.maximum(1, np.abs(rows["lower"]))
    rows["upper"] += tolerance * np.maximum(1, np.abs(rows["upper"]))
    return rows


def choose_regions(variables: Array, start: Array, factors: Array) -> None:
    """Where a bound is missing, reach ten times as far as the start or the other bound lies from zero.

    That distance counts as at least 1, or as the size that a scaling factor implies.
    """
    lower, upper = variables["lower"], variables["upper"]
    anchor = np.where(np.isfinite(start), start, 0.0).clip(lower, upper)
    reach = _ASSUMED_WIDTH * np.maximum(np.where(np.isnan(factors), 1.0, 1 / factors), np.abs(anchor))
    reach = np.where(variables["discrete"], np.ceil(reach), reach)
    anchor = np.where(variables["discrete"], np.round(anchor), anchor)
    variables["low"] = np.where(lower > -_AS_GOOD_AS_NONE, lower, np.maximum(anchor - reach, lower))
    variables["high"] = np.where(upper < _AS_GOOD_AS_NONE, upper, np.minimum(anchor + reach, upper))


def restrict_regions(box: Array) -> None:
    """Cut each region down to bounds that have tightened, or slide it inside them if they no longer overlap."""
    lower, upper, low, high = box["lower"], box["upper"], box["low"], box["high"]
    new_low = np.where(low < upper, np.maximum(low, lower), np.maximum(upper - (high - low), lower))
    box["high"] = np.where(high > lower, np.minimum(high, upper), np.minimum(lower + (high - low), upper))
    box["low"] = new_low
