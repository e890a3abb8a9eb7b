"""Judge a point on the user's own expressions. Nothing here runs the tape or changes the model."""

from __future__ import annotations

import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import BooleanVar, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.expr import identify_variables
from pyomo.core.expr import numeric_expr as numeric
from pyomo.gdp import Disjunct

from pyomo_simpsa.tape import ops
from pyomo_simpsa.translate import domains
from pyomo_simpsa.translate.calls import externals
from pyomo_simpsa.translate.expressions import constant_result
from pyomo_simpsa.translate.model import Translation
from pyomo_simpsa.translate.statements import Condition, Limited, Statement, limits_and_body, ordered_members

_UNKNOWN = object()
_SUMS = {
    numeric.SumExpression, numeric.LinearExpression, numeric.NegationExpression, numeric.NPV_SumExpression,
    numeric.NPV_NegationExpression,
}  # fmt: skip
_PLAIN = {  # most of a typical model, and in need of no special care
    numeric.SumExpression, numeric.LinearExpression, numeric.MonomialTermExpression, numeric.ProductExpression,
    numeric.NegationExpression, numeric.DivisionExpression, numeric.PowExpression,
}  # fmt: skip


_QUICK = {
    numeric.MonomialTermExpression: operator.mul, numeric.ProductExpression: operator.mul,
    numeric.DivisionExpression: operator.truediv, numeric.PowExpression: operator.pow,
}  # fmt: skip
_ROUNDING = 2.0**-50  # of a row's largest term: four units in the last place


class Violation(NamedTuple):
    component: Any
    gap: float  # in the component's own unit; infinite where it is undefined
    relative: float  # to the limit, where the limit's size is above 1
    rounding: float = 0.0
    data_size: float = 0.0  # where fixed values alone decide: what the tolerance is a share of

    def is_within(self, tolerance: float) -> bool:
        """Whether the gap is allowed whatever the free variables' sizes."""
        return self.gap <= self.rounding or (self.relative <= tolerance and self.gap <= tolerance * self.data_size)


def verify(
    translation: Translation,
    values: list[float],
    calls: bool = True,
    is_quick: bool = False,
    checks_domains: bool = True,
) -> tuple[float, list[Violation]]:
    """The objective, and all that is not met exactly. Without `calls`, black boxes count as undefined.

    A quick look does not measure how much of a gap may be rounding.
    """
    evaluate = _Evaluator(translation, values, calls, is_quick)
    found = [_outside_domain(variable, values[j]) for j, variable in translation.variables.items() if checks_domains]
    found += [_outside_domain(variable, variable.value) for variable in translation.fixed_variables]
    found += [_violation(statement, evaluate) for statement in translation.contents.statements]
    objective = translation.contents.objective
    return 0.0 if objective is None else evaluate(objective), [violation for violation in found if violation]


def values_of(translation: Translation, values: list[float], expressions: list[Any]) -> list[float]:
    """At these values of the problem's variables. NaN where one is undefined, or reads a variable without a value."""
    evaluate = _Evaluator(translation, values, True)
    results = []
    for expression in expressions:
        try:
            results.append(float(evaluate(expression)))
        except (TypeError, ValueError):
            results.append(math.nan)
    return results


def violations_of_data(translation: Translation) -> tuple[list[Violation], dict[int, Violation]]:
    """What is missed whatever the search does: by fixed variables, and by row where a row has no free variable."""
    problem = translation.problem
    variables = (_outside_domain(v, v.value) for v in translation.fixed_variables)
    bodies = problem.graph.arrays()[0][problem.rows["node"]]
    is_constant = (bodies["op"] == ops.LINEAR) & (bodies["first"] == bodies["last"])
    is_missed = (bodies["constant"] < problem.rows["lower"]) | (bodies["constant"] > problem.rows["upper"])
    rows = {}
    for r in np.flatnonzero(is_constant & is_missed).tolist():
        if (source := translation.row_sources[r]).ctype is Constraint:
            evaluate = _Evaluator(translation, [0.0] * len(problem.variables), False)
            rows[r] = _row_violation(source, limits_and_body(source), evaluate) or Violation(source, 0.0, 0.0)
    return [violation for violation in variables if violation], rows


def _outside_domain(variable: Any, value: float) -> Violation | None:
    distance = domains.distance_from_domain(variable, value)
    return Violation(variable, distance, distance, data_size=math.inf) if distance else None


def _violation(statement: Statement, evaluate: _Evaluator) -> Violation | None:
    component, disjunct = statement
    if disjunct is not None and not evaluate(disjunct.binary_indicator_var):
        gap = evaluate(component.binary_indicator_var) if component.ctype is Disjunct else 0.0
    elif component.ctype is Constraint:
        return _row_violation(component, limits_and_body(component), evaluate)
    elif component.ctype is Condition:
        return _condition_violation(component, evaluate)
    elif component.ctype is LogicalConstraint:
        gap = 0.0 if evaluate(component.expr) == 1 else 1.0
    elif component.ctype is SOSConstraint:
        sizes = [abs(evaluate(member)) for member in ordered_members(component)]
        before, after = (list(itertools.accumulate(way, max, initial=0.0)) for way in (sizes, sizes[::-1]))
        gap = min(map(max, before, after[::-1][component.level :]), default=0.0)
    elif component.ctype is Disjunct:
        return None
    else:
        chosen = sum(evaluate(member.binary_indicator_var) for member in component.disjuncts)
        gap = abs(chosen - 1) if component.xor else max(1 - chosen, 0.0)
    return Violation(component, gap, gap) if gap else None


def _condition_violation(condition: Condition, evaluate: _Evaluator) -> Violation | None:
    def gap(violation: Violation | None) -> float:
        return violation.gap if violation else 0.0

    def worst(rows: list[Limited]) -> Violation | None:
        return max((_row_violation(condition, row, evaluate) for row in rows), key=gap)

    return max(worst(condition.rows), min(map(worst, condition.alternatives), key=gap, default=None), key=gap)


def _row_violation(constraint: Any, row: Limited, evaluate: _Evaluator) -> Violation | None:
    lower, body, upper = row
    value = evaluate(body)
    if math.isnan(value):
        return Violation(constraint, math.inf, math.inf)
    if lower <= value <= upper:
        return None
    limit = lower if value < lower else upper
    gap = abs(value - limit)
    if evaluate.is_quick:
        return Violation(constraint, gap, gap / max(1.0, abs(limit)))
    largest = max(abs(limit), evaluate.largest_term(body))
    is_data = gap > _ROUNDING * largest and not evaluate.ends_in_free(body) and _has_only_fixed_measurements(body)
    return Violation(constraint, gap, gap / max(1.0, abs(limit)), _ROUNDING * largest, largest * is_data)


def _has_only_fixed_measurements(body: Any) -> bool:
    """Whether all variables are fixed and one is continuous, so that its value may have been rounded."""
    if type(body) in native_types or not body.is_fixed():
        return False
    return any(variable.ctype is not BooleanVar and variable.is_continuous() for variable in identify_variables(body))


class _Evaluator:
    """Like `pyomo.environ.value`, but at given values, with NaN for undefined, and down the taken branch alone."""

    def __init__(self, translation: Translation, values: list[float], calls: bool, is_quick: bool = False) -> None:
        self._boxes = translation.boxes
        self._calls = calls
        self.is_quick = is_quick
        self._known: dict[int, Any] = {id(variable): values[j] for j, variable in translation.variables.items()}
        self._free = frozenset(self._known)
        self._alive: list[Any] = []  # or an id in `_known` could be reused

    def __call__(self, root: Any) -> Any:
        self._alive.append(root)
        try:
            value = self._by_recursion(root)
            return value if type(value) is float and value - value == 0 else self._with_care(root)
        except (ArithmeticError, ValueError, TypeError, RecursionError):
            return self._with_care(root)

    def _by_recursion(self, node: Any) -> Any:
        """The quick way, for plain arithmetic. It gives up where anything is undefined."""
        known = self._known
        kind = type(node)
        if kind in native_types:
            return node
        if (value := known.get(id(node))) is not None:
            return value
        if (operation := _QUICK.get(kind)) is not None:
            left, right = node.args
            value = float(operation(self._by_recursion(left), self._by_recursion(right)))
        elif kind is numeric.LinearExpression or kind is numeric.SumExpression:
            value = float(sum(map(self._by_recursion, node.args)))
        elif kind is numeric.NegationExpression or kind is numeric.UnaryFunctionExpression:
            value = float(node._apply_operation([self._by_recursion(node.args[0])]))
        elif node.is_named_expression_type():
            value = self._by_recursion(node.arg(0))
        else:
            value = self._with_care(node)
        if value - value != 0:
            raise ArithmeticError
        known[id(node)] = value
        return value

    def _with_care(self, root: Any) -> Any:
        stack = [root]
        known = self._known
        while stack:
            node = stack[-1]
            depth = len(stack)
            if id(node) in known:
                stack.pop()
                continue
            is_plain = type(node) in _PLAIN
            values = []
            for argument in node.args if is_plain else self._arguments(node):
                value = argument if type(argument) in native_types else known.get(id(argument), _UNKNOWN)
                if value is _UNKNOWN:
                    stack.append(argument)
                values.append(value)
            if len(stack) == depth:
                known[id(stack.pop())] = constant_result(node, values) if is_plain else self._apply(node, values)
        return known[id(root)]

    def ends_in_free(self, root: Any) -> bool:
        """Whether the last leaf is a free variable. That spares most rows a walk of Pyomo's."""
        while type(root) in _PLAIN and root.args:
            root = root.args[-1]
        return id(root) in self._free

    def largest_term(self, root: Any) -> float:
        """Of the sums at the top of an expression that has been evaluated, each times the factors above it."""
        largest = 0.0
        pending = [(root, 1.0)]
        seen = set()
        while pending:
            node, factor = pending.pop()
            largest = max(largest, factor * abs(self._value(node)))
            if type(node) in native_types or id(node) in seen or not node.is_expression_type():
                continue
            seen.add(id(node))
            if type(node) in _SUMS or node.is_named_expression_type():
                pending += [(argument, factor) for argument in node.args]
            elif type(node) is numeric.ProductExpression:
                pending += [(a, factor * abs(self._value(b))) for a, b in (node.args, node.args[::-1])]
        return largest

    def _value(self, node: Any) -> Any:
        return node if type(node) in native_types else self._known[id(node)]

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
            box = self._boxes.get(id(node._fcn)) or externals.wrap(node._fcn)
            return math.nan if undefined else box(tuple(arguments), externals.output_of(node))
        return constant_result(node, arguments)
