"""A translation that serves again while only the model's numbers change.

Params and fixed variables are not folded into constants. They are variables whose bounds meet, and are read afresh for
each solve, as are all bounds, values and limits. Pyomo's expressions cannot be changed, except for named ones. So the
structure is the same if the model has the very same rows, holding the very same expressions.
"""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar, Constraint

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape.graph import value_of
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate.components import Contents
from pyomo_simpsa.translate.domains import bounds_of, distance_from_domain, uncrossed
from pyomo_simpsa.translate.expressions import constant_leaf
from pyomo_simpsa.translate.model import Translation, translate_contents
from pyomo_simpsa.translate.statements import limits_and_body

_WHOLE = 1e-5  # what a MILP solver leaves between an integer and its value


class Template:
    def __init__(self, model: Any, contents: Contents, turns_sense: bool = False) -> None:
        translation = translate_contents(model, contents, keeps_data=True)
        if turns_sense:
            translation = dataclasses.replace(translation, problem=_with_opposite_sense(translation.problem))
        self.translation = translation
        self._turns_sense = turns_sense
        is_switch = translation.problem.variables["discrete"]
        if is_switch.any():
            source = translation.sources[is_switch.argmax()]
            raise ModelError(
                f"'{source.name}' needs a choice between alternatives, which a local solve does not "
                "make. Solve the model with 'msimpsa'."
            )
        self._structure = _structure(model, contents)
        self._model_place = [source is model for source in translation.sources]
        rows = enumerate(translation.row_sources)
        self._open_limits = [(r, row) for r, row in rows if row.ctype is Constraint and _has_data_in_limits(row)]

    def fits(self, model: Any, contents: Contents, turns_sense: bool) -> bool:
        if turns_sense != self._turns_sense:
            return False
        old = self._structure
        new = _structure(model, contents)
        named = self.translation.named
        if named is None or old is None or new is None or len(old) != len(new):
            return False
        return all(map(operator.is_, old, new)) and all(node.arg(0) is held for node, held in named)

    def filled(self, contents: Contents, relaxes: bool = False) -> Translation:
        """With today's numbers. What is fixed is held at its value, and so is what is discrete unless it is relaxed."""
        translation = self.translation
        is_continuous: dict[int, bool] = {}  # by domain
        states = []
        for j, source in enumerate(translation.sources):
            if j in translation.variables:
                states.append(_state(source, is_continuous, relaxes))
            else:
                states.append((0.0 if self._model_place[j] else constant_leaf(source),) * 3)
        lower, upper, start = np.array(states, float).T.copy()
        variables = translation.problem.variables.copy()
        variables["lower"] = variables["low"] = lower
        variables["upper"] = variables["high"] = upper
        rows = translation.problem.rows.copy()
        for r, row in self._open_limits:
            rows["lower"][r], _, rows["upper"][r] = limits_and_body(row)
        problem = translation.problem.with_data(
            variables=variables,
            rows=rows,
            start=start,
            variable_factors=_factors(translation.sources, contents),
            row_factors=_factors(translation.row_sources, contents),
        )
        return dataclasses.replace(translation, problem=problem, contents=contents)


def _with_opposite_sense(problem: Problem) -> Problem:
    graph = problem.graph.copy()
    objective = graph.node(graph.multiply(-1.0, value_of(problem.objective)))
    return dataclasses.replace(problem, graph=graph, objective=objective, sense=-problem.sense)


def _factors(components: list[Any], contents: Contents) -> Array:
    if not contents.scaling_factors:
        return np.full(len(components), math.nan)
    return np.array([contents.scaling_factors.get(id(component), math.nan) for component in components])


def _structure(model: Any, contents: Contents) -> list[Any] | None:
    """All that a translation was made from. None if there is more to it than plain rows."""
    objective = contents.objective
    if contents.booleans or contents.dormant or any(s.component.ctype is not Constraint for s in contents.statements):
        return None
    rows = [statement.component for statement in contents.statements]
    goal = [] if objective is None else [objective, objective.expr, objective.sense]
    return [model, *goal, *rows, *(row.expr for row in rows)]


def _has_data_in_limits(row: Any) -> bool:
    sides = getattr(row.expr, "args", ())
    is_plain = len(sides) == 2 and all(type(side) in native_types or side.is_potentially_variable() for side in sides)
    return not is_plain


def _state(variable: Any, is_continuous: dict[int, bool], relaxes: bool) -> tuple[float, float, float]:
    """Its bounds and its value."""
    value = variable.value
    if not variable.fixed and variable.ctype is not BooleanVar:
        if (key := id(variable.domain)) not in is_continuous:
            is_continuous[key] = variable.is_continuous() or (relaxes and variable.is_integer())
        if is_continuous[key]:
            return *uncrossed(*bounds_of(variable)), math.nan if value is None else value
    if value is None and not variable.fixed:
        raise ModelError(
            f"Discrete variable '{variable.name}' has no value. A local solve holds it at its value: give it one, or "
            "solve the model with 'msimpsa'."
        )
    value = float(constant_leaf(variable))
    if not variable.fixed and distance_from_domain(variable, value) > _WHOLE:
        raise ModelError(
            f"Discrete variable '{variable.name}' has the value {value:g}, which is outside its domain or bounds. A "
            "local solve holds it at its value: give it another, or solve the model with 'msimpsa'."
        )
    return (value if variable.fixed or abs(value - round(value)) > _WHOLE else float(round(value)),) * 3
