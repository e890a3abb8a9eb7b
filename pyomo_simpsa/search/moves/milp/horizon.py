"""Relax and fix: decide a long horizon window by window, with the later integers relaxed."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearResult
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Coverage, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import MilpMove, with_continuous
from pyomo_simpsa.search.neighbourhoods import LONG_HORIZON
from pyomo_simpsa.search.traits import Traits

_SHARE = 3.0  # a pass may take seconds, so it waits for the quick ways to a first point, but not for the slow ones
_WINDOWS = 6
_WORK = 6.0  # for one window, times a neighbourhood's
_GAP = 1e-2  # the later windows are only estimates, so a closer answer would be no better
_PATIENCE = 2.0
_PASSES = 2  # forward, and then backward. Which does better cannot be told beforehand


class Horizon(MilpMove):
    """A turn decides one window. One that has no point is joined to the window before it."""

    name = "horizon"
    switch = "neighbourhoods"

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._passes = 0
        self._relaxation: Relaxation | None = None
        self._ahead: list[Array] = []  # the columns of each window that is still open
        self._decided: list[tuple[Array, Array]] = []  # columns, and their values
        self._has_retreated = False

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps and traits.discrete >= LONG_HORIZON

    def priority(self) -> Priority:
        return Priority(_SHARE, self._usual_work / _SHARE)

    def turn(self, view: View) -> Steps:
        relaxation = self._relaxation if self._ahead else self._begin_pass()
        if relaxation is None:
            return Turn(is_spent=True)
        self._relaxation = relaxation
        window = self._ahead.pop(0)
        answer = self._decide(relaxation)
        if not answer.points:
            self._retreat(window)
        else:
            self._decided.append((window, np.round(answer.points[0][window])))
        if answer.points and answer.is_complete and len(self._ahead) > 1:  # so the next window can be longer
            self._ahead[:2] = [np.concatenate(self._ahead[:2])]
        if self._ahead:
            return Turn(coverage=Coverage.REGION, has_leads=True, keeps_turn=True)
        found = None
        if answer.points:
            found = (yield Start(self._whole(relaxation.variables_at(answer.points[0])))).point
        is_spent = self._passes == _PASSES
        is_beaten = found is not None and found.is_feasible and view.best is not None and not found.gains_on(view.best)
        return Turn(is_spent, coverage=Coverage.REGION, keeps_turn=not (is_spent or is_beaten))

    def _begin_pass(self) -> Relaxation | None:
        if (order := self.cycle.discrete_in_time) is None:
            return None
        columns = self.context.problem.variable_nodes[order[::-1] if self._passes else order]
        self._passes += 1
        self._ahead = np.array_split(columns, _WINDOWS)
        self._decided = []
        self._has_retreated = False
        best = self.context.incumbents.best
        box = self._finite(self.context.presolved.variables.copy(), None if best is None else best.x)
        return self.cycle.relaxer.relax(box)

    def _decide(self, relaxation: Relaxation) -> LinearResult:
        lower = relaxation.program.lower.copy()
        upper = relaxation.program.upper.copy()
        for columns, values in self._decided:
            lower[columns] = upper[columns] = values
        program = relaxation.program._replace(lower=lower, upper=upper)
        for columns in self._ahead:
            program = with_continuous(program, columns)
        return self.cycle.relaxer.branch(program, _WORK * self._usual_work, _GAP, patience=_PATIENCE)

    def _retreat(self, window: Array) -> None:
        """Once in a pass. After that, the pass is given up."""
        if self._has_retreated or not self._decided:
            self._ahead = []
            return
        self._has_retreated = True
        earlier, _ = self._decided.pop()
        self._ahead.insert(0, np.append(earlier, window))
