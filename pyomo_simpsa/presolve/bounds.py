"""Tighten the bounds, and choose a finite search region where there are none."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array, kernel, step
from pyomo_simpsa.tape.allowance import NEAR_ZERO, epsilon_bounds, finite_size, typical_rounding
from pyomo_simpsa.tape.graph import join
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.problem import Floored, Problem

_PASSES = 20
_PINNED = 1e-11
_PROPAGATED_ROUNDING = 1e-12  # of a row's size; propagation itself allows for this much
_ASSUMED_WIDTH = 10.0
_GENEROUS = 1e7  # times a variable's size: modellers write such bounds to mean that there is none


class Infeasible(Exception):
    """The model has no feasible point. The message says why."""


def tighten(problem: Problem, tolerance: float) -> tuple[Array, Array, Ranges]:
    """Return the variables with tightened bounds, the rows that gave them (and the objective), and all intervals.

    Raise `Infeasible` on proof that there is no feasible point.
    """
    refuse_empty_ranges(problem)
    tight = rows_to_propagate(problem, 0.0)
    if (tight["lower"] > tight["upper"]).any():
        loose = widened(problem, tolerance)
        is_crossed = (loose["lower"] > loose["upper"]) & (loose["guard"] < 0)
        if is_crossed.any():
            raise Infeasible(
                f"the lower limit of '{problem.row_names[int(is_crossed.argmax())]}' exceeds its upper limit"
            )
    ranges = Ranges.allocate(len(problem.tape.values))
    # Rounded data can make rows disagree by less than the tolerance, and that proves nothing.
    for is_loose in (False, True):
        rows = rows_to_propagate(problem, tolerance) if is_loose else tight
        variables = problem.variables.copy()
        conflict = propagate(problem.tape, rows, variables, ranges, _PASSES, 0.0)
        if conflict == NO_CONFLICT:
            return variables, rows, ranges
    name = problem.row_names[conflict] if conflict < len(problem.rows) else problem.objective_name
    raise Infeasible(f"'{name}' cannot hold within the bounds that the other rows imply")


def refuse_empty_ranges(problem: Problem) -> None:
    is_empty = problem.variables["lower"] > problem.variables["upper"]
    if is_empty.any():
        name = problem.variable_names[int(is_empty.argmax())]
        raise Infeasible(f"variable '{name}' has no value within its bounds and domain")


def below_epsilon_bounds(problem: Problem, tolerance: float) -> Problem:
    """Free the variables that the rows force below a bound like 1e-20. The feasibility test forgives what that leaves.

    Raise `Infeasible` if there is no feasible point even so.
    """
    epsilons = epsilon_bounds(problem)
    variables = problem.variables.copy()
    variables["lower"] -= epsilons
    is_forced = tighten(dataclasses.replace(problem, variables=variables), tolerance)[0]["upper"] < epsilons
    variables["lower"] += epsilons * (~is_forced & is_forced.any())  # with none singled out, any may have to give
    freed = np.flatnonzero(variables["lower"] < problem.variables["lower"]).tolist()
    floors = {j: Floored(epsilons.item(j) * problem.units.variables.item(j)) for j in freed}
    return dataclasses.replace(problem, variables=variables, encodings=problem.encodings | floors)


def shut_exactly(problem: Problem, rows: Array, variables: Array, x: Array) -> Array:
    """x, with an exact zero for each variable that its design leaves no other value."""
    box = variables.copy()
    discrete = variables["discrete"]
    reach = _PINNED * problem.variable_sizes
    if not ((x != 0) & (np.abs(x) < NEAR_ZERO * problem.variable_sizes)).any():
        return x
    box["lower"][discrete] = box["upper"][discrete] = x[discrete]
    if propagate(problem.tape, rows, box, Ranges.allocate(len(problem.tape.values)), _PASSES, 0.0) != NO_CONFLICT:
        return x
    is_shut = (-reach <= box["lower"]) & (box["lower"] <= 0) & (box["upper"] >= 0) & (box["upper"] <= reach)
    return np.where(is_shut, 0.0, x)


def rows_to_propagate(problem: Problem, tolerance: float) -> Array:
    """The widened rows, and one for the objective, which must be defined too."""
    rows = widened(problem, tolerance)
    return join(rows, np.array([(problem.objective, -1, -np.inf, np.inf)], rows.dtype))


def widened(problem: Problem, tolerance: float) -> Array:
    """The rows, with limits moved out by about what the feasibility test allows."""
    rows = problem.rows.copy()
    sizes = problem.sizes
    rounding = typical_rounding(problem)
    rounding *= rounding > _PROPAGATED_ROUNDING * sizes.rows
    for side, sign in (("lower", -1), ("upper", 1)):
        limits = finite_size(rows[side])
        slack = tolerance * np.minimum(np.maximum(1 / problem.units.rows, limits), _ASSUMED_WIDTH * sizes.rows)
        rows[side] += sign * np.maximum(rounding, slack * ~sizes.is_exact)
    return rows


def choose_regions(variables: Array, start: Array, sizes: Array) -> None:
    """Where a bound is missing or far too generous, reach ten times the variable's size from its start or zero."""
    lower, upper = variables["lower"], variables["upper"]
    anchor = np.where(np.isfinite(start), start, 0.0).clip(lower, upper)
    size = np.maximum(sizes, np.abs(anchor))
    reach = np.where(variables["discrete"], np.ceil(_ASSUMED_WIDTH * size), _ASSUMED_WIDTH * size)
    anchor = np.where(variables["discrete"], np.round(anchor), anchor)
    variables["low"] = np.where(lower > -_GENEROUS * size, lower, np.maximum(anchor - reach, lower))
    variables["high"] = np.where(upper < _GENEROUS * size, upper, np.minimum(anchor + reach, upper))


@step
def is_pinned(lower: Any, upper: Any, size: Any, is_discrete: Any) -> Any:
    """Whether one value is left, or values that differ by rounding error alone. For numbers, or arrays of them."""
    least = np.maximum(np.maximum(lower, -upper), 0.0)
    return upper - lower <= _PINNED * (least + size * (1e-3 + (least == 0))) * (1 - is_discrete)


@kernel
def restrict_regions(box: Array) -> None:
    """Cut each region down to bounds that have tightened, or slide it inside them if they no longer overlap."""
    for j in range(len(box)):
        lower = box[j].lower
        upper = box[j].upper
        low = box[j].low
        high = box[j].high
        box[j].low = max(low, lower) if low < upper else max(upper - (high - low), lower)
        box[j].high = min(high, upper) if high > lower else min(lower + (high - low), upper)
