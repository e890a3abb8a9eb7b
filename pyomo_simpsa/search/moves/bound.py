"""Work on the bound."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np

from pyomo_simpsa.presolve.bounds import Infeasible, widened
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.proof.prover import EMPTY, Prover
from pyomo_simpsa.relaxation.relaxer import Relaxer
from pyomo_simpsa.search.move import Coverage, Move, Priority, Start, Steps, Turn, View

_LEAST_STEP, _STEP_PER_NODE = 4e6, 3e4  # work, at first
_MILP_STEP = 5.0  # times that, for the first step that is not linear


class Bound(Move):
    """Take the prover's next step, and try the points of its relaxation."""

    name = "bound"
    _step = 0.0
    _can_refute = True

    def priority(self) -> Priority:
        return Priority(next_work=self._step or _LEAST_STEP + _STEP_PER_NODE * self.traits.nodes)

    @cached_property
    def _refuter(self) -> Prover:
        """It works on rows that are as wide as the feasibility test, since rounded data prove nothing."""
        context = self.context
        tolerance = self.context.evaluator.tolerance
        problem = dataclasses.replace(context.problem, rows=widened(context.problem, tolerance))
        return Prover(Relaxer(Presolved(problem, 0.0, False, False), context.budget), context.incumbents, None)

    def turn(self, view: View) -> Steps:
        step = self.priority().next_work
        is_refuting = view.best is None and self._can_refute
        try:
            progress = (self._refuter if is_refuting else self.cycle.prover).advance(step)
        except Infeasible:
            progress = EMPTY
        self._step = step * (_MILP_STEP if not self._step else 2 if progress.was_cut_short else 1)
        if is_refuting and progress.is_stuck:
            self._can_refute = False
            return Turn(bound=math.inf if progress.is_empty else -math.inf)
        for x in progress.points[:1] if self.cycle.can_relax else []:
            x = np.clip(x, self.variables["lower"], self.variables["upper"])
            whole = self.designs.rounded(x, self.discrete[np.argsort(-x[self.discrete])])
            if whole is not None:
                yield Start(whole)
        return Turn(
            progress.is_stuck, self.priority(), coverage=Coverage.NOTHING if progress.was_cut_short else Coverage.REGION
        )
