"""The values in the user's model."""

from __future__ import annotations

from pyomo_simpsa.nlp.refiner import PLAIN, WARM
from pyomo_simpsa.search.move import Move, Start, Steps, Turn, View


class GivenValues(Move):
    name = "given values"
    takes_black_boxes = True

    def opens(self) -> bool:
        has_start = self.traits.has_black_boxes or self.traits.has_any_value
        return has_start and self.cycle.refines_given_points and self.context.number == 0

    def turn(self, view: View) -> Steps:
        for x in view.given:
            yield Start(self.designs.repaired(x), PLAIN if view.best is None else WARM)
        return Turn()
