"""Whether a large smooth model has just one optimum."""

from __future__ import annotations

from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Coverage, Move, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_LEAST_SIZE = 100  # variables. A smaller model is searched thoroughly in no time
_FEWEST_AGREEING, _AGREEING_VARIABLES = 3, 1000  # starts; and in a smaller model as many as make up so many variables


class OneOptimum(Move):
    """Random starts, for as long as each of them ends at the best value."""

    name = "one optimum"
    _agreeing = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.refines and not traits.discrete and traits.continuous >= _LEAST_SIZE

    def opens(self) -> bool:
        incumbents = self.context.incumbents
        return not self.cycle.has_kinks and incumbents.size == 1 and not incumbents.has_target

    def turn(self, view: View) -> Steps:
        if view.best is None:
            return Turn()
        point = (yield Start(scattered_point(self.random, self.variables), is_independent=True)).point
        if point is None or not point.is_feasible or point.gains_on(view.best) or view.best.gains_on(point):
            return Turn()
        self._agreeing += 1
        needed = self.traits.effort * max(_FEWEST_AGREEING, _AGREEING_VARIABLES / self.traits.continuous)
        return Turn(keeps_turn=True) if self._agreeing < needed else Turn(coverage=Coverage.ONE_OPTIMUM)
