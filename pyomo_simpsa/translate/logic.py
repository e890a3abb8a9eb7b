"""Logical expressions as arithmetic on values that are 0 or 1."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational

from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Value, value_of

INF = math.inf
_MOST_PAIRED = 40  # values. Beyond, sorting them takes fewer nodes than comparing all pairs


def negate(graph: Graph, truth: Value) -> Value:
    return graph.subtract(1.0, truth)


def _compare(graph: Graph, strict: bool, left: Value, right: Value) -> Value:
    return graph.apply(ops.LT if strict else ops.LE, left, right)


def _ranged(graph: Graph, node: Any, a: Sequence[Value]) -> Value:
    return graph.apply(ops.MIN, _compare(graph, node.strict[0], *a[:2]), _compare(graph, node.strict[1], *a[1:]))


def _all_different(graph: Graph, node: Any, a: Sequence[Value]) -> Value:
    pairs = itertools.combinations(a, 2) if len(a) <= _MOST_PAIRED else itertools.pairwise(_sorted(graph, a))
    return graph.apply(ops.EQ, graph.total(graph.apply(ops.EQ, *pair) for pair in pairs), 0.0)


def _sorted(graph: Graph, values: Sequence[Value]) -> list[Value]:
    """Batcher's merge exchange (Knuth, The Art of Computer Programming, algorithm 5.2.2M)."""
    nodes = list(map(graph.node, values))
    top = 1 << (len(values) - 1).bit_length() - 1
    for p in (top >> k for k in range(top.bit_length())):
        q = top
        r = 0
        distance = p
        while distance:
            for i in range(len(nodes) - distance):
                if i & p == r:
                    pair = nodes[i], nodes[i + distance]
                    nodes[i], nodes[i + distance] = graph.add(ops.MIN, pair), graph.add(ops.MAX, pair)
            q, r, distance = q // 2, p, q - p
    return list(map(value_of, nodes))


RULES: dict[type, Callable[[Graph, Any, Sequence[Value]], Value]] = {
    relational.InequalityExpression: lambda g, node, a: _compare(g, node.strict, *a),
    relational.RangedExpression: _ranged,
    relational.EqualityExpression: lambda g, _, a: g.apply(ops.EQ, *a),
    relational.NotEqualExpression: lambda g, _, a: negate(g, g.apply(ops.EQ, *a)),
    logical.NotExpression: lambda g, _, a: negate(g, a[0]),
    logical.AndExpression: lambda g, _, a: g.fold(ops.MIN, a),
    logical.OrExpression: lambda g, _, a: g.fold(ops.MAX, a),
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
    rows = []
    pending = [statement]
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
