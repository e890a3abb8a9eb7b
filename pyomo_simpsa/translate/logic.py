"""Logical expressions as arithmetic on values that are 0 or 1."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational

from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Value

INF = math.inf


def negate(graph: Graph, truth: Value) -> Value:
    return graph.subtract(1.0, truth)


def fold(graph: Graph, op: int, values: Sequence[Value]) -> Value:
    return functools.reduce(lambda left, right: graph.apply(op, left, right), values)


def _compare(graph: Graph, strict: bool, left: Value, right: Value) -> Value:
    return graph.apply(ops.LT if strict else ops.LE, left, right)


def _ranged(graph: Graph, node: Any, a: Sequence[Value]) -> Value:
    return graph.apply(ops.MIN, _compare(graph, node.strict[0], *a[:2]), _compare(graph, node.strict[1], *a[1:]))


def _all_different(graph: Graph, node: Any, a: Sequence[Value]) -> Value:
    return graph.apply(ops.EQ, graph.total(graph.apply(ops.EQ, *pair) for pair in itertools.combinations(a, 2)), 0.0)


RULES: dict[type, Callable[[Graph, Any, Sequence[Value]], Value]] = {
    relational.InequalityExpression: lambda g, node, a: _compare(g, node.strict, *a),
    relational.RangedExpression: _ranged,
    relational.EqualityExpression: lambda g, _, a: g.apply(ops.EQ, *a),
    relational.NotEqualExpression: lambda g, _, a: negate(g, g.apply(ops.EQ, *a)),
    logical.NotExpression: lambda g, _, a: negate(g, a[0]),
    logical.AndExpression: lambda g, _, a: fold(g, ops.MIN, a),
    logical.OrExpression: lambda g, _, a: fold(g, ops.MAX, a),
    logical.EquivalenceExpression: lambda g, _, a: g.apply(ops.EQ, *a),
    logical.XorExpression: lambda g, _, a: negate(g, g.apply(ops.EQ, *a)),
    logical.ImplicationExpression: lambda g, _, a: g.apply(ops.LE, *a),
    logical.ExactlyExpression: lambda g, _, a: g.apply(ops.EQ, g.total(a[1:]), a[0]),
    logical.AtMostExpression: lambda g, _, a: g.apply(ops.LE, g.total(a[1:]), a[0]),
    logical.AtLeastExpression: lambda g, _, a: g.apply(ops.LE, a[0], g.total(a[1:])),
    logical.AllDifferentExpression: _all_different,
    logical.CountIfExpression: lambda g, _, a: g.total(a),
}

# A statement that must be true, as limits on (first argument * factor + the other arguments). Such rows are linear
# when the arguments are plain variables, so that design moves can be repaired with them.
_LINEAR_FORMS: dict[type, tuple[float, float, float]] = {
    logical.OrExpression: (1.0, 1.0, INF),
    logical.XorExpression: (1.0, 1.0, 1.0),
    logical.ImplicationExpression: (-1.0, 0.0, INF),
    logical.EquivalenceExpression: (-1.0, 0.0, 0.0),
    logical.ExactlyExpression: (-1.0, 0.0, 0.0),
    logical.AtMostExpression: (-1.0, -INF, 0.0),
    logical.AtLeastExpression: (-1.0, 0.0, INF),
}


def rows_of(graph: Graph, statement: Any, walk: Callable[[Any], Value]) -> list[tuple[float, Value, float]]:
    """Rows (lower, body, upper) that hold exactly when the statement is true."""
    rows, pending = [], [statement]
    while pending:
        node = pending.pop()
        if type(node) is logical.AndExpression:
            pending.extend(node.args)
        elif type(node) in _LINEAR_FORMS:
            factor, lower, upper = _LINEAR_FORMS[type(node)]
            first, *rest = map(walk, node.args)
            rows.append((lower, graph.combine([(factor, first), (1.0, graph.total(rest))]), upper))
        else:
            rows.append((1.0, walk(node), INF))
    return rows
