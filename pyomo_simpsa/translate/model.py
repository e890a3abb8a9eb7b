"""Translate a Pyomo model into a `Problem`. The model is only read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core import BooleanVar, Constraint, LogicalConstraint, SOSConstraint, maximize
from pyomo.core.expr import is_potentially_variable
from pyomo.gdp import Disjunct, Disjunction

from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape.blackbox import BlackBox
from pyomo_simpsa.tape.graph import Affine, Value
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.translate import logic
from pyomo_simpsa.translate.builder import ALWAYS, Builder
from pyomo_simpsa.translate.components import Contents, collect
from pyomo_simpsa.translate.expressions import Walker, constant_leaf
from pyomo_simpsa.translate.statements import Condition, Statement, limits_and_body, ordered_members

INF = math.inf


@dataclass(frozen=True)
class Translation:
    """A problem, and the way back from it to the model."""

    problem: Problem
    contents: Contents
    variables: dict[int, Any]  # the user's variables, by their index in the problem
    fixed_variables: list[Any]
    row_sources: list[Any]
    boxes: dict[int, BlackBox]  # by the id of the ExternalFunction
    warnings: list[str]
    sources: list[Any]  # by variable: the user's, or the component that an auxiliary one serves
    named: list[tuple[Any, Any]] | None  # each named expression and what it held. None if other data may change unseen


def _none(leaf: Any) -> bool:
    return False


@collector_paused()
def translate(model: Any, frees: Callable[[Any], bool] = _none) -> Translation:
    return translate_contents(model, collect(model), False, frees)


def translate_contents(
    model: Any, contents: Contents, keeps_data: bool, frees: Callable[[Any], bool] = _none
) -> Translation:
    """See `Walker` for `keeps_data` and `frees`."""
    translator = _Translator(keeps_data, frees)
    for statement in contents.statements:
        translator.add(statement)
    builder = translator.builder
    walker = translator.walker
    objective = contents.objective
    value = 0.0 if objective is None else walker.walk(objective, objective)
    translator.tie_to_what_is_used(contents)
    if not builder.variable_sources:  # all are fixed. One that cannot move spares every later step the empty case
        builder.add_variable(model, 0.0, 0.0, discrete=False, auxiliary=True)
    sense = -1.0 if objective is not None and objective.sense == maximize else 1.0
    name = None if objective is None else objective.name
    problem = builder.finish(value, sense, name, contents.scaling_factors, walker.fixed_variables, walker.calls)
    auxiliary = problem.variables["auxiliary"].tolist()
    variables = {j: source for j, source in enumerate(builder.variable_sources) if not auxiliary[j]}
    warnings = []
    is_dummy = value in (0, 1)
    if not (isinstance(value, Affine) or is_dummy or is_potentially_variable(objective.expr)):
        warnings.append(
            f"Objective '{objective.name}' is the constant {value}. If it comes from a Python function, that "
            "function ran once while the model was built; wrap it in pyomo.environ.ExternalFunction."
        )
    return Translation(
        problem, contents, variables, walker.fixed_variables, builder.row_sources, walker.boxes, warnings,
        builder.variable_sources, None if walker.has_hidden_data else walker.named,
    )  # fmt: skip


def by_component(translation: Translation, values: list[float]) -> list[tuple[Any, Any]]:
    """What to load into the model, from the values of the problem's variables."""
    pairs = [(v, bool(values[j]) if v.ctype is BooleanVar else values[j]) for j, v in translation.variables.items()]
    return pairs + _implied_values(translation, pairs)


def _implied_values(translation: Translation, values: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Values for the Booleans, and the binaries, that are in the problem only through their partners."""
    known = {id(variable): value for variable, value in values} if translation.contents.booleans else {}
    implied: list[tuple[Any, Any]] = []
    for boolean in translation.contents.booleans:
        binary = boolean.get_associated_binary()
        number = binary.value if binary.fixed else known.get(id(binary))
        if number in (0, 1) and not boolean.fixed and id(boolean) not in known:
            implied.append((boolean, bool(number)))
        elif number is None and boolean.fixed and boolean.value is not None:
            implied.append((binary, float(boolean.value)))
    return implied


class _Translator:
    def __init__(self, keeps_data: bool, frees: Callable[[Any], bool]) -> None:
        self.builder = Builder()
        self.walker = Walker(self.builder, keeps_data, frees)
        self._graph = self.builder.graph

    def add(self, statement: Statement) -> None:
        component, disjunct = statement
        chosen = 1.0 if disjunct is None else self._indicator(disjunct)
        if component.ctype is Disjunct:
            indicator = self._indicator(component)
            if disjunct is not None:
                self.builder.add_row(component, -INF, self._graph.subtract(indicator, chosen), 0.0)
        elif chosen != 0:
            guard = self.builder.index_of(chosen) if isinstance(chosen, Affine) else ALWAYS
            for lower, body, upper in _ROWS_OF[component.ctype](self, component, chosen):
                self.builder.add_row(component, lower, body, upper, guard)

    def tie_to_what_is_used(self, contents: Contents) -> None:
        """A fixed Boolean holds its binary. And no variable in use may stand for a disjunct that has no rows."""
        used = {id(variable) for variable in (*self.builder.variable_sources, *self.walker.fixed_variables)}
        for key, disjunct in contents.dormant.items():
            if key in used:
                raise ModelError(
                    f"Disjunct '{disjunct.name}' is deactivated or on a deactivated block, but its indicator is free "
                    "and in use. Activate it, or fix its indicator_var."
                )
        for boolean in contents.booleans:
            binary = boolean.get_associated_binary()
            if boolean.fixed and (id(binary) in used or (binary.fixed and id(boolean) in used)):
                truth = float(constant_leaf(boolean))
                contents.statements.append(Statement(Condition(boolean, [(truth, binary, truth)]), None))
                self.add(contents.statements[-1])

    def _indicator(self, disjunct: Any) -> Value:
        return self.walker.walk(disjunct, disjunct.binary_indicator_var)

    def _constraint(self, constraint: Any, chosen: Value) -> list[tuple[float, Value, float]]:
        lower, body, upper = limits_and_body(constraint)
        return [(lower, self.walker.walk(constraint, body, chosen), upper)]

    def _logical_constraint(self, constraint: Any, chosen: Value) -> list[tuple[float, Value, float]]:
        return logic.rows_of(self._graph, constraint.expr, lambda part: self.walker.walk(constraint, part, chosen))

    def _disjunction(self, disjunction: Any, chosen: Value) -> list[tuple[float, Value, float]]:
        return [(1.0, self._graph.total(map(self._indicator, disjunction.disjuncts)), 1.0 if disjunction.xor else INF)]

    def _condition(self, condition: Condition, chosen: Value) -> list[tuple[float, Value, float]]:
        builder = self.builder
        walk = self.walker.walk
        rows = [(lower, walk(condition, body, chosen), upper) for lower, body, upper in condition.rows]
        switches = builder.add_switches(condition, len(condition.alternatives))
        for (guard, _), alternative in zip(switches, condition.alternatives, strict=True):
            for lower, body, upper in alternative:
                builder.add_row(condition, lower, walk(condition, body, chosen), upper, guard)
        if switches:
            rows.append((1.0, self._graph.total(switch for _, switch in switches), 1.0))
        return rows

    def _sos(self, sos: Any, chosen: Value) -> list[tuple[float, Value, float]]:
        """One window of `level` neighbours is open. A member that no open window covers is zero."""
        members = [self.walker.walk(sos, member) for member in ordered_members(sos)]
        if len(members) <= sos.level:
            return []
        graph = self._graph
        builder = self.builder
        windows = [window for _, window in builder.add_switches(sos, len(members) - sos.level + 1)]
        rows = []
        for i, (guard, closed) in enumerate(builder.add_switches(sos, len(members))):
            rows.append((1.0, graph.total([closed, *windows[max(i - sos.level + 1, 0) : i + 1]]), 1.0))
            builder.add_row(sos, 0.0, members[i], 0.0, guard)
        return [*rows, (1.0, graph.total(windows), 1.0)]


_ROWS_OF = {
    Constraint: _Translator._constraint,
    LogicalConstraint: _Translator._logical_constraint,
    SOSConstraint: _Translator._sos,
    Condition: _Translator._condition,
    Disjunction: _Translator._disjunction,
}
