"""The one move that always applies."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Reach, Start, Steps, Terms, Turn, View

_LEAST_SIZE = 100  # variables. A smaller model is searched thoroughly in no time
_FEWEST_AGREEING, _AGREEING_VARIABLES = 3, 1000  # starts; and in a smaller model as many as make up so many variables


class Scatter(Move):
    """A random point, with its design repaired.

    On a large smooth model it also tests whether there is just one optimum. It goes first if a start was given, and
    stays first for as long as every start ends at the best value.
    """

    name = "scatter"
    _agreeing, _is_test_over = 0, False

    @property
    def _is_testing(self) -> bool:
        traits, is_smooth = self.traits, self.cycle.can_relax and not self.cycle.has_kinks
        is_suited = is_smooth and traits.refines and not traits.discrete and traits.continuous >= _LEAST_SIZE
        return is_suited and self.context.incumbents.size == 1 and not self._is_test_over

    def terms(self) -> Terms:
        has_start = np.isfinite(self.context.problem.start).any()
        return Terms(math.inf if self._is_testing and (has_start or self._agreeing) else 1.0)

    def turn(self, view: View) -> Steps:
        x = self.designs.rounded(scattered_point(self.random, self.variables), self.random.permutation(self.discrete))
        point = None if x is None else (yield Start(x, is_independent=True)).point
        if not self._is_testing:
            return Turn()
        best, is_feasible = view.best, point is not None and point.is_feasible
        self._is_test_over = not is_feasible or bool(point and best and (point.gains_on(best) or best.gains_on(point)))
        self._agreeing += best is not None and not self._is_test_over
        if self._agreeing < self.traits.effort * max(_FEWEST_AGREEING, _AGREEING_VARIABLES / self.traits.continuous):
            return Turn(terms=self.terms())
        self._is_test_over = True
        return Turn(terms=self.terms(), reach=Reach.ONE_OPTIMUM)
