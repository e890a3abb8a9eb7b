"""A first start for a large model without values, which owes nothing to the sizes that presolve has estimated."""

from __future__ import annotations

from pyomo_simpsa.nlp.refiner import NEARBY
from pyomo_simpsa.presolve.regions import given_point
from pyomo_simpsa.search.move import Move, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_LEAST_SIZE = 100  # variables. In a smaller model, random starts do as well
_LEVELS = 1.0, 0.0  # products and quotients are degenerate at zero, so that comes second
_MOST_MULTIPLICATIONS = 1e7  # in a factorisation. With more, four solves would hold up the search for too long


class Flat(Move):
    """Solve locally with all variables at one level, in the model's own units.

    The variables of a large model are mostly profiles in time or space. A flat profile is often near a solution, and a
    random one is far from any.
    """

    name = "flat"
    switch = "equations"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.refines and not (traits.discrete or traits.has_values) and traits.continuous >= _LEAST_SIZE

    def turn(self, view: View) -> Steps:
        problem = self.context.problem
        starts = [given_point(problem.start, problem.variables, level / problem.units.variables) for level in _LEVELS]
        if (found := self.cycle.refiner.solve_as_given(starts, _MOST_MULTIPLICATIONS)) is not None:
            yield Start(found, NEARBY)
        elif not self.context.budget.stopped:
            self.cycle.refiner.confirmer.onto_rows(starts[-1])  # an idle plant is a point that windows can build on
        return Turn(is_spent=True)
