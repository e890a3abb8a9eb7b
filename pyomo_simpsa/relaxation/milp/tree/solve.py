"""Choose how to solve a MILP of a move.

Most are small. HiGHS spends 85% of such a solve on cuts at the root, which no option turns off, and a node costs it
five to ten times as much as on an explicit inverse. So it only presolves them, and keeps those that are too large.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult
from pyomo_simpsa.relaxation.milp.tree.branching import Search, search_until
from pyomo_simpsa.relaxation.milp.tree.presolver import Presolver
from pyomo_simpsa.relaxation.milp.tree.root import solve_root, with_gomory_cuts
from pyomo_simpsa.relaxation.milp.tree.vertex import FAR, Vertex

INF = math.inf
# Work that ends at the root is lost, so a tree gets at least this many times its root's, and HiGHS its presolve's.
_LEAST_ROOTS, _LEAST_PRESOLVES = 4, 8
_MOST_OVERRUN = 20  # times the work allowed. At that price, a smaller program is the better buy


class TreeSizes(NamedTuple):
    least_presolved: int = 800  # columns and rows. Below, presolve takes longer than it saves
    largest: int = 1000  # columns. Beyond, HiGHS's sparse factors are faster than an explicit inverse
    few_integers: int = 60  # HiGHS's cuts cost more than so short a search, which may thus have twice the columns

    def holds(self, program: LinearProgram) -> bool:
        is_short = 0 < np.count_nonzero(program.integer) <= self.few_integers
        return len(program.cost) <= (2 * self.largest if is_short else self.largest)


USUAL_SIZES = TreeSizes()


def branch_and_bound(
    program: LinearProgram,
    cutoff: float,
    gap: float,
    allowed: float,
    seconds: float,
    must_stop: Callable[[], bool],
    patience: float = INF,
    sizes: TreeSizes = USUAL_SIZES,
) -> LinearResult:
    """Points below the cutoff, the best to a relative gap, within about this much work.

    A tree also ends once its work is `patience` times that at its last point.
    """
    free = program.lower < program.upper
    if free.any() and np.count_nonzero(free) + len(program.rows.counts) < sizes.least_presolved:
        answer = _search(program.restricted_to(free), cutoff, gap, allowed, patience, must_stop)
        points = np.tile(program.lower, (len(answer.points), 1))
        points[:, free] = np.reshape(answer.points, (-1, np.count_nonzero(free)))
        return answer._replace(points=list(points))
    with Presolver(program, must_stop) as model:
        spent = work.presolving(model.size)
        reduced = model.reduce(seconds)
        if isinstance(reduced, LinearResult):
            answer = reduced
        elif sizes.holds(reduced):
            answer = _search(reduced, cutoff, gap, max(allowed - spent, spent), patience, must_stop)
            answer = answer._replace(points=model.restored(answer.points))
        elif _is_out_of_reach(reduced, allowed):
            answer = LinearResult([], -INF, False, 0.0)
        else:
            allowed = max(allowed, _LEAST_PRESOLVES * spent)
            answer = model.solve(seconds, allowed, mip_rel_gap=gap, objective_bound=cutoff)
    better = [x for x in answer.points if program.cost @ x + program.offset <= cutoff]  # HiGHS may give worse ones
    return answer._replace(points=better, bound=-INF, work=spent + answer.work)


def _is_out_of_reach(program: LinearProgram, allowed: float) -> bool:
    """HiGHS seldom heeds a limit during the cuts at its root."""
    return bool(program.integer.any()) and work.milp_root(program.size) > _MOST_OVERRUN * allowed


def _search(
    program: LinearProgram, cutoff: float, gap: float, allowed: float, patience: float, must_stop: Callable[[], bool]
) -> LinearResult:
    vertex = Vertex.allocate(program)
    solve_root(vertex, cutoff, _LEAST_ROOTS * allowed, must_stop)
    allowed = max(allowed, _LEAST_ROOTS * min(vertex.work, allowed))
    vertex = with_gomory_cuts(vertex, program.integer, cutoff, allowed, must_stop)
    search = Search.allocate(vertex, np.flatnonzero(program.integer), cutoff, gap)
    are_left = True
    end = allowed
    while are_left and vertex.work < end and not must_stop():
        found = search.found
        are_left = search_until(search, min(vertex.work + work.POLL_INTERVAL / 2, end))
        if search.found > found:
            end = min(patience * vertex.work, allowed)
    points = search.best_points()
    is_unbounded = any((np.abs(point) >= FAR)[np.isinf(program.upper - program.lower)].any() for point in points)
    return LinearResult(points, -INF, not (are_left or search.has_failed or is_unbounded), work.TREE + vertex.work)
