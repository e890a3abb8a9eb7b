"""Plain branch and bound (Dakin, 1965) on HiGHS's presolve and simplex, without cuts.

Most MILPs of a search need a few dozen nodes. HiGHS spends 85% of such a solve on cuts at the root, which no option
turns off, and cannot be stopped by its iterations. A tree only proposes points: no bound rests on it.
"""

from __future__ import annotations

import heapq
import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.solvers.highs import Model, quiet_highs
from pyomo_simpsa.solvers.programs import Answer
from pyomo_simpsa.tape.jit import Array

INF = math.inf
_WHOLE, _PRICED = 1e-6, 1e-7  # HiGHS's tolerances for an integer and for a reduced cost
_UP_FROM = 0.3  # the fraction from which a dive rounds up: switching a unit on decides more than switching it off
_DEVEX = 1  # steepest-edge weights would have to be computed again at every node
_STATUS, _PRESOLVE = highspy.HighsModelStatus, highspy.HighsPresolveStatus


class _Node(NamedTuple):
    bound: float  # the parent's objective
    number: int
    lower: Array  # of the integer columns
    upper: Array
    basis: Any = None  # the parent's, unless the simplex still holds it
    branch: tuple[int, int, float] | None = None  # whether up, the integer's place, and how far it had to move


class Tree(Model):
    def search(self, seconds: float, allowed: float, gap: float) -> Answer:
        """Minimise to a relative gap, within this much work."""
        nothing = Answer([], -INF, False, work.presolving(self._size))
        deadline = time.perf_counter() + seconds
        return (self._is_valid and self.run(lambda: self._search(deadline, allowed, gap, nothing))) or nothing

    def _search(self, deadline: float, allowed: float, gap: float, nothing: Answer) -> Answer:
        self._highs.setOptionValue("time_limit", min(max(deadline - time.perf_counter(), 0.0), 1e9))
        self._highs.presolve()
        status = self._highs.getModelPresolveStatus()
        if status == _PRESOLVE.kReducedToEmpty:
            return nothing._replace(points=self._restored([highspy.HighsSolution()]), is_complete=True)
        if status not in (_PRESOLVE.kReduced, _PRESOLVE.kNotReduced):
            return nothing._replace(is_complete=status == _PRESOLVE.kInfeasible)
        nodes = _Nodes(self._highs.getPresolvedLp(), gap, deadline - time.perf_counter())
        while nodes.are_left and nothing.work + nodes.work < allowed:
            if self._is_abandoned or time.perf_counter() > deadline:
                break
            nodes.solve_next(allowed - nothing.work - nodes.work)
        is_complete = not (nodes.are_left or nodes.has_failed)
        return Answer(self._restored(nodes.solutions[::-1][:3]), -INF, is_complete, nothing.work + nodes.work)

    def _restored(self, solutions: list[Any]) -> list[Array]:
        points = []
        for solution in solutions:
            solution.dual_valid, solution.col_dual, solution.row_dual = False, [], []
            if self._highs.postsolve(solution) != highspy.HighsStatus.kError:
                points.append(np.array(self._highs.getSolution().col_value))
        return [point for point in points if len(point) == len(self._program.cost)]


class _Nodes:
    """Dives from the open node with the least bound, and branches by pseudocosts (Benichou et al., 1971)."""

    def __init__(self, program: Any, gap: float, seconds: float) -> None:
        is_integer = [kind == highspy.HighsVarType.kInteger for kind in program.integrality_]
        self._integers, program.integrality_ = np.flatnonzero(is_integer).astype(np.int32), []
        self._highs = quiet_highs()
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        self._highs.setOptionValue("time_limit", min(max(seconds, 0.0), 1e9))
        self._highs.passModel(program)
        self._size = program.num_col_ + program.num_row_ + 0.2 * self._highs.getNumNz()
        self._gap, self._cutoff, self._count = gap, INF, 0
        lower, upper = (np.array(side)[self._integers] for side in (program.col_lower_, program.col_upper_))
        self._next: _Node | None = _Node(-INF, 0, lower, upper)
        self._open: list[_Node] = []
        self._rises, self._trials = np.zeros((2, 2, len(self._integers)))  # down and up, for each integer
        self.solutions: list[Any] = []  # each better than the last
        self.work, self.has_failed = 0.0, False

    @property
    def are_left(self) -> bool:
        return self._next is not None or (bool(self._open) and self._open[0].bound < self._cutoff)

    def solve_next(self, allowed: float) -> None:
        node, self._next = self._next or heapq.heappop(self._open), None
        objective = self._solve(node, allowed)
        if node.branch is not None:
            self._learn(node.bound, min(objective, self._cutoff), *node.branch)
        if objective >= self._cutoff:
            return
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)[self._integers]
        fractions = x - np.floor(x + _WHOLE)
        if (fractions > _WHOLE).any():
            self._branch(self._priced_out(node._replace(bound=objective), solution), x, fractions)
        else:
            self.solutions.append(solution)
            self._cutoff = objective - self._gap * abs(objective)
            self._highs.setOptionValue("objective_bound", self._cutoff)

    def _solve(self, node: _Node, allowed: float) -> float:
        """Infinite where the node holds nothing of use."""
        highs = self._highs
        if node.basis is not None:
            highs.setBasis(node.basis)
        highs.changeColsBounds(len(self._integers), self._integers, node.lower, node.upper)
        most = allowed / (work.tree_node(self._size, 1) - work.tree_node(self._size, 0))
        highs.setOptionValue("simplex_iteration_limit", int(min(1 + most, 2**30)))
        highs.run()
        status, self._count = highs.getModelStatus(), self._count + 1
        self.work += work.tree_node(self._size, max(highs.getInfoValue("simplex_iteration_count")[1], 0))
        self.has_failed |= status not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kObjectiveBound)
        if status == _STATUS.kTimeLimit:
            self._open.clear()
        return highs.getObjectiveValue() if status == _STATUS.kOptimal else INF

    def _learn(self, before: float, after: float, way: int, j: int, distance: float) -> None:
        """An infeasible child counts as twice the usual rise."""
        self._rises[way, j] += (after - before) / distance if after < INF else 2 * self._usual_rise()
        self._trials[way, j] += 1

    def _usual_rise(self) -> float:
        return (self._rises.sum() + _WHOLE) / (self._trials.sum() + 1)

    def _priced_out(self, node: _Node, solution: Any) -> _Node:
        """No integer can move further from its bound than its reduced cost allows."""
        if self._cutoff == INF:
            return node
        costs = np.array(solution.col_dual)[self._integers]
        reach = np.floor((self._cutoff - node.bound) / np.maximum(np.abs(costs), _PRICED) + _WHOLE)
        return node._replace(
            lower=np.where(costs < -_PRICED, np.maximum(node.lower, node.upper - reach), node.lower),
            upper=np.where(costs > _PRICED, np.minimum(node.upper, node.lower + reach), node.upper),
        )

    def _branch(self, node: _Node, x: Array, fractions: Array) -> None:
        usual = self._usual_rise()
        down, up = np.where(self._trials > 0, self._rises / np.maximum(self._trials, 1), usual) + 1e-3 * usual
        j = int(np.argmax(np.where(fractions > _WHOLE, down * fractions * up * (1 - fractions), -INF)))
        below, above = node.upper.copy(), node.lower.copy()
        below[j], above[j] = math.floor(x[j]), math.floor(x[j]) + 1
        children = [
            _Node(node.bound, self._count, node.lower, below, None, (0, j, fractions[j])),
            _Node(node.bound, self._count, above, node.upper, None, (1, j, 1 - fractions[j])),
        ]
        self._next = children.pop(int(fractions[j] > _UP_FROM))
        heapq.heappush(self._open, children[0]._replace(basis=self._highs.getBasis()))
