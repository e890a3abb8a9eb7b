"""Walk Pyomo expressions into the graph, however deep, and visiting a shared subexpression once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from pyomo.common.numeric_types import native_logical_types, native_numeric_types
from pyomo.core import BooleanVar
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.logical_expr import AllDifferentExpression, XorExpression

from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.blackbox import BlackBox, Call
from pyomo_simpsa.tape.graph import Affine, Graph, Value, value_of
from pyomo_simpsa.translate import domains, logic
from pyomo_simpsa.translate.builder import MOST_NODES, Builder, too_large
from pyomo_simpsa.translate.calls import externals
from pyomo_simpsa.translate.piecewise import piecewise_value

Rule: TypeAlias = Callable[[Graph, Any, Sequence[Value]], Value]

_DEEPEST = 30  # levels of one recursion, each of which takes a few of Python's frames
_PIECEWISE = "PiecewiseLinearExpression"  # by name, because its package is slow to import
_RULES: dict[type, Rule] = {
    numeric.SumExpression: lambda g, _, a: g.total(a),
    numeric.NegationExpression: lambda g, _, a: g.multiply(-1.0, a[0]),
    numeric.ProductExpression: lambda g, _, a: g.multiply(*a),
    numeric.DivisionExpression: lambda g, _, a: g.divide(*a),
    numeric.PowExpression: lambda g, _, a: g.power(*a),
    numeric.UnaryFunctionExpression: lambda g, node, a: g.apply(elementary.CODES[node.getname()], *a),
    numeric.MaxExpression: lambda g, _, a: g.fold(ops.MAX, a),
    numeric.MinExpression: lambda g, _, a: g.fold(ops.MIN, a),
    **logic.RULES,
}
_COMPARISONS = (relational.RelationalExpression, AllDifferentExpression)
_DEFINED_ON_THE_EDGE = ("sqrt", "asin", "acos", "acosh")
_SUMS = {numeric.SumExpression, numeric.LinearExpression}
_ARITHMETIC = {  # most of a typical model, so looked up first
    kind: _RULES[kind]
    for kind in (
        numeric.NegationExpression,
        numeric.ProductExpression,
        numeric.DivisionExpression,
        numeric.PowExpression,
    )
} | dict.fromkeys(_SUMS, _RULES[numeric.SumExpression])
_ARITHMETIC[numeric.MonomialTermExpression] = _RULES[numeric.ProductExpression]


_EDGELESS = set(_ARITHMETIC) - {numeric.PowExpression}


class Context(NamedTuple):
    needed: Value  # 0 in a branch or disjunct that is not taken, where no black box may be called
    exact: bool  # where the last bit counts, as under a step. Each operation is then done as written, and in order


def constant_result(node: Any, arguments: Sequence[Any]) -> float:
    """Apply a Pyomo node to numbers. What is undefined, complex or infinite comes back as NaN."""
    if any(map(math.isnan, arguments)):
        return math.nan
    if isinstance(node, XorExpression):  # the one operation that does not take floats
        arguments = list(map(bool, arguments))
    try:
        is_piecewise = type(node).__name__ == _PIECEWISE  # which cannot apply itself before Pyomo 6.11
        result = float(node.pw_linear_function(*arguments) if is_piecewise else node._apply_operation(arguments))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return result if math.isfinite(result) else math.nan


def constant_leaf(leaf: Any) -> Any:
    """The value of a Param, unit, fixed variable or string."""
    try:
        value = leaf()
    except (ValueError, KeyError):
        value = None
    if value is None or (isinstance(value, float) and math.isnan(value)):
        kind = "Fixed variable" if leaf.is_variable_type() else "Param"
        raise ModelError(f"{kind} '{leaf.name}' {'has no value' if value is None else 'is NaN'}. Give it a number.")
    return value


class Walker:
    def __init__(self, builder: Builder, keeps_data: bool, frees: Callable[[Any], bool]) -> None:
        """With `keeps_data`, each Param and variable gets a place in the problem, to be filled in later.

        Without, only the Params and fixed variables that `frees` accepts do. Such a variable keeps its domain.
        """
        self._keeps_data = keeps_data
        self._frees = frees
        self.named: list[tuple[Any, Any]] = []  # each named expression, and what it held
        self.has_hidden_data = False  # such as a function's, which may change unseen
        self.calls: dict[Call, int] = {}
        self.boxes: dict[int, BlackBox] = {}
        self.fixed_variables: list[Any] = []
        self._builder = builder
        self._graph = builder.graph
        self._leaves: dict[int, Value] = {}
        # Each entry keeps its expression alive, or its id could be reused.
        self._known: dict[Any, tuple[Any, Value]] = {}
        self._calls_met = 0
        self._is_continuous: list[bool] = []  # by node, as far as asked for: whether a continuous variable moves it
        self._source: Any = None
        self._pending: list[tuple[Any, Context]] = []  # what lay too deep, and is walked before its parents are again
        self._waiting: set[tuple[Any, ...]] = set()  # the expressions that the current recursion could not finish

    def walk(self, source: Any, expression: Any, needed: Value = 1.0) -> Value:
        """The value of an expression that belongs to the component `source`."""
        self._source = source
        self._pending = [(expression, Context(needed, False))]
        while True:
            self._waiting.clear()
            value = self._value(*self._pending[-1], _DEEPEST)
            if value is not None:
                self._pending.pop()
                if not self._pending:
                    return value

    def _value(self, node: Any, context: Context, levels: int) -> Value | None:
        """None where a part lies more than this many levels down, and has been left pending."""
        kind = type(node)
        if kind in native_numeric_types or kind in native_logical_types:
            return float(node)
        value = self._leaves.get(id(node))
        if value is not None:
            return value
        if kind not in _ARITHMETIC:
            if not hasattr(node, "is_expression_type"):
                raise ModelError(f"'{self._source.name}' contains {node!r} where a number or an expression belongs.")
            if not node.is_expression_type():
                return self._leaf(node)
        key = (id(node), context.exact)
        calls_before = self._calls_met
        known = self._known.get(key)
        if known is None and self.calls:
            known = self._known.get((*key, self._graph.node(context.needed)))
            self._calls_met += known is not None
        if known is not None:
            return known[1]
        if key in self._waiting:
            return None
        if not levels:
            self._pending.append((node, context))
        elif (value := self._visit(node, context, levels - 1)) is not None:
            has_calls = self._calls_met > calls_before
            self._known[(*key, self._graph.node(context.needed)) if has_calls else key] = node, value
            if len(self._graph.nodes) > MOST_NODES:
                raise too_large(self._source, f"{MOST_NODES:,} distinct subexpressions")
            return value
        self._waiting.add(key)
        return None

    def _variable(self, variable: Any) -> Value:
        value = self._leaves.get(id(variable))
        return self._leaf(variable) if value is None else value

    def _leaf(self, leaf: Any) -> Value:
        if getattr(getattr(leaf, "ctype", None), "__name__", None) in ("Connector", "Port"):
            raise ModelError(
                f"'{self._source.name}' uses the {leaf.ctype.__name__} '{leaf.name}' as a number. Expand it first, "
                "with TransformationFactory('core.expand_connectors'), or join ports by an Arc."
            )
        is_kept = leaf.is_parameter_type() and (self._keeps_data or self._frees(leaf))
        if is_kept and not isinstance(constant_leaf(leaf), str):
            place = self._leaves[id(leaf)] = self._builder.add_variable(leaf, 0.0, 0.0, False, auxiliary=True)[1]
            return place
        if not leaf.is_variable_type():
            number = constant_leaf(leaf)
            if isinstance(number, str):
                raise ModelError(f"'{self._source.name}' uses the text {number!r} as a number.")
            return float(number)
        binary = leaf.get_associated_binary() if leaf.ctype is BooleanVar else None
        if hasattr(binary, "get_associated_boolean"):
            value = self._variable(binary)  # a disjunct's indicator: Pyomo keeps the two in step
        elif self._keeps_data:
            value = self._builder.add_variable(leaf, 0.0, 0.0, False)[1]
        elif leaf.fixed and not self._frees(leaf):
            value = float(constant_leaf(leaf))
            self.fixed_variables.append(leaf)
        else:
            value = domains.add_variable(self._builder, leaf)
            if binary is not None:
                self._builder.add_row(leaf, 0.0, self._graph.subtract(value, self._variable(binary)), 0.0)
        self._leaves[id(leaf)] = value
        return value

    def _visit(self, node: Any, context: Context, levels: int) -> Value | None:
        if type(node) in _SUMS:
            return self._sum(node, context, levels)
        if type(node) in _ARITHMETIC:
            return self._operation(node, context, levels, _ARITHMETIC[type(node)])
        if node.is_named_expression_type():
            if node.arg(0) is None:
                raise ModelError(f"Expression '{node.name}' is empty. Give it a value.")
            self.named.append((node, node.arg(0)))
            return self._value(node.arg(0), context, levels)
        if isinstance(node, numeric.Expr_ifExpression):
            return self._conditional(node, context, levels)
        if isinstance(node, numeric.ExternalFunctionExpression):
            return self._call(node, context, levels)
        rule, jumps = self._classify(node)
        self.has_hidden_data |= rule is piecewise_value
        return self._operation(node, Context(context.needed, True) if jumps else context, levels, rule)

    def _classify(self, node: Any) -> tuple[Rule, bool]:
        """The node's rule, and whether its value jumps."""
        rule = _rule_for(node.__class__)
        name = node.getname() if isinstance(node, numeric.UnaryFunctionExpression) else None
        if rule is None or (name is not None and name not in elementary.CODES):
            raise ModelError(
                f"'{self._source.name}' contains a {name or type(node).__name__}, which this solver cannot evaluate. "
                "Rewrite it, or wrap it in an ExternalFunction."
            )
        return rule, name in ("floor", "ceil") or isinstance(node, _COMPARISONS)

    def _sum(self, node: Any, context: Context, levels: int) -> Value | None:
        parts: list[tuple[float, Any]] = []
        for term in node.args:
            if type(term) is numeric.MonomialTermExpression and type(term.args[0]) in native_numeric_types:
                parts.append((float(term.args[0]), self._variable(term.args[1])))
            elif (value := self._value(term, context, levels)) is not None:
                parts.append((1.0, value))
        if len(parts) < node.nargs():
            return None
        if context.exact and any(isinstance(part, Affine) for _, part in parts):
            return self._graph.sum_in_order(parts)
        total = self._graph.combine(parts)
        return total if isinstance(total, Affine) else constant_result(node, [factor * part for factor, part in parts])

    def _operation(self, node: Any, context: Context, levels: int, rule: Rule) -> Value | None:
        graph = self._graph
        arguments: list[Any] = [self._value(argument, context, levels) for argument in node.args]
        if None in arguments:
            return None
        if Affine not in map(type, arguments):
            return constant_result(node, arguments)
        if context.exact:
            arguments = [value_of(graph.node(a)) if isinstance(a, Affine) else a for a in arguments]
            if isinstance(node, numeric.DivisionExpression):
                return graph.apply(ops.DIV, *arguments)
        elif type(node) not in _EDGELESS and _has_edge(node, arguments) and self._may_round_over_edge(arguments[0]):
            return self._operation(node, Context(context.needed, True), levels, rule)
        return rule(graph, node, arguments)

    def _may_round_over_edge(self, value: Value) -> bool:
        """Whether it is made of discrete variables alone, which cannot step back from an edge by a rounding error."""
        if not isinstance(value, Affine):
            return False
        is_continuous = self._is_continuous
        nodes = self._graph.nodes
        for op, arguments, _, constant in nodes[len(is_continuous) :]:
            is_continuous.append(
                not self._builder.is_discrete(int(constant))
                if op == ops.VAR
                else any(map(is_continuous.__getitem__, arguments))
            )
        return not any(map(is_continuous.__getitem__, value.terms))

    def _conditional(self, node: Any, context: Context, levels: int) -> Value | None:
        graph = self._graph
        test, *branches = node.args
        truth = self._value(test, Context(context.needed, True), levels)
        if not isinstance(truth, Affine):
            is_unknown = truth is None or math.isnan(truth)
            return truth if is_unknown else self._value(branches[0 if truth else 1], context, levels)
        if not (test.is_logical_type() or test.is_expression_type(relational.ExpressionType.RELATIONAL)):
            truth = logic.negate(graph, graph.apply(ops.EQ, truth, 0.0))
        then, otherwise = (
            self._value(branch, Context(graph.apply(ops.IF, context.needed, taken, 0.0), context.exact), levels)
            for branch, taken in zip(branches, (truth, logic.negate(graph, truth)), strict=True)
        )
        return None if then is None or otherwise is None else graph.apply(ops.IF, truth, then, otherwise)

    def _call(self, node: Any, context: Context, levels: int) -> Value | None:
        if id(node._fcn) not in self.boxes:
            self.boxes[id(node._fcn)] = externals.wrap(node._fcn)
        if externals.is_cube_root(node._fcn) and node.nargs() == 1:
            radicand = self._value(node.arg(0), context, levels)
            return None if radicand is None else externals.cube_root(self._graph, radicand)
        template = []
        computed = {}
        is_whole = True
        for position, argument in enumerate(externals.user_arguments(node)):
            if hasattr(argument, "is_expression_type") and (
                argument.is_expression_type() or argument.is_variable_type() or self._frees(argument)
            ):
                argument = self._value(argument, Context(context.needed, True), levels)  # it may hide a step
                is_whole &= argument is not None
            elif hasattr(argument, "is_expression_type"):
                argument = constant_leaf(argument)
            if isinstance(argument, Affine):
                computed[position] = argument
                argument = None
            template.append(argument)
        if not is_whole:
            return None
        call = Call(self.boxes[id(node._fcn)], tuple(template), tuple(computed), externals.output_of(node))
        number = self.calls.setdefault(call, len(self.calls))
        self._calls_met += 1
        self.has_hidden_data = True
        return self._graph.apply(ops.CALL, context.needed, *computed.values(), constant=float(number))


@functools.cache
def _rule_for(kind: type) -> Rule | None:
    if kind.__name__ == _PIECEWISE:
        return piecewise_value
    return next((_RULES[base] for base in kind.__mro__ if base in _RULES), None)


def _has_edge(node: Any, arguments: Sequence[Value]) -> bool:
    """Whether the function has a value at the very end of its domain, as a root has."""
    if isinstance(node, numeric.PowExpression):
        return not isinstance(arguments[1], Affine) and arguments[1] % 1 != 0
    return isinstance(node, numeric.UnaryFunctionExpression) and node.getname() in _DEFINED_ON_THE_EDGE
