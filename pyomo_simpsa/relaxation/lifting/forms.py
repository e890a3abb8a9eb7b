"""A problem's rows as sums of terms, in which the liftings look for their structure."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.relaxation.convexity import stripped
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine, Value
from pyomo_simpsa.tape.schedule import depends_on, nodes_with

INF = math.inf
OBJECTIVE = -1  # in place of a row's number
_DEEPEST = 3  # of the sums within a sum that are written out


class FormRow(NamedTuple):
    lower: float
    body: Affine
    upper: float
    guard: int = -1


class Side(NamedTuple):
    """body <= 0, from one limit of a row; or the objective, which is to be small as well."""

    row: int
    body: Affine
    guard: int
    is_whole: bool  # whether the row has no other limit


class Lift(NamedTuple):
    rows: list[FormRow]  # they hold at every feasible point
    replaced: frozenset[int] = frozenset()  # the rows that these make needless
    objective: Value | None = None  # with the same value at every point


class Forms:
    """New nodes go into `graph`, which is a copy of the problem's."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        problem = structure.problem
        presolved = structure.presolved
        self.graph = problem.graph.copy()
        tape = problem.tape
        self.low: list[float] = presolved.ranges.low.tolist()
        self.high: list[float] = presolved.ranges.high.tolist()
        self.is_affine: list[bool] = (~depends_on(tape, nodes_with(tape, *range(ops.LINEAR + 1, ops.COUNT)))).tolist()
        self.is_loose: list[bool] = depends_on(tape, np.isin(np.arange(len(self.low)), structure.nonconvex)).tolist()
        limits = presolved.rows[:-1].tolist()
        self.rows = [FormRow(lower, self.expanded(node), upper, guard) for node, guard, lower, upper in limits]

    def sides(self) -> Iterator[Side]:
        for r, (lower, body, upper, guard) in enumerate(self.rows):
            for sign, limit, other in ((1.0, upper, lower), (-1.0, lower, upper)):
                if abs(limit) < INF:
                    terms = {node: sign * weight for node, weight in body.terms.items()}
                    yield Side(r, Affine(sign * (body.constant - limit), terms), guard, abs(other) == INF)

    def stripped(self, node: int) -> tuple[float, int]:
        return stripped(self.graph.nodes, node)

    def expanded(self, node: int) -> Affine:
        terms: dict[int, float] = defaultdict(float)
        constant = 0.0
        pending = [(node, 1.0, 0)]
        while pending:
            node, weight, depth = pending.pop()
            factor, node = self.stripped(node)
            entry = self.graph.nodes[node]
            weight = weight * factor
            if entry.op != ops.LINEAR or depth == _DEEPEST:
                terms[node] += weight
                continue
            constant += weight * entry.constant
            pending += [(a, weight * c, depth + 1) for a, c in zip(entry.arguments, entry.coefficients, strict=True)]
        return Affine(constant, {node: weight for node, weight in terms.items() if weight})

    def factors(self, node: int) -> tuple[float, int, int] | None:
        """The node as a number times two affine nodes, if it is such a product or square."""
        op, arguments, _, _ = self.graph.nodes[node]
        if op not in (ops.MUL, ops.SQUARE) or not all(self.is_affine[argument] for argument in arguments):
            return None
        p, a = self.stripped(arguments[0])
        q, b = self.stripped(arguments[-1])
        return (p * q, min(a, b), max(a, b)) if p * q else None

    def least(self, sum_: Affine) -> float:
        ends = (weight * (self.low if weight > 0 else self.high)[node] for node, weight in sum_.terms.items() if weight)
        return sum_.constant + sum(ends)
