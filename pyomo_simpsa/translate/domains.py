"""Turn each Pyomo variable, whatever its domain, into continuous and integer variables of the search."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import BooleanVar
from pyomo.core.base.range import NumericRange

from pyomo_simpsa.errors import ModelError, UndefinedLimit
from pyomo_simpsa.tape.graph import Value
from pyomo_simpsa.tape.problem import Catalogue, Steps
from pyomo_simpsa.tape.residue import LARGEST_RESIDUE
from pyomo_simpsa.translate.builder import Builder

INF = math.inf
MOST_CATALOGUE_ENTRIES = 100_000
_ROUNDING = 1e-9
_LAST_DIGITS = 1e-14  # relative


def bounds_of(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
        lower = -INF if lower is None else float(lower)
        upper = INF if upper is None else float(upper)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise UndefinedLimit(f"The bounds of variable '{variable.name}' cannot be evaluated: {error}") from error
    if math.isnan(lower) or math.isnan(upper):
        raise UndefinedLimit(f"A bound of variable '{variable.name}' is NaN. Give it a number, or None.")
    return lower, upper


def distance_from_domain(variable: Any, value: float) -> float:
    """How far a value lies from the variable's bounds and domain, relative to its size where that is above 1."""
    if variable.ctype is BooleanVar:
        return 0.0
    lower, upper = bounds_of(variable)
    distance = max(lower - value, value - upper, 0.0)
    if variable.is_integer():
        return max(distance, abs(value - round(value)))
    if not variable.is_continuous():
        distance = max(distance, min((_distance(part, value) for part in _ranges(variable)), default=INF))
    return distance / max(1.0, abs(value))


def add_variable(builder: Builder, variable: Any) -> Value:
    """Add the variable and return its value. An empty domain leaves crossed bounds, which presolve reports."""
    if variable.ctype is BooleanVar:
        return builder.add_variable(variable, 0.0, 1.0, discrete=True)[1]
    if variable.is_continuous():
        return builder.add_variable(variable, *uncrossed(*bounds_of(variable)), discrete=False)[1]
    if variable.is_integer():
        return _add_steps(builder, variable, Steps(0.0, 1.0), *bounds_of(variable))
    parts = _ranges(variable)
    if not parts:
        return builder.add_variable(variable, 1.0, 0.0, discrete=False)[1]
    if len(parts) == 1 and parts[0].step:
        return _add_steps(builder, variable, Steps(parts[0].start, abs(parts[0].step)), *bounds_of(variable))
    points, intervals = _points_and_intervals(variable, parts)
    if intervals:
        return _add_union(builder, variable, [(point, point) for point in points] + intervals)
    index, position = builder.add_variable(variable, 0.0, len(points) - 1.0, discrete=True)
    builder.encodings[index] = Catalogue(tuple(points))
    return builder.graph.lookup(points, builder.graph.node(position)) if len(points) > 1 else (*points, 0.0)[0]


def uncrossed(lower: float, upper: float) -> tuple[float, float]:
    """Bounds that cross by rounding alone meet at the one with fewer digits."""
    size = min(abs(lower), abs(upper))
    if 0 < lower - upper <= (_LAST_DIGITS * size if size else LARGEST_RESIDUE):
        lower = upper = min(lower, upper, key=lambda bound: len(repr(bound)))
    return lower, upper


def _ranges(variable: Any) -> list[NumericRange]:
    parts = list(variable.domain.ranges())
    if not all(isinstance(part, NumericRange) for part in parts):
        raise ModelError(f"The domain of variable '{variable.name}' is not numeric. Give it a set of numbers.")
    return parts


def _ends(part: NumericRange) -> tuple[float, float]:
    low, high = (part.end, part.start) if part.step < 0 else (part.start, part.end)
    return -INF if low is None else float(low), INF if high is None else float(high)


def _distance(part: NumericRange, value: float) -> float:
    low, high = _ends(part)
    nearest = min(max(value, low), high)
    if part.step:
        nearest = part.start + part.step * round((nearest - part.start) / part.step)
    return abs(value - nearest)


def _step_limits(steps: Steps, lower: float, upper: float) -> tuple[float, float]:
    first, last = (lower - steps.origin) / steps.size, (upper - steps.origin) / steps.size
    return (
        float(math.ceil(first - _ROUNDING)) if math.isfinite(first) else first,
        float(math.floor(last + _ROUNDING)) if math.isfinite(last) else last,
    )


def _add_steps(builder: Builder, variable: Any, steps: Steps, lower: float, upper: float) -> Value:
    index, position = builder.add_variable(variable, *_step_limits(steps, lower, upper), discrete=True)
    if steps == (0, 1):
        return position
    builder.encodings[index] = steps
    return builder.graph.combine([(steps.size, position)], steps.origin)


def _points_and_intervals(variable: Any, parts: list[NumericRange]) -> tuple[list[float], list[tuple[float, float]]]:
    lower, upper = bounds_of(variable)
    points: set[float] = set()
    intervals = []
    for part in parts:
        low, high = _ends(part)
        low, high = max(low, lower), min(high, upper)
        if part.step:
            steps = Steps(part.start, abs(part.step))
            first, last = _step_limits(steps, low, high)
            if len(points) + last - first > MOST_CATALOGUE_ENTRIES:
                raise ModelError(
                    f"The domain of variable '{variable.name}' joins more than {MOST_CATALOGUE_ENTRIES:,} "
                    "separate values. Give the variable tighter bounds."
                )
            points.update(float(steps.decode(k)) for k in range(int(first), int(last) + 1))
        elif low == high:
            points.add(low)
        elif low < high:
            intervals.append((low, high))
    return sorted(points), intervals


def _add_union(builder: Builder, variable: Any, pieces: list[tuple[float, float]]) -> Value:
    """A continuous variable, and one switch for each piece of its domain."""
    lower, upper = min(low for low, _ in pieces), max(high for _, high in pieces)
    value = builder.add_variable(variable, lower, upper, discrete=False)[1]
    if len(pieces) > 1:
        switches = builder.add_switches(variable, len(pieces))
        builder.add_row(variable, 1.0, builder.graph.total(switch for _, switch in switches), 1.0)
        for (guard, _), (low, high) in zip(switches, pieces, strict=True):
            builder.add_row(variable, low, value, high, guard)
    return value
