"""The expression graph while it is being built: equal subexpressions become one node."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops

# A longer sum becomes a node before it is used in another, so that nested sums are not copied at each level.
_LONGEST_COPIED_SUM = 24
_CANCELLED = 2.0**-50
_WEIGHTED = ops.LINEAR, ops.TABLE  # the operations with coefficients


class Affine(NamedTuple):
    """constant + sum(coefficient * node), not yet a node itself. Never changed once made."""

    constant: float
    terms: dict[int, float]


Value: TypeAlias = float | Affine


class Node(NamedTuple):
    op: int
    arguments: tuple[int, ...]
    coefficients: tuple[float, ...]
    constant: float


def value_of(node: int) -> Affine:
    return Affine(0.0, {node: 1.0})


class Graph:
    """A list of nodes, each numbered by its place."""

    def __init__(self, arrays: tuple[Array, Array] | None = None) -> None:
        self._numbers: dict[Node, int] = {}
        self._arrays = arrays

    @cached_property
    def nodes(self) -> list[Node]:
        """Most solves need only the arrays of a graph that was made from them."""
        return [] if self._arrays is None else _unflatten(*self._arrays)

    def copy(self) -> Graph:
        other = copy.copy(self)
        other.nodes = self.nodes.copy()
        other._numbers = self._numbers.copy()
        return other

    def add(
        self, op: int, arguments: tuple[int, ...] = (), coefficients: tuple[float, ...] = (), constant: float = 0.0
    ) -> int:
        node = Node(op, arguments, coefficients, constant)
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def append(self, node: Node) -> int:
        """Add a node that is shared with no other, because its coefficients will be rewritten."""
        self.nodes.append(node)
        return len(self.nodes) - 1

    def node(self, value: Value) -> int:
        if not isinstance(value, Affine):
            return self.add(ops.LINEAR, constant=value)
        constant, terms = value
        if constant == 0 and len(terms) == 1:
            ((node, coefficient),) = terms.items()
            if coefficient == 1:
                return node
        return self.add(ops.LINEAR, tuple(terms), tuple(terms.values()), constant)

    def apply(self, op: int, *arguments: Value, constant: float = 0.0) -> Affine:
        return value_of(self.add(op, tuple(map(self.node, arguments)), (), constant))

    def combine(self, parts: Iterable[tuple[float, Value]], constant: float = 0.0) -> Value:
        """constant + sum(factor * value)."""
        terms: dict[int, float] = {}
        for factor, part in parts:
            if not isinstance(part, Affine):
                constant = _add(constant, factor * part)
                continue
            if len(part.terms) > _LONGEST_COPIED_SUM:
                part = value_of(self.node(part))
            if part.constant:
                constant = _add(constant, factor * part.constant)
            if factor == 1 and not terms:
                terms = part.terms.copy()
                continue
            for node, coefficient in part.terms.items():
                terms[node] = terms.get(node, 0.0) + factor * coefficient
        return Affine(constant, terms) if terms else constant

    def sum_in_order(self, parts: Sequence[tuple[float, Value]]) -> Affine:
        """sum(factor * value), rounded as it is when added up from left to right."""
        factors, values = zip(*parts, strict=True)
        return value_of(self.add(ops.LINEAR, tuple(map(self.node, values)), factors))

    def total(self, values: Iterable[Value]) -> Value:
        return self.combine(zip(itertools.repeat(1.0), values))

    def subtract(self, left: Value, right: Value) -> Value:
        return self.combine(((1.0, left), (-1.0, right)))

    def multiply(self, left: Value, right: Value) -> Value:
        if not isinstance(left, Affine):
            if not isinstance(right, Affine):
                return left * right
            return Affine(left * right.constant, {node: left * factor for node, factor in right.terms.items()})
        if not isinstance(right, Affine):
            return self.multiply(right, left)
        left_factor, a = self._factor_out(left)
        right_factor, b = self._factor_out(right)
        node = self.add(ops.SQUARE, (a,)) if a == b else self.add(ops.MUL, (min(a, b), max(a, b)))
        return Affine(0.0, {node: left_factor * right_factor})

    def divide(self, top: Value, bottom: Value) -> Value:
        if isinstance(bottom, Affine):
            return self.apply(ops.DIV, top, bottom)
        return self.multiply(1 / bottom if bottom else np.nan, top)

    def power(self, base: Value, exponent: Value) -> Value:
        if isinstance(exponent, Affine):
            return self.apply(ops.POW, base, exponent)
        if exponent == 1:
            return base
        if exponent == 2:
            return self.apply(ops.SQUARE, base)
        return self.apply(ops.SQRT, base) if exponent == 0.5 else self.apply(ops.POWER, base, constant=exponent)

    def fold(self, op: int, values: Sequence[Value]) -> Value:
        """In a balanced tree. In a chain, each link would carry the gradient of all before it."""
        while len(values) > 1:
            pairs = [self.apply(op, *pair) for pair in zip(values[::2], values[1::2], strict=False)]
            values = [*pairs, *values[2 * len(pairs) :]]
        return values[0]

    def lookup(self, entries: Sequence[float], position: int) -> Affine:
        return value_of(self.add(ops.TABLE, (position,) * len(entries), tuple(entries)))

    def arrays(self) -> tuple[Array, Array]:
        """The nodes and their terms as flat arrays, which the caller must not change."""
        if self._arrays is None:
            self._arrays = _flatten(self.nodes, 0, 0)
        elif "nodes" in vars(self):
            self._arrays = extended(*self._arrays, self.nodes[len(self._arrays[0]) :])
        return self._arrays

    def _factor_out(self, value: Affine) -> tuple[float, int]:
        """Take the factor out of a single term, so that 2xy and 3xy share their product."""
        if value.constant == 0 and len(value.terms) == 1:
            ((node, coefficient),) = value.terms.items()
            return coefficient, node
        return 1.0, self.node(value)


def _add(a: float, b: float) -> float:
    """0.1 + 0.2 - 0.3 is zero. Left at 6e-17, it would pass for a small number in a small unit."""
    return 0.0 if abs(a + b) < _CANCELLED * abs(a) and a % 1 else a + b


def join(first: Array, second: Array) -> Array:
    """Concatenate structured arrays, keeping their type as it is: kernels are compiled for it."""
    assert first.dtype == second.dtype
    joined = bytearray().join((first.tobytes(), second.tobytes()))  # NumPy would go field by field
    return np.frombuffer(joined, first.dtype)


def extended(nodes: Array, terms: Array, more: list[Node]) -> tuple[Array, Array]:
    if not more:
        return nodes, terms
    more_nodes, more_terms = _flatten(more, len(nodes), len(terms))
    return join(nodes, more_nodes), join(terms, more_terms)


def _unflatten(nodes: Array, terms: Array) -> list[Node]:
    arguments = tuple(terms["node"].tolist())
    coefficients = tuple(terms["coefficient"].tolist())
    fields = (nodes[name].tolist() for name in ("op", "first", "last", "constant"))
    return [
        Node(op, arguments[first:last], coefficients[first:last] if op in _WEIGHTED else (), constant)
        for op, first, last, constant in zip(*fields, strict=True)
    ]


def _flatten(source: list[Node], first_node: int, first_term: int) -> tuple[Array, Array]:
    codes, arguments, coefficients, constants = zip(*source, strict=True)
    places = list(itertools.accumulate(map(len, arguments), initial=first_term))
    nodes = np.zeros(len(source), ops.NODE)
    terms = np.zeros(places[-1] - first_term, ops.TERM)
    nodes["op"] = codes
    nodes["constant"] = constants
    nodes["out"] = np.arange(first_node, first_node + len(source))
    nodes["first"], nodes["last"] = places[:-1], places[1:]
    nodes["a"] = [own[0] if own else 0 for own in arguments]
    nodes["b"] = [own[len(own) > 1] if own else 0 for own in arguments]
    terms["node"] = list(itertools.chain.from_iterable(arguments))
    weights = (own or (0.0,) * len(others) for own, others in zip(coefficients, arguments, strict=True))
    terms["coefficient"] = list(itertools.chain.from_iterable(weights))
    return nodes, terms
