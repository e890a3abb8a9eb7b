"""A first start for a large model without values, which owes nothing to the sizes that presolve has estimated."""

from __future__ import annotations

from pyomo_simpsa.nlp.given import FLAT_FROM, FLAT_MULTIPLICATIONS, flat_starts
from pyomo_simpsa.nlp.refiner import NEARBY, Approach
from pyomo_simpsa.search.move import Move, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_FROM_ZERO = Approach(1e-2)  # its barrier parameter also sets how far the decisions are moved off their bounds


class Flat(Move):
    """Solve locally with all variables at one level, in the model's own units.

    The variables of a large model are mostly profiles in time or space. A flat profile is often near a solution, and a
    random one is far from any.
    """

    name = "flat"
    switch = "equations"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.refines and not (traits.discrete or traits.has_values) and traits.continuous >= FLAT_FROM

    def turn(self, view: View) -> Steps:
        if view.best is not None:
            return Turn(is_spent=True)
        starts = flat_starts(self.context.problem)
        if (found := self.cycle.refiner.solve_as_given(starts, FLAT_MULTIPLICATIONS)) is not None:
            yield Start(found, NEARBY)
        elif not self.context.budget.stopped:
            self.cycle.refiner.confirmer.onto_rows(starts[-1])  # an idle plant is a point that windows can build on
        if self.traits.is_nearly_square and self.traits.continuous > self.traits.plain_equalities:
            # A fit, or a control problem. With its rates near zero and its own scales, the states go to the data first.
            yield Start(starts[-1], _FROM_ZERO)
        return Turn(is_spent=True)
