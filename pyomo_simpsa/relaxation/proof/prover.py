"""A lower bound on the objective, raised step by step.

First comes the linear program of the lifted problem, with rounds of cuts. Then the bounds of what nonconvex nodes read
are tightened against the incumbent, by one LP each. Then two methods take turns: a MILP whose ranges are divided into
pieces, and a tree of boxes. The incumbent always stays inside, so a relaxation that excludes it is known to be faulty.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.gaps import Gap, relative_gap
from pyomo_simpsa.chain.incumbents import Incumbents
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.lifting.lifted import lifted
from pyomo_simpsa.relaxation.milp import certificates
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult, Rows
from pyomo_simpsa.relaxation.proof.boxes import BoxTree
from pyomo_simpsa.relaxation.proof.partitions import new_breakpoints
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.relaxation.relaxer import Relaxer, continuous

INF = math.inf
_CUTOFF_MARGIN = 1e-6
_BOUND_MARGIN = 1e-7
_SLIGHT = 0.02  # of the gap that is wanted: a margin that is not worth an LP to reduce
_WORTH_REPEATING = 0.04  # the mean share by which a round of tightening shrinks the ranges
_FOR_THE_LEADER = 3.0  # times the work of the other method, for the one whose bound is higher
_FIRST_MILP_GAP, _FIRST_CONVEX_GAP = 1e-2, 1e-3  # only a convex model's MILP is worth solving closely at once
_ANY_POINT = 1e3  # a gap that the first solution of a MILP meets
_FOR_THE_ROOT = 3.0  # times a step's work, since what is spent on an unfinished linear program is lost
_RECHECK = 10.0  # times the work of the first solve


class Progress(NamedTuple):
    points: list[Array]  # of the relaxation; they are good starts
    is_stuck: bool = False  # whether no further step can raise the bound
    was_cut_short: bool = False
    is_empty: bool = False  # whether the relaxation is proven to have no point


EMPTY = Progress([], is_stuck=True, is_empty=True)


class Prover:
    def __init__(self, relaxer: Relaxer, incumbents: Incumbents, gap: Gap | None) -> None:
        """Without a gap to close, it only looks for a proof that there is no point."""
        self._plain = relaxer
        self._incumbents = incumbents
        self._gap = gap
        self.box = relaxer.presolved.variables.copy()  # holds every point that is better than the incumbent
        self.relaxed: Array | None = None  # the solution of the last linear program
        self._partitions: dict[int, Array] = {}
        self._candidates: list[tuple[int, float]] = []  # the variables and directions left in this round of tightening
        self._shrinkage = 1.0
        self._tightened_for = INF
        self._is_cut = False
        self._milp_gap = _FIRST_MILP_GAP if len(relaxer.structure.nonconvex) else _FIRST_CONVEX_GAP
        self._touched = INF
        self._milp_bound = -INF
        self._is_milp_stuck = False
        self._tree_credit = 0.0  # the work that the MILP's steps have earned the tree

    @cached_property
    def _relaxer(self) -> Relaxer:
        return lifted(self._plain)

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self._relaxer, self.box)

    def advance(self, allowed: float) -> Progress:
        """Take the next step, with about this much work."""
        if not self._is_cut:
            return self.solve_linear(allowed)
        if not self._candidates and (self._shrinkage > _WORTH_REPEATING or self._has_new_cutoff()):
            self._candidates = [(j, sign) for j in self._nonconvex_variables().tolist() for sign in (1.0, -1.0)]
            self._shrinkage = 0.0
            self._tightened_for = self._cutoff()
        return self._tighten(allowed) if self._candidates else self._divide_or_branch(allowed)

    def _divide_or_branch(self, allowed: float) -> Progress:
        budget = self._relaxer.budget
        tree = self._tree
        can_branch = not (tree.is_stuck or self._relaxer.presolved.problem.calls)
        began = budget.work
        has_credit = self._tree_credit > 0 and len(self._relaxer.structure.nonconvex) > 0
        if can_branch and (self._is_milp_stuck or has_credit):
            progress = self._branch(allowed if self._is_milp_stuck else min(allowed, self._tree_credit))
            self._tree_credit -= budget.work - began
            can_branch = not tree.is_stuck
        else:
            progress = self.solve_mixed(allowed, divide=True)
            share = _FOR_THE_LEADER if tree.bound >= self._milp_bound else 1 / _FOR_THE_LEADER
            self._tree_credit += share * (budget.work - began)
            self._is_milp_stuck = progress.is_stuck
        return progress._replace(is_stuck=progress.is_empty or (self._is_milp_stuck and not can_branch))

    def _branch(self, allowed: float) -> Progress:
        best = self._incumbents.best
        points = self._tree.advance(self.box, self._cutoff(), self._size(), allowed, None if best is None else best.x)
        if self._tree.bound == INF and self._gap is None:
            return EMPTY
        self._incumbents.raise_bound(self._tree.bound)
        return Progress(points)

    def solve_linear(self, allowed: float = INF) -> Progress:
        self._is_cut = True
        relaxation = self._relax()
        if relaxation is None:
            return EMPTY
        program, factor = self._restated(relaxation)
        with self._relaxer.model(continuous(program)) as model:
            answer = self._relaxer.cut_until_stalled(relaxation, model, allowed, _FOR_THE_ROOT * allowed)
            if self._is_refuted(model, answer):
                return EMPTY
        if not answer.is_complete and answer.work > allowed:
            self._is_cut = False
            return Progress([], was_cut_short=True)
        self._incumbents.raise_bound(answer.bound / factor)
        if answer.points:
            self.relaxed = relaxation.variables_at(answer.points[0])
        return Progress([] if self.relaxed is None else [self.relaxed.copy()])

    def solve_mixed(self, allowed: float, divide: bool, **options: object) -> Progress:
        relaxer = self._relaxer
        best = self._incumbents.best
        if not self._is_cut and (linear := self.solve_linear(allowed)).was_cut_short:
            return linear
        relaxation = self._relax(self._partitions if divide else None)
        if relaxation is None:
            return EMPTY
        remaining = INF if best is None else relative_gap(best.objective, self._incumbents.bound)
        gap = max(0.3 * self._wanted(), min(self._milp_gap, 0.2 * remaining))
        program, factor = self._restated(relaxation)
        with relaxer.model(program) as model:
            if best is not None:
                model.suggest(*relaxation.integers_at(relaxer.functions.run(best.x, self.box)))
            answer = relaxer.solve(model, allowed, mip_rel_gap=gap, **options)
            if self._is_refuted(model, answer, allowed):
                return EMPTY
        self._milp_bound = max(self._milp_bound, answer.bound / factor)
        if self._incumbents.bound < answer.bound / factor < INF:
            self._incumbents.raise_bound((answer.bound - self._margin(program, answer)) / factor)
        has_learnt = self._learn_from(relaxation, answer, divide, gap)
        if answer.is_complete:
            is_stuck = divide and not has_learnt and (gap <= 0.3 * self._wanted() or not answer.points)
        else:
            is_stuck = answer.bound == -INF and not answer.points and answer.work < allowed
        return Progress([relaxation.variables_at(point) for point in answer.points], is_stuck, not answer.is_complete)

    def _is_refuted(self, model: Model, answer: LinearResult, allowed: float = INF) -> bool:
        """An LP must show its reason. A badly scaled MILP must agree without its presolve, which errs on those."""
        if self._gap is not None or answer.bound < INF:
            return False
        if not model.is_mixed:
            return model.is_proven_infeasible()
        return model.is_well_scaled or self._relaxer.solve(model, _RECHECK * allowed, presolve="off").bound == INF

    def _wanted(self) -> float:
        """The gap, relative to the incumbent's objective."""
        best = self._incumbents.best
        if self._gap is None:
            return _ANY_POINT
        if best is None or not best.objective:
            return self._gap.relative
        return min(self._gap.allowed(best.objective, self._incumbents.rounding) / abs(best.objective), 1.0)

    def _restated(self, relaxation: Relaxation) -> tuple[LinearProgram, float]:
        return certificates.restated(relaxation.program, self._size())

    def _size(self) -> float:
        """Until there is a point, the objective's typical size stands in. That can weaken a bound, but not spoil it."""
        incumbents = self._incumbents
        size = self._relaxer.presolved.problem.sizes.objective
        if incumbents.best is None:
            return size
        gap = incumbents.best.objective - incumbents.bound
        return max(abs(incumbents.best.objective), _CUTOFF_MARGIN * gap if gap < INF else 0.0) or size

    def _margin(self, program: LinearProgram, answer: LinearResult) -> float:
        """What HiGHS's tolerances may have added to the bound of a MILP."""
        if answer.duals is not None:  # no integer was left, and the bound comes from the duals
            return 0.0
        point = answer.points[0] if answer.points else np.clip(0.0, program.lower, program.upper)
        hidden = certificates.hidden_at_most(program)
        if hidden > _SLIGHT * self._wanted() * abs(answer.bound):
            with self._relaxer.model(continuous(program)) as model:
                root = self._relaxer.solve(model)
            if root.duals is not None and root.bound > -INF:
                hidden = min(hidden, certificates.hidden_at_root(program, root.duals))
        return hidden + certificates.pruned_at_most(program, point)

    def _learn_from(self, relaxation: Relaxation, answer: LinearResult, divide: bool, gap: float) -> bool:
        """Add cuts and breakpoints. Return whether there were any."""
        changes = sum(
            len(self._relaxer.cuts.separate(relaxation.nodes_at(point)).counts) for point in answer.points[:3]
        )
        if answer.is_complete:
            if divide and answer.points:
                changes += self._divide_around(relaxation, relaxation.nodes_at(answer.points[0]))
            self._milp_gap = gap * (0.5 if changes else 0.05)
        return changes > 0

    def _cutoff(self) -> float:
        best = self._incumbents.best if self._incumbents.size == 1 else None
        if best is None:
            return INF
        return best.objective + _CUTOFF_MARGIN * abs(best.objective) + self._incumbents.rounding

    def _has_new_cutoff(self) -> bool:
        cutoff = self._cutoff()
        return self._tightened_for - cutoff > 0.1 * min(cutoff - self._incumbents.bound, abs(cutoff))

    def _relax(self, partitions: dict[int, Array] | None = None) -> Relaxation | None:
        box = self.box.copy()
        best = self._incumbents.best
        if best is not None and best.merit < self._touched:
            self._relaxer.touch(best.x, 0.0)
            self._touched = best.merit
        if best is not None:
            box["lower"], box["upper"] = np.minimum(box["lower"], best.x), np.maximum(box["upper"], best.x)
        relaxation = self._relaxer.relax(box, self._cutoff(), partitions)
        if relaxation is None or (best is not None and not _holds(box, best.x)):
            relaxation = self._relaxer.relax(box := self._relaxer.presolved.variables.copy(), INF, partitions)
        self.box = box
        return relaxation

    def _nonconvex_variables(self) -> Array:
        gradients = self._relaxer.functions.gradients
        variables = np.unique(gradients.columns[gradients.places(self._relaxer.structure.nonconvex)[1]])
        box = self.box[variables]
        return variables[box["upper"] - box["lower"] > np.where(box["discrete"], 1, _BOUND_MARGIN)]

    def _tighten(self, allowed: float) -> Progress:
        """Minimise and maximise each candidate over the linear program (Gleixner et al., 2017)."""
        relaxer = self._relaxer
        relaxation = self._relax()
        last = self._relaxer.budget.work + allowed
        if relaxation is None:
            return EMPTY
        problem = relaxer.presolved.problem
        box = self.box
        count = len(self._nonconvex_variables())
        program, factor = self._restated(relaxation)
        with relaxer.model(continuous(program)) as model:
            answer = relaxer.cut_until_stalled(relaxation, model, 0.3 * allowed)
            if self._is_refuted(model, answer):
                return EMPTY
            self._incumbents.raise_bound(answer.bound / factor)
            model.add_rows(relaxation.as_rows(Rows.one(-INF, [problem.objective], [1.0], self._cutoff())))
            while self._candidates and not relaxer.budget.poll():
                j, sign = self._candidates.pop()
                cost = np.zeros(len(relaxation.program.cost))
                cost[problem.variable_nodes[j]] = sign
                model.set_cost(cost)
                answer = relaxer.solve(model, simplex_strategy=4, presolve="off")  # the basis stays primal feasible
                if answer.points:
                    self._shrinkage += self._move_bound(j, sign, answer.bound) / max(count, 1)
                    x = answer.points[0][problem.variable_nodes]
                    reached = {1.0: x <= box["lower"] + _BOUND_MARGIN, -1.0: x >= box["upper"] - _BOUND_MARGIN}
                    self._candidates = [(k, way) for k, way in self._candidates if not reached[way][k]]
                if relaxer.budget.work > last:
                    break
        return Progress([])

    def _move_bound(self, j: int, sign: float, bound: float) -> float:
        """sign x_j is at least the bound. Return the share of the range that this takes away."""
        variable = self.box[j]
        side = "lower" if sign > 0 else "upper"
        bound -= _BOUND_MARGIN * (1 + abs(bound))
        if variable["discrete"]:
            bound = np.ceil(bound)
        old = sign * variable[side]
        width = variable["upper"] - variable["lower"]
        if not old < bound <= sign * variable["upper" if sign > 0 else "lower"]:
            return 0.0
        variable[side] = sign * bound + 0.0
        return 1.0 if old == -INF else (bound - old) / width

    def _divide_around(self, relaxation: Relaxation, values: Array) -> int:
        """Return how many nodes got new breakpoints."""
        found = new_breakpoints(self._relaxer.structure, relaxation, values)
        for node, new in found.items():
            self._partitions[node] = np.union1d(self._partitions.get(node, []), new)
        return sum(len(new) > 0 for new in found.values())


def _holds(box: Array, x: Array) -> bool:
    margin = 1e-6 * (1 + np.abs(x))
    return bool(((box["lower"] - margin <= x) & (x <= box["upper"] + margin)).all())
