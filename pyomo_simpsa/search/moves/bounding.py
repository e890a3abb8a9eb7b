"""The operator that works on the bound. Its share of the work is fixed, since what it gains is not a better point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.moves.operator import Operator

USUAL_SHARE, SHARE_WITH_GAP = 0.1, 0.5
SHARE_WITH_TARGET = 0.04  # the bound cannot end such a search
_LEAST_STEP, _STEP_PER_NODE = 4e6, 3e4  # work, at first
_MOST_OVERRUN = 4.0
_MILP_STEP = 5.0  # times that, for the first step that is not linear


class Bounding(Operator):
    quota = USUAL_SHARE

    def prepare(self) -> None:
        self.step = _LEAST_STEP + _STEP_PER_NODE * len(self.context.problem.tape.code)
        self.has_begun = False
        self._spent, self._last_step, self._overrun = 0.0, self.step, 1.0

    def is_due(self, spent: float, total: float) -> bool:
        """By default a step must fit into the quota beforehand, if it overruns as the last did."""
        if spent > self._spent:
            self._overrun = min(max(1.0, (spent - self._spent) / self._last_step), _MOST_OVERRUN)
        self._spent, expected = spent, self.step * self._overrun
        return not self.retired and spent + expected * (self.quota < SHARE_WITH_GAP) <= self.quota * total

    def starts(self, current: Point | None) -> Iterator[Array]:
        prover = self.cycle.prover
        points, self._last_step = prover.advance(self.step), self.step
        self.step *= _MILP_STEP if not self.has_begun else 2 if prover.was_cut_short else 1
        self.retired, self.has_begun = prover.is_stuck, True
        for x in points[: not self.context.problem.calls]:
            whole = self.designs.rounded(x, self.discrete[np.argsort(-x[self.discrete])])
            if whole is not None and not self.context.incumbents.is_within(prover.gap):
                yield whole
