"""A move whose cost grows no faster than the model."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.neighbourhoods import Neighbourhoods
from pyomo_simpsa.search.traits import Traits

_LARGE = 600  # continuous variables
_WINDOW = 50, 300


class Window(Move):
    """Redraw one part of a large model, and refine only that part."""

    name, switch = "window", "shakes"
    _has_begun = False

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous >= _LARGE and traits.rows > 0

    def terms(self) -> Terms:
        return Terms(self.within_design(2.0), needs_current=self._has_begun)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        """If nothing else is known and the point with all flows at zero is feasible, the first turn builds on that."""
        is_first, self._has_begun = not self._has_begun, True
        if view.current is not None and view.current.is_feasible:
            yield self._redrawn(view.current.x)
        elif is_first and not len(self.discrete):
            self.cycle.judge(np.clip(0.0, self.variables["lower"], self.variables["upper"]))
            for _ in range(len(self.continuous) // _WINDOW[0]):
                if (best := self.context.incumbents.best) is not None:
                    yield self._redrawn(best.x)
        return Turn(terms=self.terms())

    def _redrawn(self, x: Array) -> Start:
        self.context.budget.spend(work.propagation(1, self.traits.evaluation))
        nearness = self._neighbourhoods.nearness(self.random.choice(self.continuous, 1))[self.continuous]
        order, size = self.continuous[np.argsort(-nearness)], self.random.integers(*_WINDOW)
        x, redrawn = x.copy(), order[: size // 3]
        x[redrawn] = scattered_point(self.random, self.variables)[redrawn]
        return Start(x, Approach(held=order[size:]))
