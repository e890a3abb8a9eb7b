"""Which continuous variables the annealer computes instead of searching them.

An equality gives a formula for one of its variables. So do the inequalities that hold a variable back, where the
objective and everything else push it one way: it takes the value at which the tightest of them is met.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.isolate import Isolator, NoClosedForm
from pyomo_simpsa.presolve.matching import Definition, match
from pyomo_simpsa.presolve.reduction import Presolved, substitute
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.graph import Graph, Value, value_of
from pyomo_simpsa.tape.intervals import Ranges, propagate
from pyomo_simpsa.tape.pressures import BOTH, DOWN, UP, slope_signs, turned
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import Tape, depends_on, schedule

_VISITS_PER_NODE = 20  # in all, to rule out circular definitions. Past that, variables are left to be searched

_Limit = tuple[int, tuple[int, int, float, float]]  # a variable, and a row that bounds a formula for it


class Reduced(NamedTuple):
    """The problem in its movable variables."""

    tape: Tape  # running it completes a point
    rows: Array  # those that the formulas do not meet by themselves, and the bounds on the formulas
    row_sizes: Array
    movable: Array
    variables: Array  # a computed one has the bounds that the rows keep it in


class Given(NamedTuple):
    """What the caller has settled already."""

    graph: Graph  # a copy of the problem's
    definitions: Sequence[Definition] = ()
    searched: Sequence[int] = ()  # variables that are to get no formula
    met_rows: Sequence[int] = ()


def reduce_to_decisions(presolved: Presolved, given: Given | None = None) -> Reduced:
    problem = presolved.problem
    graph, known, searched, met_rows = given or Given(problem.graph.copy())
    candidates = np.setdiff1d(presolved.continuous, searched)
    column_of = np.full(len(problem.variables), -1)
    column_of[candidates] = candidates
    isolator = None
    if len(candidates) and not presolved.gradients.is_swept.any():
        isolator = Isolator(graph, find_gradients(problem.tape, column_of, problem.results), presolved.ranges)
    is_kept = np.ones(len(problem.rows), bool)
    is_kept[list(met_rows)] = False

    # Equalities among integers are left to the moves, which keep them.
    equalities = (
        match(problem.without_rows(list(met_rows)), presolved.variables, graph, isolator)[0] if isolator else []
    )
    is_kept[[definition.row for definition in equalities]] = False
    pressed = _Pressed(presolved, graph, isolator, equalities, candidates, np.flatnonzero(is_kept).tolist())
    definitions = [*known, *equalities, *pressed.find()]
    is_kept[pressed.met_rows] = False

    limits = [*(_bounds_on(problem, j, node, -1) for j, _, node in equalities), *pressed.limits]
    limits = [(j, row) for j, row in limits if _can_fail(graph, row)]
    rows = np.concatenate([problem.rows[is_kept], np.array([row for _, row in limits], ops.ROW)])
    roots = np.concatenate([problem.variable_nodes, rows["node"], [problem.objective]])
    computed = [definition.variable for definition in definitions]
    variables = presolved.variables.copy()
    for side in ("lower", "upper"):
        variables[side][computed] = problem.variables[side][computed]
    return Reduced(
        schedule(*substitute(graph, problem.variable_nodes, definitions), roots)[0],
        rows,
        np.append(problem.sizes.rows[is_kept], problem.variable_sizes[[j for j, _ in limits]]),
        np.setdiff1d(np.append(presolved.discrete, presolved.continuous), computed),
        variables,
    )


def _bounds_on(problem: Problem, j: int, node: int, guard: int, way: int = 0) -> _Limit:
    """A row that keeps a formula within its variable's bounds, but for the one that it is pressed toward."""
    lower = -math.inf if way == DOWN else problem.variables["lower"].item(j)
    upper = math.inf if way == UP else problem.variables["upper"].item(j)
    return j, (node, guard, lower, upper)


def _can_fail(graph: Graph, row: tuple[int, int, float, float]) -> bool:
    """A formula without bounds may still be undefined, and the tape would then give its variable some value."""
    node, _, lower, upper = row
    return lower > -math.inf or upper < math.inf or graph.nodes[node].op > ops.LINEAR


class _Pressed:
    """Follows the objective's pressure down the graph, and through the rows that hold a variable back."""

    def __init__(
        self,
        presolved: Presolved,
        graph: Graph,
        isolator: Isolator | None,
        definitions: list[Definition],
        candidates: Array,
        rows: list[int],
    ) -> None:
        nodes = presolved.problem.variable_nodes.tolist()
        self._presolved = presolved
        self._graph = graph
        self._isolator = isolator
        self._rows = presolved.problem.rows.tolist()
        self._formulas = {nodes[definition.variable]: definition.node for definition in definitions}
        self._candidates = {nodes[j]: j for j in candidates.tolist() if nodes[j] not in self._formulas}
        self._rows_with: dict[int, list[tuple[int, int]]] = defaultdict(list)  # and the sign of each row's slope
        self._leaves: dict[int, dict[int, int]] = {}  # by row: its candidates and computed variables, with those signs
        self._users: dict[int, list[int]] = defaultdict(list)
        self._pressure: dict[int, int] = defaultdict(int)
        self._used_rows: set[int] = set()
        self._visits_left = _VISITS_PER_NODE * len(graph.nodes)
        self.met_rows: list[int] = []
        self.limits: list[_Limit] = []
        if self._candidates:
            self._survey(rows)

    def find(self) -> list[Definition]:
        found: list[Definition] = []
        queue = self._push(self._presolved.problem.objective, DOWN, set()) if self._candidates else []
        for node in queue:  # which grows
            way = self._pressure[node]
            if way == BOTH or node in self._formulas:
                continue
            slopes = [(r, sign or self._likely_sign(node, r, way)) for r, sign in self._rows_with[node]]
            rows = [(r, sign) for r, sign in slopes if self._holds_back(r, sign, way)]
            if not rows or not self._can_define(node, rows):
                continue
            first_new = len(self._graph.nodes)
            try:
                formula = self._formulas[node] = self._formula(node, rows, way)
            except NoClosedForm:
                continue
            self._note_users(first_new)
            self._users[formula].append(node)
            self._used_rows.update(r for r, _ in rows)
            self.met_rows += [r for r, _ in rows if self._is_one_sided(r) and self._leaves[r][node]]
            found.append(Definition(self._candidates[node], -1, formula))
            for r, own_sign in rows:
                for leaf, sign in self._leaves[r].items():
                    if leaf != node:
                        queue += self._push(leaf, turned(way, -sign * own_sign), set())
        return found

    def _survey(self, rows: list[int]) -> None:
        """A row pushes on its computed variables. The candidates it can hold back."""
        self._note_users(0)
        self._note_slopes()
        for node, formula in self._formulas.items():
            self._users[formula].append(node)
        is_leaf = np.zeros(len(self._presolved.problem.tape.values), bool)
        is_leaf[[*self._candidates, *self._formulas]] = True
        has_leaves = depends_on(self._presolved.problem.tape, is_leaf).tolist()
        for r in rows:
            body, guard, lower, upper = self._rows[r]
            way = DOWN * (upper < math.inf) | UP * (lower > -math.inf)
            self._leaves[r] = self._signs_of_leaves(body, has_leaves)
            for leaf, sign in self._leaves[r].items():
                if leaf in self._candidates:
                    self._rows_with[leaf].append((r, sign))
                elif guard < 0 or way != BOTH:  # an equality in a disjunct most likely defines a candidate
                    self._push(leaf, turned(way, sign), None)

    def _signs_of_leaves(self, body: int, has_leaves: list[bool]) -> dict[int, int]:
        leaves: dict[int, int] = {}
        stack = [(body, 1)] if has_leaves[body] else []
        seen = set(stack)
        while stack and self._visits_left > 0:
            number, sign = stack.pop()
            self._visits_left -= 1
            node = self._graph.nodes[number]
            if node.op == ops.VAR:
                leaves[number] = sign if leaves.get(number, sign) == sign else 0
                continue
            for argument, slope in zip(node.arguments, self._slopes(number), strict=True):
                if has_leaves[argument] and (argument, sign * slope) not in seen:
                    seen.add((argument, sign * slope))
                    stack.append((argument, sign * slope))
        return leaves

    def _note_slopes(self) -> None:
        nodes, terms = self._graph.arrays()
        tape = schedule(nodes, terms, np.arange(len(nodes)))[0]
        ranges = Ranges.allocate(len(nodes))
        propagate(tape, np.zeros(0, ops.ROW), self._presolved.variables, ranges, 0, 0.0)
        self._signs = slope_signs(tape, ranges).tolist()
        self._first_terms = nodes["first"].tolist()

    def _slopes(self, number: int) -> list[int]:
        """Their signs, by argument."""
        first = self._first_terms[number]
        return self._signs[first : first + len(self._graph.nodes[number].arguments)]

    def _note_users(self, first: int) -> None:
        for number, node in enumerate(self._graph.nodes[first:], first):
            for argument in node.arguments:
                self._users[argument].append(number)

    def _push(self, root: int, way: int, seen: set[int] | None) -> list[int]:
        """Pass a pressure down the graph. With `seen`, go through every node, and return the candidates reached."""
        stack = [(root, way)]
        reached = []
        while stack and self._visits_left > 0:
            number, way = stack.pop()
            if not way & ~self._pressure[number] and (seen is None or number in seen):
                continue
            self._pressure[number] |= way
            self._visits_left -= 1
            if seen is not None:
                seen.add(number)
            if number in self._candidates:
                reached.append(number)
            elif number in self._formulas:
                stack.append((self._formulas[number], way))
            else:
                ways = (turned(way, sign) for sign in self._slopes(number))
                stack += zip(self._graph.nodes[number].arguments, ways, strict=True)
        return reached

    def _is_one_sided(self, row: int) -> bool:
        return math.isinf(self._rows[row][2]) or math.isinf(self._rows[row][3])

    def _likely_sign(self, node: int, row: int, way: int) -> int:
        """A wider pipe carries more only if the pressure falls along it. But its one row must hold it back."""
        if len(self._rows_with[node]) > 1 or not self._is_one_sided(row):
            return 0
        return 1 if self._holds_back(row, 1, way) else -1

    def _holds_back(self, row: int, sign: int, way: int) -> bool:
        return row not in self._used_rows and (not sign or math.isfinite(self._limit(row, sign, way)))

    def _limit(self, row: int, sign: int, way: int) -> float:
        """The one that the row's body moves toward."""
        return self._rows[row][2 if (sign > 0) == (way == DOWN) else 3]

    def _can_define(self, node: int, rows: list[tuple[int, int]]) -> bool:
        """Not from an equality that always holds, nor from terms that are computed from the variable itself."""
        if any(not sign or (self._rows[r][1] < 0 and self._rows[r][2] == self._rows[r][3]) for r, sign in rows):
            return False
        others = {leaf for r, _ in rows for leaf in self._leaves[r]} - {node}
        stack = [node]
        seen = {node}
        while stack and self._visits_left > 0:
            users = [user for user in self._users[stack.pop()] if user not in seen]
            self._visits_left -= len(users)
            seen.update(users)
            stack += users
        return not stack and seen.isdisjoint(others)

    def _formula(self, node: int, rows: list[tuple[int, int]], way: int) -> int:
        """The tightest of its bound and of the values at which those rows are just met."""
        graph = self._graph
        problem = self._presolved.problem
        if self._isolator is None:
            raise NoClosedForm
        j = self._candidates[node]
        values = [self._isolator.solve(self._rows[r][0], self._limit(r, sign, way), j) for r, sign in rows]
        bound = problem.variables["lower" if way == DOWN else "upper"].item(j)
        idle = bound if math.isfinite(bound) else self._presolved.variables["low" if way == DOWN else "high"].item(j)
        choices: list[Value] = [bound] if math.isfinite(bound) else []
        for (r, _), value in zip(rows, values, strict=True):
            guard = self._rows[r][1]
            self.limits.append(_bounds_on(problem, j, graph.node(value), guard, way))
            if guard >= 0:
                value = graph.apply(ops.IF, value_of(int(problem.variable_nodes[guard])), value, idle)
            choices.append(value)
        return graph.node(graph.fold(ops.MAX if way == DOWN else ops.MIN, choices))
