"""The one move that always applies."""

from __future__ import annotations

from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Start, Steps, Turn, View


class Scatter(Move):
    """A random point, with its design repaired."""

    name = "scatter"

    def turn(self, view: View) -> Steps:
        x = self.designs.rounded(scattered_point(self.random, self.variables), self.random.permutation(self.discrete))
        if x is not None:
            yield Start(x, is_independent=True)
        return Turn()
