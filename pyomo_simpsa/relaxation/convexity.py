"""Prove nodes convex or concave over the variables' bounds, by rules alone.

The rules are those of Boyd and Vandenberghe, Convex Optimization, section 3.2. Most of them the relaxation gets for
free, by bounding each node in terms of its arguments. An *atom* is a node that is convex only as a whole: a quadratic
form, a monomial, an entropy, a norm, a log-sum-exp or a perspective.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.linalg.factorisation import dense
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Node
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.problem import Problem

CONVEX, CONCAVE, AFFINE = 1, 2, 3  # as bits: tangents lie below the node, or above it
_DEEPEST = 12
_LARGEST_FORM = 400
_ROUNDING = 1e-13


def mirrored(sides: int) -> int:
    return (sides >> 1) | ((sides & 1) << 1)


def stripped(nodes: list[Node], node: int) -> tuple[float, int]:
    """The node as a multiple of another."""
    factor = 1.0
    entry = nodes[node]
    while entry.op == ops.LINEAR and len(entry.arguments) == 1 and entry.constant == 0:
        factor = factor * entry.coefficients[0]
        node = entry.arguments[0]
        entry = nodes[node]
    return factor, node


def find_atoms(problem: Problem, ranges: Ranges) -> dict[int, int]:
    """Each atom's curvature."""
    prover = _Prover(problem.graph.nodes, ranges)
    for node in problem.tape.code["out"].tolist():
        prover.visit(node)
    return prover.atoms


class _Prover:
    def __init__(self, nodes: list[Node], ranges: Ranges) -> None:
        self._nodes = nodes
        self._low = ranges.low.tolist()
        self._high = ranges.high.tolist()
        self._sides = [0] * len(nodes)
        self.atoms: dict[int, int] = {}

    def visit(self, node: int) -> None:
        entry = self._nodes[node]
        if entry.op == ops.VAR:
            self._sides[node] = AFFINE
            return
        sides = self._composed(entry, [self._sides[argument] for argument in entry.arguments])
        if not sides and (sides := self._as_a_whole(node, entry)):
            self.atoms[node] = sides
        self._sides[node] = sides

    def _composed(self, entry: Node, sides: list[int]) -> int:
        op = entry.op
        result = AFFINE
        if op == ops.LINEAR:
            for factor, side in zip(entry.coefficients, sides, strict=True):
                result &= side if factor > 0 else mirrored(side) if factor else AFFINE
            return result
        if op in (ops.MAX, ops.MIN):
            return sides[0] & sides[1] & (CONVEX if op == ops.MAX else CONCAVE)
        if op == ops.DIV and not self._nodes[entry.arguments[0]].arguments and self._nodes[entry.arguments[0]].op:
            inverse = self._of_power(-1.0, entry.arguments[1], sides[1])
            return inverse if self._nodes[entry.arguments[0]].constant > 0 else mirrored(inverse)
        if op in (ops.SQUARE, ops.POWER, ops.SQRT, ops.ABS):
            exponent = {ops.SQUARE: 2.0, ops.SQRT: 0.5, ops.ABS: 2.0}.get(op, entry.constant)
            return self._of_power(exponent, entry.arguments[0], sides[0])
        return sides[0] & (CONVEX if op == ops.EXP else CONCAVE if op in (ops.LOG, ops.LOG10) else 0)

    def _of_power(self, exponent: float, base: int, sides: int) -> int:
        if self._low[base] >= 0:
            return sides & CONVEX if exponent >= 1 else sides & CONCAVE if exponent > 0 else mirrored(sides) & CONVEX
        return CONVEX if sides == AFFINE and exponent > 0 and exponent % 2 == 0 else 0

    def _as_a_whole(self, node: int, entry: Node) -> int:
        if entry.op == ops.LINEAR:
            return self._quadratic(entry)
        if entry.op in (ops.SQRT, ops.LOG) and self._is_sum_of(
            entry.arguments[0], ops.SQUARE if entry.op == ops.SQRT else ops.EXP
        ):
            return CONVEX
        sides = self._monomial(node) if entry.op in (ops.MUL, ops.DIV, ops.POWER, ops.SQRT) else 0
        if entry.op == ops.MUL:
            for t, inner in (entry.arguments, entry.arguments[::-1]):
                sides = sides or self._perspective(t, inner)
        return sides

    def _stripped(self, node: int) -> tuple[float, int]:
        return stripped(self._nodes, node)

    def _is_sum_of(self, node: int, op: int) -> bool:
        """Whether it adds up positive multiples of this function of affine arguments, and a constant of at least 0."""
        entry = self._nodes[node]
        if entry.op != ops.LINEAR:
            return entry.op == op and self._sides[entry.arguments[0]] == AFFINE
        return (
            entry.constant >= 0
            and min(entry.coefficients, default=1) > 0
            and all(self._is_sum_of(a, op) for a in entry.arguments)
        )

    def _monomial(self, node: int) -> int:
        """A product of powers of positive affine factors (Maranas and Floudas, 1995)."""
        exponents: dict[int, float] = defaultdict(float)
        pending = [(node, 1.0, 0)]
        while pending:
            node, exponent, depth = pending.pop()
            factor, node = self._stripped(node)
            op, arguments, _, constant = self._nodes[node]
            if factor <= 0 or self._low[node] < 0 or depth > _DEEPEST:
                return 0
            if self._sides[node] == AFFINE:
                exponents[node] += exponent * (self._low[node] < self._high[node])
            elif op in (ops.MUL, ops.DIV):
                pending += [
                    (arguments[0], exponent, depth + 1),
                    (arguments[1], exponent * (1 if op == ops.MUL else -1), depth + 1),
                ]
            elif op in (ops.SQUARE, ops.SQRT, ops.POWER):
                pending.append((arguments[0], exponent * {ops.SQUARE: 2.0, ops.SQRT: 0.5}.get(op, constant), depth + 1))
            else:
                return 0
        rising = sum(exponent > 0 for exponent in exponents.values())
        total = math.fsum(exponents.values())
        if rising == 0 or (rising == 1 and total >= 1):
            return CONVEX
        return CONCAVE if min(exponents.values()) >= 0 and total <= 1 else 0

    def _perspective(self, t: int, inner: int) -> int:
        """t g(u / t) for affine u and t > 0 has the curvature of g. And t log(t / u), with u affine or 1, is convex."""
        factor, t = self._stripped(t)
        if self._sides[t] != AFFINE or self._low[t] < 0 or factor <= 0:
            return 0
        weight, logarithm = self._stripped(inner)
        if (entry := self._nodes[logarithm]).op == ops.LINEAR and len(entry.arguments) == 1:  # plus a multiple of t
            multiple, logarithm = self._stripped(entry.arguments[0])
            weight *= entry.coefficients[0] * multiple
        if self._nodes[logarithm].op == ops.LOG:
            scale, ratio = self._stripped(self._nodes[logarithm].arguments[0])
            top, bottom = self._nodes[ratio].arguments if self._nodes[ratio].op == ops.DIV else (ratio, t)
            if scale > 0 and self._is_multiple(top, t) and self._sides[bottom] == AFFINE and self._low[bottom] >= 0:
                is_constant = self._nodes[ratio].op == ops.DIV and self._is_multiple(bottom, t)
                return 0 if is_constant else CONVEX if weight > 0 else CONCAVE
        sides = self._in_ratios(inner, t, 0)
        return sides if sides != AFFINE else 0

    def _is_multiple(self, node: int, t: int) -> bool:
        factor, node = self._stripped(node)
        return factor > 0 and node == t

    def _in_ratios(self, node: int, t: int, depth: int) -> int:
        """The node's curvature as a function of the ratios u / t, or 0 if it depends on anything else."""
        entry = self._nodes[node]
        if (
            entry.op == ops.DIV
            and self._is_multiple(entry.arguments[1], t)
            and self._sides[entry.arguments[0]] == AFFINE
        ):
            return AFFINE
        if entry.op == ops.VAR or depth > _DEEPEST // 2 or len(entry.arguments) > _DEEPEST:
            return 0
        return self._composed(entry, [self._in_ratios(argument, t, depth + 1) for argument in entry.arguments])

    def _quadratic(self, entry: Node) -> int:
        """A sum whose products and squares of affine nodes make a semidefinite form, and whose other terms agree."""
        form = []
        result = AFFINE
        for argument, weight in zip(entry.arguments, entry.coefficients, strict=True):
            op, factors, _, _ = self._nodes[argument]
            if op in (ops.MUL, ops.SQUARE) and self._sides[factors[0]] == self._sides[factors[-1]] == AFFINE:
                p, a = self._stripped(factors[0])
                q, b = self._stripped(factors[-1])
                form.append((a, b, weight * p * q))
            elif not (result := result & (self._sides[argument] if weight > 0 else mirrored(self._sides[argument]))):
                return 0
        squared = {a for a, b, _ in form if a == b}
        if not form or not all(a in squared and b in squared for a, b, _ in form):
            return 0
        return result & _definiteness(form)


def _definiteness(form: list[tuple[int, int, float]]) -> int:
    squares = as_squares(form)
    if squares is None:
        return 0
    return CONVEX * all(weight > 0 for weight, *_ in squares) + CONCAVE * all(weight < 0 for weight, *_ in squares)


def as_squares(form: list[tuple[int, int, float]]) -> list[tuple[float, Array, Array]] | None:
    """A sum of products, as one of weight (vector . factors)^2: each weight, factors and vector. None if too large."""
    squares = []
    for part in _independent_parts(form):
        first, second, weights = map(np.array, zip(*part, strict=True))
        names, places = np.unique(np.append(first, second), return_inverse=True)
        if len(names) > _LARGEST_FORM:
            return None
        half = dense(weights, (places[: len(part)], places[len(part) :]), len(names))
        eigenvalues, vectors = np.linalg.eigh((half + half.T) / 2)
        is_kept = np.abs(eigenvalues) > _ROUNDING * np.abs(eigenvalues).max()
        squares += [(float(eigenvalues[k]), names, vectors[:, k]) for k in np.flatnonzero(is_kept)]
    return squares


def _independent_parts(form: list[tuple[int, int, float]]) -> list[list[tuple[int, int, float]]]:
    """The terms, in groups that share no factor."""
    terms_with = defaultdict(list)
    parts = []
    for term in form:
        for factor in {term[0], term[1]}:
            terms_with[factor].append(term)
    while terms_with:
        pending = [next(iter(terms_with))]
        part = []
        for factor in pending:
            for term in terms_with.pop(factor, ()):
                pending += term[:2]
                if term[0] == factor:
                    part.append(term)
        parts.append(part)
    return parts
