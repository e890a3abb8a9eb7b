"""Multipliers in the user's sense."""

from __future__ import annotations

import math

import numpy as np
from pyomo.core import BooleanVar, Constraint

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.results import Multipliers
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.model import Translation


def in_users_terms(translation: Translation, problem: Problem, duals: Array, reduced_costs: Array) -> Multipliers:
    by_row = (problem.sense * _on_their_sides(duals, problem.rows)).tolist()
    costs = (problem.sense * reduced_costs + 0.0).tolist()
    return Multipliers(
        [(row, dual) for row, dual in zip(translation.row_sources, by_row, strict=True) if row.ctype is Constraint],
        [(v, costs[j]) for j, v in translation.variables.items() if v.ctype is not BooleanVar and not v.fixed],
        problem.sense,
    )


def _on_their_sides(duals: Array, rows: Array) -> Array:
    """Even a zero has the sign of its row's limit, since GDPopt reads the side of a cut from that."""
    sides = np.where(rows["lower"] == -math.inf, -1.0, np.where(rows["upper"] == math.inf, 1.0, 0.0))
    return np.where(sides == 0, duals + 0.0, sides * (np.maximum(sides * duals, 0.0) + 0.0))
