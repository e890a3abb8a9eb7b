"""What a model demands: Pyomo's own components, and the conditions that it states by other means."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

from pyomo.core import SOSConstraint, value
from pyomo.core.expr import identify_mutable_parameters

from pyomo_simpsa.errors import ModelError, UndefinedLimit
from pyomo_simpsa.translate.expressions import constant_leaf

INF = math.inf
Limited: TypeAlias = tuple[float, Any, float]  # lower <= expression <= upper


class Statement(NamedTuple):
    """A constraint, logical constraint, SOS, disjunct, disjunction or `Condition`, and the disjunct that holds it."""

    component: Any
    disjunct: Any


class Condition:
    """Rows that must hold, and alternatives of which one must hold too. `source` is the component behind them."""

    def __init__(self, source: Any, rows: list[Limited], alternatives: tuple[list[Limited], ...] = ()) -> None:
        self.source = source
        self.rows = rows
        self.alternatives = alternatives
        self.ctype = Condition

    @property
    def name(self) -> str:
        return self.source.name


class SuffixSOS(NamedTuple):
    """A special ordered set that the suffixes `sosno` and `ref` declare."""

    name: str
    level: int
    items: list[tuple[Any, float]]
    ctype: Any = SOSConstraint

    def get_items(self) -> list[tuple[Any, float]]:
        return self.items


def ordered_members(sos: Any) -> list[Any]:
    return [variable for variable, _ in sorted(sos.get_items(), key=lambda item: item[1])]


def limits_and_body(constraint: Any) -> Limited:
    try:
        if type(constraint).__module__.endswith("matrix_constraint"):  # its rows lack the usual method
            lower = value(constraint.lower)
            body = constraint.body
            upper = value(constraint.upper)
        else:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower = -INF if lower is None else float(lower)
        upper = INF if upper is None else float(upper)
    except (ValueError, ArithmeticError, TypeError) as error:
        _name_bad_params(constraint)
        raise UndefinedLimit(f"The limits of constraint '{constraint.name}' cannot be evaluated: {error}") from error
    if math.isnan(lower) or math.isnan(upper):
        _name_bad_params(constraint)
        raise UndefinedLimit(f"A limit of constraint '{constraint.name}' is NaN. Give it a number.")
    return lower, body, upper


def _name_bad_params(constraint: Any) -> None:
    for param in identify_mutable_parameters(getattr(constraint, "_expr", None)):
        constant_leaf(param)


def complementarity(pair: Any) -> Condition:
    """Two inequalities of which one is tight; or l <= a <= u against b, which is > 0 only at l and < 0 only at u."""
    if not hasattr(pair, "_args"):
        raise ModelError(f"Complementarity '{pair.name}' is empty. Give it a value, or deactivate it.")
    sides = [pair._canonical_expression(side) for side in pair._args]
    for side in sides:
        if len(side) == 2:  # an equality holds by itself, and leaves the other side free
            return Condition(pair, [(0.0, side[1] - side[0], 0.0)])
    if sum(limit is not None for lower, _, upper in sides for limit in (lower, upper)) != 2:
        raise ModelError(f"Complementarity '{pair.name}' must have exactly two finite limits.")
    slacks = [body - lower for lower, body, _ in sides if lower is not None]
    slacks += [upper - body for _, body, upper in sides if upper is not None]
    rows = [(0.0, slack, INF) for slack in slacks]
    tight = [[(-INF, slack, 0.0)] for slack in slacks]
    for lower, free, upper in sides:
        if lower is None and upper is None:
            tight = [[*tight[0], (0.0, free, INF)], [*tight[1], (-INF, free, 0.0)], [(0.0, free, 0.0)]]
    return Condition(pair, rows, tuple(tight))
