"""Anneal over designs, with a MILP to repair each trial.

In a tight layout or schedule, a flip seldom leads to a feasible design, and a neighbourhood only goes downhill.
"""

from __future__ import annotations

import math

from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.move import Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import MilpMove
from pyomo_simpsa.search.neighbourhoods import LEAST_FOR_PARTS, Neighbourhoods
from pyomo_simpsa.search.traits import Traits

_SHARE = 30.0  # an anneal needs many trials before it gains
_WORK, _DELAY = 3.0, 2.0  # times a neighbourhood's work. By that delay, the neighbourhoods have mostly run dry
_FIRST_HEAT = 0.01  # of the objective
_RISING = 0.15  # the share of its turns that should end on a worse design
_HEATING = 0.3  # how fast the heat follows that aim


class Kick(MilpMove):
    """Force one discrete variable to change, and set its neighbours free."""

    name = "kick"
    switch = "neighbourhoods"

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        self._neighbourhoods = Neighbourhoods(self.context.presolved, self.random)
        self._heat = _FIRST_HEAT
        self._origin: Point | None = None  # the best point, when this anneal set out from it
        self._here: Point | None = None

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps and traits.discrete >= LEAST_FOR_PARTS

    def priority(self) -> Priority:
        return Priority(_SHARE, _DELAY * self._usual_work, self._root_work, needs_current=True)

    def turn(self, view: View) -> Steps:
        """Envelopes would let the MILP repair a trial in ways that the model forbids. HiGHS allows too few trials."""
        if self._is_nonconvex or len(self.variables) > self.cycle.relaxer.tree.largest:
            return Turn(is_spent=True)
        if view.best is not None and (self._origin is None or view.best.gains_on(self._origin)):
            self._origin = self._here = view.best
        if (here := self._here) is None:
            return Turn()
        cutoff = here.objective + self._heat * max(abs(here.objective), NEGLIGIBLE) * self.random.exponential()
        has_risen = False
        if points := self._repaired(here.x, cutoff):
            point = (yield Start(points[0])).point
            if point is not None and point.merit <= cutoff:
                has_risen = here.gains_on(point)
                self._here = point
        self._heat = min(self._heat * math.exp(_HEATING * (_RISING - has_risen)), 1.0)
        return Turn()

    def _repaired(self, x: Array, cutoff: float) -> list[Array]:
        kicked, kept = self._neighbourhoods.around_one(x)
        box = self._finite(self.context.presolved.variables.copy(), x)
        kept = kept[kept != kicked]
        box["lower"][kept] = box["upper"][kept] = x[kept]
        can_rise = x[kicked] < box["upper"][kicked]
        if can_rise and (x[kicked] <= box["lower"][kicked] or self.random.random() < 0.5):
            box["lower"][kicked] = x[kicked] + 1
        else:
            box["upper"][kicked] = x[kicked] - 1
        self.cycle.relaxer.touch(x)
        if (relaxation := self.cycle.relaxer.relax(box, cutoff)) is None:
            return []
        allowed = _WORK * self._usual_work
        answer = self._solve(relaxation, relaxation.program, cutoff, allowed)
        self._neighbourhoods.adapt(answer.work / allowed, answer.is_complete)
        return answer.points
