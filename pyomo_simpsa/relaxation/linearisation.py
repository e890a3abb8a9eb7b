"""Linear models of the problem, with one column for each node of the graph.

A node's column is held only on the sides that some row needs. Where sampling finds the node convex on that side,
tangents hold it, and more are added at every point visited: outer approximation. Any other side is held in one of
two ways. The envelope model uses McCormick's inequalities and secants, which are loose but valid everywhere. The
local model uses the tangent at one point, which is accurate nearby, and lets it be broken at a price.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.search.context import ChainContext
from pyomo_simpsa.search.regions import random_point
from pyomo_simpsa.solvers.highs import Rows
from pyomo_simpsa.solvers.subproblem import Functions
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Node
from pyomo_simpsa.tape.jit import Array

INF = math.inf
FLOOR, CEILING, BOTH = 1, 2, 3  # what a column needs: not to fall below its node's value, or not to rise above it
LARGEST_ENTRY = 1e9
_SAMPLES = 12
_MOST_EXPANDED_RANGE = 127

Row = tuple[float, dict[int, float], float]


class Curvature:
    """For each node, the sides on which its tangents were valid at all of a set of random points."""

    def __init__(self, context: ChainContext, functions: Functions) -> None:
        gradients, size = functions.gradients, len(functions.tape.values)
        owners, places = gradients.places(np.arange(size))
        self.points = [_scattered_point(context, k) for k in range(_SAMPLES)]
        values = np.array([functions.run(x, context.variables).copy() for x in self.points])
        sides, tests = np.full(size, BOTH), np.zeros(size, np.int64)
        offsets = np.array(self.points)[:, gradients.columns[places]]
        for k, x in enumerate(self.points):
            functions.run(x, context.variables)
            slopes = functions.differentiate()[places]
            for other in ((k + 1) % _SAMPLES, (k + 3) % _SAMPLES, (k + 6) % _SAMPLES, k - 1):
                terms = slopes * (offsets[other] - offsets[k])
                gap = values[other] - values[k] - np.bincount(owners, terms, size)
                noise = 1e-9 * (np.abs(values[other]) + np.abs(values[k]) + np.bincount(owners, np.abs(terms), size))
                sides &= np.where(gap < -noise, CEILING, BOTH) & np.where(gap > noise, FLOOR, BOTH)
                tests += np.isfinite(gap)
        self.sides = np.where(tests >= 4, sides, 0).tolist()
        context.budget.spend(_SAMPLES * work.curvature_sample(functions.cost))


def _scattered_point(context: ChainContext, k: int) -> Array:
    variables, x = context.variables, random_point(context.random, context.variables)
    share = context.random.random(len(x)) ** (1 + k % 3)
    return variables["low"] + share * (variables["high"] - variables["low"])


class Linearisation:
    """The fixed rows of one linear model, and the nodes that need tangents."""

    def __init__(self, context: ChainContext, functions: Functions, curvature: Curvature, local: bool) -> None:
        problem, ranges = context.problem, context.presolved.ranges
        self._functions, self._nodes, self._sides, self._local = functions, problem.graph.nodes, curvature.sides, local
        self._variables, self._variable_nodes = context.presolved.variables, problem.variable_nodes
        self.lower, self.upper = ranges.low.tolist(), ranges.high.tolist()
        self.integer = [False] * len(self.lower)
        for node, variable in zip(problem.variable_nodes.tolist(), self._variables.tolist(), strict=True):
            self.lower[node], self.upper[node], self.integer[node] = variable[0], variable[1], variable[4]
        self._needs = [0] * len(self.lower)
        self._rows: list[Row] = []
        self._bits: dict[int, list[tuple[int, float]]] = {}
        self.outer: list[tuple[int, int]] = []  # (node, side), held by all tangents
        self.pinned: list[tuple[int, int]] = []  # (node, sides), held by the tangent at one point
        self.is_tight = True  # whether tangents alone can close the gap to the true problem

        self._needs[problem.objective] = FLOOR
        self._add_limits(problem.rows)
        for node in functions.tape.code["out"][::-1].tolist():
            if self._needs[node] and self._nodes[node].op != ops.VAR:
                self._add_node(node, self._nodes[node], self._needs[node])
        self.rows = Rows.of([row for row in self._rows if all(abs(entry) < LARGEST_ENTRY for entry in row[1].values())])

    def tangents(self, x: Array, held: list[tuple[int, int]]) -> Rows:
        """column - slopes . x is at least, at most or exactly its value at x, by side. Undefined ones are left out."""
        nodes, sides = np.array(held, np.int64).reshape(-1, 2).T
        values = self._functions.run(x, self._variables)[nodes]
        owners, places = self._functions.gradients.places(nodes)
        slopes, variables = self._functions.differentiate()[places], self._functions.gradients.columns[places]
        levels = values - np.bincount(owners, slopes * x[variables], len(nodes))
        order = np.argsort(np.append(owners, np.arange(len(nodes))), kind="stable")
        rows = Rows(
            np.bincount(owners, minlength=len(nodes)) + 1,
            np.append(self._variable_nodes[variables], nodes)[order],
            np.append(-slopes, np.ones(len(nodes)))[order],
            np.where(sides & FLOOR, levels, -INF),
            np.where(sides & CEILING, levels, INF),
        )
        return rows.select(np.abs(levels) + np.bincount(owners, np.abs(slopes), len(nodes)) < LARGEST_ENTRY)

    def _add_limits(self, rows: Array) -> None:
        reach = list(zip(self.lower, self.upper, strict=True))
        for node, guard, lower, upper in rows.tolist():
            self._needs[node] |= FLOOR * (upper < INF) + CEILING * (lower > -INF)
            if guard < 0:
                self.lower[node], self.upper[node] = max(self.lower[node], lower), min(self.upper[node], upper)
                continue
            switch, (low, high) = int(self._variable_nodes[guard]), reach[node]
            self.is_tight &= (upper == INF or high < LARGEST_ENTRY) and (lower == -INF or low > -LARGEST_ENTRY)
            if upper < high < INF and node != switch:
                self._rows.append((-INF, {node: 1.0, switch: high - upper}, high))
            if -INF < low < lower and node != switch:
                self._rows.append((low, {node: 1.0, switch: low - lower}, INF))

    def _add_node(self, node: int, entry: Node, needs: int) -> None:
        if entry.op == ops.LINEAR:
            self._add_sum(node, entry, needs)
            return
        if entry.op == ops.MUL and self._add_exact_product(node, *entry.arguments):
            return
        curved = self._sides[node]
        if self._local and needs & ~curved:
            self.pinned.append((node, needs))
            return
        self.outer += [(node, side) for side in (FLOOR, CEILING) if needs & curved & side]
        if needs & ~curved:
            self.is_tight = False
            self._add_envelope(node, entry, needs & ~curved)

    def _add_sum(self, node: int, entry: Node, needs: int) -> None:
        terms = dict(zip(entry.arguments, entry.coefficients, strict=True))
        passed = {a: needs if c > 0 or needs == BOTH else BOTH - needs for a, c in terms.items()}
        if not needs & ~self._sides[node] and any(side & ~self._sides[a] for a, side in passed.items()):
            self.outer += [(node, side) for side in (FLOOR, CEILING) if needs & side]  # convex only as a whole
            return
        self._rows.append((-entry.constant, terms | {node: -1.0}, -entry.constant))
        for argument, side in passed.items():
            self._needs[argument] |= side

    def _add_exact_product(self, node: int, a: int, b: int) -> bool:
        """A product with a small integer is exact when the integer is written in bits."""
        for count, other in sorted(((a, b), (b, a)), key=lambda pair: self.upper[pair[0]] - self.lower[pair[0]]):
            span = self.upper[count] - self.lower[count]
            bounded = self.upper[other] - self.lower[other] < LARGEST_ENTRY
            if self.integer[count] and span <= _MOST_EXPANDED_RANGE and bounded:
                self._needs[other] = BOTH
                if span <= 1:
                    self._add_mccormick(node, count, other)
                    return True
                terms = {node: -1.0, other: self.lower[count]}
                for bit, weight in self._bits_of(count):
                    part = self._add_column(min(self.lower[other], 0.0), max(self.upper[other], 0.0), False)
                    self._add_mccormick(part, bit, other)
                    terms[part] = weight
                self._rows.append((0.0, terms, 0.0))
                return True
        return False

    def _bits_of(self, count: int) -> list[tuple[int, float]]:
        if count not in self._bits:
            length = int(self.upper[count] - self.lower[count]).bit_length()
            self._bits[count] = [(self._add_column(0.0, 1.0, True), 2.0**k) for k in range(length)]
            self._rows.append((-self.lower[count], {count: -1.0, **dict(self._bits[count])}, -self.lower[count]))
        return self._bits[count]

    def _add_column(self, lower: float, upper: float, integer: bool) -> int:
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.lower) - 1

    def _add_mccormick(self, product: int, a: int, b: int) -> None:
        """(a - its bound) (b - its bound) has a known sign, for each pair of finite bounds."""
        for sign_a, p in ((1, self.lower[a]), (-1, self.upper[a])):
            for sign_b, q in ((1, self.lower[b]), (-1, self.upper[b])):
                if abs(p * q) < INF and len({product, a, b}) == 3:
                    terms = {product: 1.0, a: -q, b: -p}
                    self._rows.append((-p * q, terms, INF) if sign_a == sign_b else (-INF, terms, -p * q))

    def _add_envelope(self, node: int, entry: Node, needs: int) -> None:
        a = entry.arguments[0]
        if entry.op == ops.MUL:
            self._add_mccormick(node, *entry.arguments)
        elif entry.op == ops.DIV:
            self._add_mccormick(a, node, entry.arguments[1])
        elif len(entry.arguments) == 1 and 0 < self.upper[a] - self.lower[a] < LARGEST_ENTRY:
            self._add_chords(node, entry, a)
        else:
            return
        for argument in entry.arguments:
            self._needs[argument] = BOTH

    def _add_chords(self, node: int, entry: Node, a: int) -> None:
        """Bound a function of one argument by lines with the slopes of its chords, pushed out to clear a fine grid."""
        grid = np.linspace(self.lower[a], self.upper[a], 33)
        if entry.op in (ops.SQUARE, ops.POWER, ops.SQRT):
            values = grid ** (2.0 if entry.op == ops.SQUARE else 0.5 if entry.op == ops.SQRT else entry.constant)
        elif entry.op in (ops.EXP, ops.LOG):
            values = np.exp(grid) if entry.op == ops.EXP else np.log(grid)
        else:
            return
        if np.isfinite(values).all():
            for first, last in ((0, 32), (0, 4), (28, 32)):
                slope = (values[last] - values[first]) / (grid[last] - grid[first])
                heights = values - slope * grid
                self._rows.append((heights.min(), {node: 1.0, a: -slope}, heights.max()))
