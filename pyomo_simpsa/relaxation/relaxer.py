"""Build and solve relaxations on a chain's budget. One structure and one pool of cuts serve both moves and bound."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.cuts import Cuts
from pyomo_simpsa.relaxation.milp.highs import Model
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, LinearResult
from pyomo_simpsa.relaxation.milp.tree.solve import USUAL_SIZES, TreeSizes, branch_and_bound
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, narrow_nodes, propagate

_PASSES = 8
_MOST_ROUNDS, _STALLED = 25, 1e-4  # of cuts; the relative rise of the bound that is worth another
_NEWEST_POINTS = 4
_CLOSE = 1e-5  # relative; a tenth of the error that a proposal can bear
_OF_THE_TIME_LEFT = 0.9  # for one solve. The rest is for refining its point, which would otherwise be lost


class Relaxer:
    def __init__(self, presolved: Presolved, budget: Budget, tree: TreeSizes = USUAL_SIZES) -> None:
        self.tree = tree
        self.presolved = presolved
        self.budget = budget
        self._problem = presolved.problem
        self._points: list[tuple[Array, float]] = []  # where cuts are still to be added, and how closely

    @cached_property
    def structure(self) -> Structure:
        self.budget.spend(3 * work.relaxation(self.functions.cost, len(self._problem.tape.terms)))
        return Structure(self.presolved)

    @cached_property
    def functions(self) -> Functions:
        """Black boxes have no value here."""
        return Functions(self._problem.tape.without_calls(), self.presolved.gradients, self._problem.objective)

    @cached_property
    def cuts(self) -> Cuts:
        return Cuts(self.structure, self.functions)

    def touch(self, x: Array, closeness: float = _CLOSE) -> None:
        """Have later relaxations touch the convex nodes at this point."""
        self._points = [*self._points[1 - _NEWEST_POINTS :], (x, closeness)]

    def relax(
        self,
        box: Array,
        cutoff: float = math.inf,
        partitions: Mapping[int, Array] | None = None,
        left_out: Array | None = None,
    ) -> Relaxation | None:
        """Tighten the box in place, for objectives up to the cutoff. None if propagation finds nothing in it."""
        tape = self._problem.tape
        rows = self.presolved.rows.copy()
        ranges = Ranges.allocate(len(self._problem.tape.values))
        rows["upper"][-1] = cutoff
        self.budget.spend(work.propagation(_PASSES, self.functions.cost))
        if propagate(tape, rows, box, ranges, _PASSES, 0.0) != NO_CONFLICT or not narrow_nodes(tape, rows, box, ranges):
            return None
        while self._points:
            self.cuts.add_at(*self._points.pop(0))
        relaxation = Relaxation(self.structure, box, ranges, self.cuts, partitions, left_out)
        self.budget.spend(work.relaxation(self.functions.cost, len(relaxation.program.rows.entries)))
        return relaxation

    def model(self, program: LinearProgram) -> Model:
        return Model(program, self.budget.poll)

    def solve(self, model: Model, allowed: float = math.inf, **options: Any) -> LinearResult:
        with self.budget.metered("HiGHS"):
            answer = model.solve(_OF_THE_TIME_LEFT * self.budget.clock.remaining, allowed, **options)
            self.budget.spend(answer.work)
        return answer

    def branch(
        self, program: LinearProgram, allowed: float, gap: float, cutoff: float = math.inf, patience: float = math.inf
    ) -> LinearResult:
        seconds = _OF_THE_TIME_LEFT * self.budget.clock.remaining
        with self.budget.metered("branch and bound"):
            answer = branch_and_bound(program, cutoff, gap, allowed, seconds, self.budget.poll, patience, self.tree)
            self.budget.spend(answer.work)
        return answer

    def cut_until_stalled(
        self,
        relaxation: Relaxation,
        model: Model,
        allowed: float = math.inf,
        for_the_first: float = math.inf,
        **options: Any,
    ) -> LinearResult:
        """Kelley's method on the model, which is the relaxation's without its integers.

        `allowed` is the work for the rounds of cuts, and `for_the_first` that for the solve before them.
        """
        answer = self.solve(model, for_the_first, **options)
        last = self.budget.work + allowed
        for _ in range(_MOST_ROUNDS):
            if not answer.points or self.budget.work > last:
                break
            cuts = relaxation.as_rows(self.cuts.separate(relaxation.nodes_at(answer.points[0])))
            if not len(cuts.counts):
                break
            self.budget.spend(work.relaxation(self.functions.cost, len(cuts.entries)))
            model.add_rows(cuts)
            before = answer
            answer = self.solve(model)
            if not answer.is_complete:
                return before
            if answer.bound - before.bound < _STALLED * abs(answer.bound):
                break
        return answer


def continuous(program: LinearProgram) -> LinearProgram:
    return program._replace(integer=np.zeros(len(program.cost), bool))
