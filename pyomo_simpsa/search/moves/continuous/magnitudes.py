"""Even draws would miss all but the top decades of a wide range."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.cycle import LARGEST_SUBSPACE, Cycle
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_WIDE = 1e5  # the ratio of a range's ends from which it is likely to be meant by order of magnitude
_REACH = 1e10  # how far from its typical size a variable is drawn, toward zero or a missing bound
_WITHOUT_WIDE_RANGES, _DELAY = 0.15, 5e6  # its share then, and the work that it waits for


class Magnitudes(Move):
    """Redraw the order of magnitude of a few variables, and refine each relative to its own value."""

    name, switch = "magnitudes", "magnitudes"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous > 0

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        lower, upper = self.variables["lower"][self.continuous], self.variables["upper"][self.continuous]
        least, most = np.maximum(lower, -upper), np.maximum(-lower, upper)
        sizes = self.context.problem.variable_sizes[self.continuous]
        self._is_wide = (most > _WIDE * np.where(least > 0, least, sizes)) & (most < math.inf)
        self._low, self._high = (
            np.log(np.where(least > 0, least, sizes / _REACH)),
            np.log(np.minimum(most, sizes * _REACH)),
        )

    def terms(self) -> Terms:
        if self._is_wide.any():
            return Terms(self.within_design(1.0))
        return Terms(self.within_design(_WITHOUT_WIDE_RANGES), _DELAY + 30 * self.traits.evaluation)

    def turn(self, view: View) -> Steps:
        random = self.random
        x = (
            self.designs.repaired(scattered_point(random, self.variables))
            if view.current is None
            else view.current.x.copy()
        )
        odds = np.abs(self._high - self._low) * (1 + 3 * self._is_wide) + 1e-9
        count = math.ceil(min(len(self.continuous), LARGEST_SUBSPACE) ** random.random())
        chosen = random.choice(len(self.continuous), count, replace=False, p=odds / odds.sum())
        low, high, variables = self._low[chosen], self._high[chosen], self.variables[self.continuous[chosen]]
        is_negative = (variables["upper"] <= 0) | ((variables["lower"] < 0) & (random.random(count) < 0.5))
        x[self.continuous[chosen]] = np.where(is_negative, -1, 1) * np.exp(low + (high - low) * random.random(count))
        yield Start(x, Approach(is_relative=True))
        return Turn()
