"""Which continuous variables the annealer computes instead of searching them.

An equality gives a formula for one of its variables. So do the inequalities that hold a variable back, where the
objective and everything else push it one way: it takes the value at which the tightest of them is met.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.isolate import Isolator
from pyomo_simpsa.presolve.matching import Definition, match
from pyomo_simpsa.presolve.reduction import Presolved, substitute
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.graph import Graph, Node, Value, value_of
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.schedule import Tape, schedule

_DOWN, _UP, _BOTH = 1, 2, 3  # the ways in which something wants a node to move
_REVERSED = 0, _UP, _DOWN, _BOTH
_VISITS_PER_NODE = 20  # in all, to rule out circular definitions. Past that, variables are left to be searched


class Reduced(NamedTuple):
    """The problem in its movable variables."""

    tape: Tape  # running it completes a point
    rows: Array  # those that the formulas do not meet by themselves, and the bounds on the formulas
    row_sizes: Array
    movable: Array


def reduce_to_decisions(presolved: Presolved) -> Reduced:
    problem = presolved.problem
    graph = presolved.problem.graph.copy()
    definitions = _by_equalities(presolved, graph)
    is_kept = np.ones(len(problem.rows), bool)
    is_kept[[definition.row for definition in definitions]] = False
    epigraphs = _Epigraphs(presolved, graph, definitions, is_kept)
    definitions = definitions + epigraphs.find()
    is_kept[epigraphs.met_rows] = False

    computed = np.array([definition.variable for definition in definitions], np.int64)
    bounds = np.zeros(len(computed), ops.ROW)
    bounds["node"] = [definition.node for definition in definitions]
    bounds["guard"] = -1
    bounds["lower"], bounds["upper"] = problem.variables["lower"][computed], problem.variables["upper"][computed]
    for k, definition in enumerate(definitions):
        if definition.row < 0:  # its formula meets the bound that it is pushed toward
            is_low = epigraphs.pressure[int(problem.variable_nodes[definition.variable])] & _DOWN
            bounds["lower" if is_low else "upper"][k] = -math.inf if is_low else math.inf
    is_bounded = np.isfinite(bounds["lower"]) | np.isfinite(bounds["upper"])
    rows = np.concatenate([problem.rows[is_kept], bounds[is_bounded]])
    roots = np.concatenate([problem.variable_nodes, rows["node"], [problem.objective]])
    return Reduced(
        schedule(*substitute(graph, problem.variable_nodes, definitions), roots)[0],
        rows,
        np.append(problem.sizes.rows[is_kept], problem.variable_sizes[computed[is_bounded]]),
        np.setdiff1d(np.append(presolved.discrete, presolved.continuous), computed),
    )


def _by_equalities(presolved: Presolved, graph: Graph) -> list[Definition]:
    """Equalities among integers are left to the moves, which keep them."""
    problem = presolved.problem
    rows = presolved.problem.rows
    if not (len(presolved.continuous) and (rows["lower"] == rows["upper"]).any()) or presolved.gradients.is_swept.any():
        return []
    column_of = np.full(len(problem.variables), -1)
    column_of[presolved.continuous] = presolved.continuous
    isolator = Isolator(graph, find_gradients(problem.tape, column_of, problem.results), presolved.ranges)
    return match(problem, presolved.variables, graph, isolator)[0]


class _Epigraphs:
    def __init__(self, presolved: Presolved, graph: Graph, definitions: list[Definition], is_kept: Array) -> None:
        problem = presolved.problem
        self._presolved = presolved
        self._graph = graph
        self._rows = problem.rows.tolist()
        self._formulas = {int(problem.variable_nodes[d.variable]): d.node for d in definitions}
        self._candidates = {int(problem.variable_nodes[j]): j for j in presolved.continuous.tolist()}
        self._candidates = {node: j for node, j in self._candidates.items() if node not in self._formulas}
        self._held_by: dict[int, list[tuple[int, float]]] = defaultdict(list)  # rows, and the coefficient in each
        self._users: dict[int, list[int]] = defaultdict(list)
        self._visits_left = _VISITS_PER_NODE * len(graph.nodes)
        self.pressure: dict[int, int] = defaultdict(int)
        self.met_rows: list[int] = []
        if self._candidates:
            self._survey(np.flatnonzero(is_kept).tolist())

    def find(self) -> list[Definition]:
        found: list[Definition] = []
        queue = self._push(self._presolved.problem.objective, _DOWN, set()) if self._candidates else []
        for node in queue:  # which grows
            way = self.pressure[node]
            rows = [(r, slope) for r, slope in self._held_by[node] if self._holds_back(r, slope, way)]
            if way == _BOTH or node in self._formulas or not rows or not self._can_define(node, rows):
                continue
            first_new = len(self._graph.nodes)
            formula = self._formulas[node] = self._graph.node(self._formula(node, rows, way))
            self._note_users(first_new)
            self._users[formula].append(node)
            self.met_rows += [r for r, _ in rows if math.isinf(self._rows[r][2]) or math.isinf(self._rows[r][3])]
            found.append(Definition(self._candidates[node], -1, formula))
            for r, slope in rows:
                for term, coefficient in self._terms(r):
                    if term != node:
                        queue += self._push(term, way if coefficient * slope < 0 else _REVERSED[way], set())
        return found

    def _survey(self, rows: list[int]) -> None:
        """A row pushes on all of its terms but the candidates, which it can hold back."""
        self._note_users(0)
        for node, formula in self._formulas.items():
            self._users[formula].append(node)
        for r in rows:
            _, _, lower, upper = self._rows[r]
            way = _DOWN * (upper < math.inf) | _UP * (lower > -math.inf)
            for term, coefficient in self._terms(r):
                if term in self._candidates:
                    self._held_by[term].append((r, coefficient))
                else:
                    self._push(term, way if coefficient > 0 else _REVERSED[way], None)

    def _note_users(self, first: int) -> None:
        for number, node in enumerate(self._graph.nodes[first:], first):
            for argument in node.arguments:
                self._users[argument].append(number)

    def _terms(self, row: int) -> list[tuple[int, float]]:
        body = self._rows[row][0]
        node = self._graph.nodes[body]
        pairs = zip(node.arguments, node.coefficients, strict=True) if node.op == ops.LINEAR else [(body, 1.0)]
        return [pair for pair in pairs if pair[1]]

    def _push(self, root: int, way: int, seen: set[int] | None) -> list[int]:
        """Pass a pressure down the graph. With `seen`, go through every node, and return the candidates reached."""
        stack = [(root, way)]
        reached = []
        while stack and self._visits_left > 0:
            number, way = stack.pop()
            if not way & ~self.pressure[number] and (seen is None or number in seen):
                continue
            self.pressure[number] |= way
            self._visits_left -= 1
            if seen is not None:
                seen.add(number)
            if number in self._formulas:
                stack.append((self._formulas[number], way))
            elif number in self._candidates:
                reached.append(number)
            else:
                node = self._graph.nodes[number]
                signs = node.coefficients if node.op == ops.LINEAR else _slope_signs(node, self._presolved.ranges)
                ways = (way if sign > 0 else _REVERSED[way] if sign < 0 else _BOTH for sign in signs)
                stack += zip(node.arguments, ways, strict=False)
        return reached

    def _holds_back(self, row: int, slope: float, way: int) -> bool:
        return math.isfinite(self._rows[row][2 if (slope > 0) == (way == _DOWN) else 3])

    def _can_define(self, node: int, rows: list[tuple[int, float]]) -> bool:
        """Not from an equality that always holds, nor from terms that are computed from the variable itself."""
        if any(self._rows[r][1] < 0 and self._rows[r][2] == self._rows[r][3] for r, _ in rows):
            return False
        others = {term for r, _ in rows for term, _ in self._terms(r)} - {node}
        stack = [node]
        seen = {node}
        while stack and self._visits_left > 0:
            users = [user for user in self._users[stack.pop()] if user not in seen]
            self._visits_left -= len(users)
            seen.update(users)
            stack += users
        return not stack and seen.isdisjoint(others)

    def _formula(self, node: int, rows: list[tuple[int, float]], way: int) -> Value:
        graph = self._graph
        problem = self._presolved.problem
        j = self._candidates[node]
        bound = float(problem.variables["lower" if way == _DOWN else "upper"][j])
        idle = bound if math.isfinite(bound) else float(self._presolved.variables["low" if way == _DOWN else "high"][j])
        limits: list[Value] = [bound] if math.isfinite(bound) else []
        for r, slope in rows:
            body, guard, lower, upper = self._rows[r]
            constant = graph.nodes[body].constant if graph.nodes[body].op == ops.LINEAR else 0.0
            others = [(-factor / slope, value_of(term)) for term, factor in self._terms(r) if term != node]
            limit = graph.combine(others, ((lower if (slope > 0) == (way == _DOWN) else upper) - constant) / slope)
            if guard >= 0:
                limit = graph.apply(ops.IF, value_of(int(problem.variable_nodes[guard])), limit, idle)
            limits.append(limit)
        return graph.fold(ops.MAX if way == _DOWN else ops.MIN, limits)


def _slope_signs(node: Node, ranges: Ranges) -> list[int]:
    """By argument: 1 where the node rises with it, -1 where it falls, and 0 where it may do either."""

    def sign(argument: int) -> int:
        is_known = argument < len(ranges.low)
        return int(ranges.low[argument] >= 0) or -int(ranges.high[argument] <= 0) if is_known else 0

    trend = elementary.TABLE[node.op].trend if node.op in elementary.TABLE else None
    if node.op in (ops.MIN, ops.MAX) or trend == elementary.RISES:
        return [1] * len(node.arguments)
    if node.op in (ops.MUL, ops.DIV):
        return [sign(node.arguments[1]), sign(node.arguments[0]) * (1 if node.op == ops.MUL else -1)]
    if node.op == ops.SQUARE or trend == elementary.VALLEY:
        return [sign(node.arguments[0])]
    if node.op == ops.POWER and sign(node.arguments[0]) > 0:
        return [1 if node.constant > 0 else -1]
    return [0] * len(node.arguments)
