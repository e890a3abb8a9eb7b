"""Choose which variable each equality computes."""

from __future__ import annotations

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.isolate import Isolator, NoClosedForm
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph
from pyomo_simpsa.tape.problem import Problem

_ROUNDING = 1e-15  # 0.3 is three times 0.1


class Definition(NamedTuple):
    variable: int
    row: int
    node: int  # the formula


def match(problem: Problem, variables: Array, graph: Graph, isolator: Isolator) -> tuple[list[Definition], list[int]]:
    """Return formulas in an order in which they can be computed, and the equalities left without one.

    This works backward. A variable that occurs in one remaining equality can be computed last, from that one.
    Where every variable occurs in several, there is a recycle: the variable with the fewest takes one of them, and
    its others are left over for Newton's method.
    """
    rows = problem.rows
    equalities = np.flatnonzero((rows["lower"] == rows["upper"]) & (rows["guard"] < 0)).tolist()
    bodies = rows["node"].tolist()
    limits = rows["lower"].tolist()
    discrete = variables["discrete"].tolist()
    rows_with: dict[int, set[int]] = defaultdict(set)
    awkwardness: dict[tuple[int, int], int] = {}
    for r in equalities:
        direct = _direct_variables(graph, isolator, bodies[r])
        members = isolator.variables_in(bodies[r])
        counting = all(map(discrete.__getitem__, members))
        for j in members:
            # A design must not depend on continuous variables, so only its own rows can compute a part of it.
            if counting or not discrete[j]:
                rows_with[j].add(r)
                awkwardness[r, j] = j not in direct

    # A variable without bounds is the best one to compute: no value is out of place for it, and the search would
    # need an assumed region for it.
    bounded = (np.isfinite(problem.variables["lower"]) * 1 + np.isfinite(problem.variables["upper"])).tolist()
    widths = (variables["upper"] - variables["lower"]).tolist()

    def priority(j: int) -> tuple[int, int, int, float, int]:
        held = rows_with[j]
        return len(held), awkwardness[next(iter(held)), j] if len(held) == 1 else 0, bounded[j], -widths[j], j

    queue = [priority(j) for j in rows_with]
    heapq.heapify(queue)
    definitions = []
    left_over = []
    hopeless = set()
    waiting: set[int] = set()  # lost a row but have several left, so they can wait until no variable has only one
    while queue or waiting:
        if not queue or queue[0][0] > 1:
            for j in waiting:
                heapq.heappush(queue, priority(j))
            waiting.clear()
        count, *_, j = heapq.heappop(queue)
        if not count or count != len(rows_with[j]) or j in hopeless:
            continue
        for r in sorted(rows_with[j], key=lambda r: (awkwardness[r, j], r)):
            if discrete[j] and not _yields_integer(graph, variables, bodies[r], limits[r], j):
                continue
            try:
                definitions.append(Definition(j, r, graph.node(isolator.solve(bodies[r], limits[r], j))))
                break
            except NoClosedForm:
                continue
        else:
            hopeless.add(j)
            continue
        for used in sorted(rows_with[j]):
            if used != r:
                left_over.append(used)
            for neighbour in isolator.variables_in(bodies[used]):
                if used in rows_with[neighbour]:
                    rows_with[neighbour].remove(used)
                    if len(rows_with[neighbour]) == 1:
                        heapq.heappush(queue, priority(neighbour))
                    elif rows_with[neighbour]:
                        waiting.add(neighbour)
    return definitions[::-1], sorted({*left_over, *(r for held in rows_with.values() for r in held)})


def _yields_integer(graph: Graph, variables: Array, body: int, limit: float, variable: int) -> bool:
    """Whether the row is a sum of integer variables, whose every coefficient is a multiple of this one's."""
    entry = graph.nodes[body]
    terms = [graph.nodes[argument] for argument in entry.arguments]
    if entry.op != ops.LINEAR or not all(t.op == ops.VAR and variables["discrete"][int(t.constant)] for t in terms):
        return False
    pivot = entry.coefficients[[int(term.constant) for term in terms].index(variable)]
    ratios = [number / pivot for number in (*entry.coefficients, limit - entry.constant)] if pivot else [0.5]
    return all(abs(ratio - round(ratio)) <= _ROUNDING * abs(ratio) for ratio in ratios)


def _direct_variables(graph: Graph, isolator: Isolator, body: int) -> set[int]:
    """The variables that enter a row only as terms of its sum, so that their pivot is a constant."""
    direct: set[int] = set()
    nested: set[int] = set()
    for term in graph.nodes[body].arguments if graph.nodes[body].op == ops.LINEAR else (body,):
        entry = graph.nodes[term]
        if entry.op == ops.VAR:
            direct.add(int(entry.constant))
        else:
            nested |= isolator.variables_in(term)
    return direct - nested
