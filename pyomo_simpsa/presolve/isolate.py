"""Solve one equation for one variable in closed form, by inverting the graph from the top down."""

from __future__ import annotations

import math

from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.derivatives import Gradients
from pyomo_simpsa.tape.graph import Affine, Graph, Node, Value, value_of
from pyomo_simpsa.tape.intervals import Ranges

_DEEPEST_SPLIT = 8
_LOG_10 = math.log(10)
_INVERSES = {code: function.inverse for code, function in elementary.TABLE.items() if function.inverse is not None}


class NoClosedForm(Exception):
    """The equation has no formula for this variable, or has several roots that the bounds do not tell apart."""


class Isolator:
    def __init__(self, graph: Graph, gradients: Gradients, ranges: Ranges) -> None:
        self._graph = graph
        self._ranges = ranges
        self._start, self._stop = gradients.start.tolist(), gradients.stop.tolist()
        self._columns = gradients.columns[: gradients.stop.max(initial=0)].tolist()
        self._supports: dict[int, frozenset[int]] = {}

    def variables_in(self, node: int) -> frozenset[int]:
        support = self._supports.get(node)
        if support is None:
            support = self._supports[node] = frozenset(self._columns[self._start[node] : self._stop[node]])
        return support

    def solve(self, node: int, target: Value, variable: int) -> Value:
        """The value of the variable at which the node equals the target."""
        graph = self._graph
        while graph.nodes[node].op != ops.VAR:
            entry = graph.nodes[node]
            holders = [k for k, argument in enumerate(entry.arguments) if variable in self.variables_in(argument)]
            if len(holders) > 1:
                return self._solve_repeated(node, holders, target, variable)
            node = entry.arguments[holders[0]]
            target = self._invert(entry, holders[0], target)
        return target

    def _invert(self, entry: Node, k: int, target: Value) -> Value:
        """The value of argument k at which the node equals the target."""
        graph = self._graph
        op = entry.op
        if op == ops.LINEAR and entry.coefficients[k] != 0:
            pivot = entry.coefficients[k]
            others = {a: -c / pivot for a, c in zip(entry.arguments, entry.coefficients, strict=True)}
            del others[entry.arguments[k]]
            rest = Affine(0.0, others) if others else 0.0
            return graph.combine([(1 / pivot, target), (1.0, rest)], -entry.constant / pivot)
        if op in (ops.MUL, ops.DIV, ops.POW):
            return self._invert_binary(entry, k, target)
        if op in (ops.SQUARE, ops.POWER) and (exponent := 2.0 if op == ops.SQUARE else entry.constant):
            sign = self._sign(entry.arguments[0]) if exponent % 1 == 0 else 1.0
            size = graph.multiply(sign if exponent % 2 else 1.0, target)
            return graph.multiply(sign, graph.power(size, 1 / exponent))
        if op == ops.ABS:
            return graph.multiply(self._sign(entry.arguments[0]), target)
        if op == ops.LOG10:
            return graph.apply(ops.EXP, graph.multiply(_LOG_10, target))
        if op in _INVERSES:
            return graph.apply(_INVERSES[op], target)
        raise NoClosedForm

    def _invert_binary(self, entry: Node, k: int, target: Value) -> Value:
        graph = self._graph
        other = value_of(entry.arguments[1 - k])
        if entry.op == ops.POW:
            if k == 1:
                return graph.divide(graph.apply(ops.LOG, target), graph.apply(ops.LOG, other))
            if self._ranges.low[entry.arguments[0]] < 0:
                raise NoClosedForm
            return graph.power(target, graph.divide(1.0, other))
        if entry.op == ops.DIV and k == 0:
            return graph.multiply(target, other)
        if target == 0:  # x y = 0 holds for any x once y is 0, so it defines neither
            raise NoClosedForm
        return graph.divide(target, other) if entry.op == ops.MUL else graph.divide(other, target)

    def _sign(self, node: int) -> float:
        if self._ranges.low[node] < 0 < self._ranges.high[node]:
            raise NoClosedForm
        return 1.0 if self._ranges.low[node] >= 0 else -1.0

    def _solve_repeated(self, node: int, holders: list[int], target: Value, variable: int) -> Value:
        """The variable occurs more than once: solve slope * x + rest = target, clearing a denominator first."""
        graph = self._graph
        entry = self._graph.nodes[node]
        if entry.op == ops.DIV:
            (slope, rest), (below, offset) = (self._split(a, variable, _DEEPEST_SPLIT) for a in entry.arguments)
            slope = graph.subtract(slope, graph.multiply(target, below))
            target = graph.multiply(target, offset)
        else:
            slope, rest = self._split(node, variable, _DEEPEST_SPLIT)
        if rest == 0 and target == 0:
            raise NoClosedForm
        return graph.divide(graph.subtract(target, rest), slope)

    def _split(self, node: int, variable: int, depth: int) -> tuple[Value, Value]:
        """Write a node as slope * x + rest."""
        graph = self._graph
        entry = self._graph.nodes[node]
        if variable not in self.variables_in(node):
            return 0.0, value_of(node)
        if entry.op == ops.VAR:
            return 1.0, 0.0
        if depth == 0 or entry.op not in (ops.LINEAR, ops.MUL, ops.DIV):
            raise NoClosedForm
        if entry.op == ops.LINEAR:
            slopes, rests = zip(*(self._split(a, variable, depth - 1) for a in entry.arguments), strict=True)
            return (
                graph.combine(zip(entry.coefficients, slopes, strict=True)),
                graph.combine(zip(entry.coefficients, rests, strict=True), entry.constant),
            )
        inner, other = entry.arguments
        if entry.op == ops.MUL and variable in self.variables_in(other):
            inner, other = other, inner
        if variable in self.variables_in(other):
            raise NoClosedForm
        apply = graph.multiply if entry.op == ops.MUL else graph.divide
        slope, rest = (
            part if part == 0 else apply(part, value_of(other)) for part in self._split(inner, variable, depth - 1)
        )
        return slope, rest
