"""Judge a point on the user's own expressions. Nothing here reads the tape or changes the model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.expr import numeric_expr as numeric
from pyomo.gdp import Disjunct

from pyomo_simpsa.tape.graph import collector_paused
from pyomo_simpsa.translate import domains, externals
from pyomo_simpsa.translate.components import Statement
from pyomo_simpsa.translate.expressions import constant_result
from pyomo_simpsa.translate.model import Translation, limits_and_body, ordered_members

_UNKNOWN = object()
_PLAIN = {  # most of a typical model, and in need of no special care
    numeric.SumExpression, numeric.LinearExpression, numeric.MonomialTermExpression, numeric.ProductExpression,
    numeric.NegationExpression, numeric.DivisionExpression, numeric.PowExpression,
}  # fmt: skip


class Verdict(NamedTuple):
    objective: float  # NaN where it is undefined
    violations: list[tuple[float, Any]]  # (amount, component), worst first; infinite for an undefined row

    @property
    def worst(self) -> float:
        return self.violations[0][0] if self.violations else 0.0

    def is_feasible(self, tolerance: float) -> bool:
        return self.worst <= tolerance and not math.isnan(self.objective)


@collector_paused()
def verify(translation: Translation, values: list[float], calls: bool = True) -> Verdict:
    """A row's violation is measured relative to its limit, where the limit's size is above 1.

    Without `calls`, black boxes count as undefined.
    """
    evaluate = _Evaluator(translation, values, calls)
    found = [(domains.distance_from_domain(v, values[j]), v) for j, v in translation.variables.items()]
    found += misplaced_fixed_variables(translation)
    found += [(_violation(statement, evaluate), statement.component) for statement in translation.contents.statements]
    objective = translation.contents.objective
    violations = sorted((entry for entry in found if entry[0] > 0), key=lambda entry: -entry[0])
    return Verdict(0.0 if objective is None else evaluate(objective), violations)


def misplaced_fixed_variables(translation: Translation) -> Iterator[tuple[float, Any]]:
    return ((domains.distance_from_domain(v, v.value), v) for v in translation.fixed_variables)


def _violation(statement: Statement, evaluate: _Evaluator) -> float:
    component, disjunct = statement
    if disjunct is not None and not evaluate(disjunct.binary_indicator_var):
        return evaluate(component.binary_indicator_var) if component.ctype is Disjunct else 0.0
    if component.ctype is Constraint:
        lower, body, upper = limits_and_body(component)
        value = evaluate(body)
        if math.isnan(value):
            return math.inf
        limit = lower if value < lower else upper if value > upper else value
        return abs(value - limit) / max(1.0, abs(limit))
    if component.ctype is LogicalConstraint:
        return 0.0 if evaluate(component.expr) == 1 else 1.0
    if component.ctype is SOSConstraint:
        sizes = [abs(evaluate(member)) for member in ordered_members(component)]
        return min((max(sizes[:i] + sizes[i + component.level :], default=0.0) for i in range(len(sizes))), default=0.0)
    if component.ctype is Disjunct:
        return 0.0
    chosen = sum(evaluate(member.binary_indicator_var) for member in component.disjuncts)
    return abs(chosen - 1) if component.xor else max(1 - chosen, 0.0)


class _Evaluator:
    """Like `pyomo.environ.value`, but at given values, with NaN for undefined, and down the taken branch alone."""

    def __init__(self, translation: Translation, values: list[float], calls: bool) -> None:
        self._boxes, self._calls = translation.boxes, calls
        self._known: dict[int, Any] = {id(variable): values[j] for j, variable in translation.variables.items()}
        self._alive: list[Any] = []  # or an id in `_known` could be reused

    def __call__(self, root: Any) -> Any:
        self._alive.append(root)
        stack, known = [root], self._known
        while stack:
            node, depth = stack[-1], len(stack)
            if id(node) in known:
                stack.pop()
                continue
            is_plain, values = type(node) in _PLAIN, []
            for argument in node.args if is_plain else self._arguments(node):
                value = argument if type(argument) in native_types else known.get(id(argument), _UNKNOWN)
                if value is _UNKNOWN:
                    stack.append(argument)
                values.append(value)
            if len(stack) == depth:
                known[id(stack.pop())] = constant_result(node, values) if is_plain else self._apply(node, values)
        return known[id(root)]

    def _arguments(self, node: Any) -> Any:
        if type(node) in native_types:
            return ()
        if not node.is_expression_type():
            binary = node.get_associated_binary() if getattr(node, "ctype", None) is BooleanVar else None
            return (binary,) if hasattr(binary, "get_associated_boolean") else ()
        if isinstance(node, numeric.Expr_ifExpression):
            test, then, otherwise = node.args
            truth = test if type(test) in native_types else self._known.get(id(test), math.nan)
            return (test,) if math.isnan(truth) else (then if truth else otherwise,)
        return externals.user_arguments(node) if isinstance(node, numeric.ExternalFunctionExpression) else node.args

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        if type(node) in native_types:
            return node
        if not node.is_expression_type():
            return arguments[0] if arguments else node()
        if node.is_named_expression_type() or isinstance(node, numeric.Expr_ifExpression):
            return arguments[0]
        if isinstance(node, numeric.ExternalFunctionExpression):
            undefined = not self._calls or any(isinstance(a, float) and math.isnan(a) for a in arguments)
            return math.nan if undefined else self._boxes[id(node._fcn)](tuple(arguments))
        return constant_result(node, arguments)
