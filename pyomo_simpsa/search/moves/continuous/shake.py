"""A jump to another basin of the same design."""

from __future__ import annotations

import math

from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits


class Shake(Move):
    """Redraw some of the accepted point's continuous variables."""

    name, switch = "shake", "shakes"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous > 0

    def terms(self) -> Terms:
        return Terms(self.within_design(1.0), needs_current=True)

    def turn(self, view: View) -> Steps:
        assert view.current is not None
        x, size = view.current.x.copy(), len(self.continuous)
        chosen = self.random.choice(self.continuous, math.ceil(size ** self.random.uniform(0.3, 1)), replace=False)
        x[chosen] = scattered_point(self.random, self.variables)[chosen]
        yield Start(x, is_local=True)
        return Turn()
