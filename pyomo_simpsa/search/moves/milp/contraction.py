"""Solve the relaxation in ever smaller boxes, each around the last solution, until its envelopes are nearly exact.

The first steps see the whole network, and the last ones are successive linear programming, as for blends in a refinery.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.search.move import Coverage, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.moves.milp.base import INF, MilpMove
from pyomo_simpsa.search.moves.milp.cover import Cover
from pyomo_simpsa.search.traits import Traits

_SHARE, _DELAY = 2.0, 5.0  # the second is times a neighbourhood's
_ROOTS = 4.0  # the work of a turn, in first linear programs. Those in small boxes are quicker
_LARGE = 600  # variables, from which it opens the search. In a smaller model, random starts are cheap
_NETWORK_ROWS = 0.25  # for each variable. With fewer balances, a local solve is the quicker way to a first point
_MOSTLY = 0.8  # of what is not convex must be products, whose envelopes close with the square of the box
_FIRST_RATE, _RATES = 0.6, (0.4, 0.75)  # by which a step shrinks the box
_LAST_WIDTH = 2e-3  # of the ranges. A local solve closes the rest
_NARROWEST_START = 0.05
_SPREAD = 0.5  # of the logarithms of the widths, so that no two turns take the same way
_RETREATS = 2  # from boxes that hold no point
_CLOSING = Approach(1e-5)


class Contraction(MilpMove):
    name = "contraction"
    switch = "neighbourhoods"
    _turns = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.has_milps and traits.refines and traits.continuous > 1

    def opens(self) -> bool:
        traits = self.traits
        is_network = traits.continuous >= _LARGE and traits.rows >= _NETWORK_ROWS * traits.continuous
        return is_network and not (traits.discrete or traits.has_values)

    def priority(self) -> Priority:
        return Priority(_SHARE, _DELAY * self._delay, _ROOTS * self._root_work)

    @cached_property
    def _is_bilinear(self) -> bool:
        """An envelope over an assumed range says too little."""
        structure = self.cycle.relaxer.structure
        ranges = self.context.presolved.ranges
        products = structure.products
        is_bounded = np.isfinite(ranges.high - ranges.low)
        bounded = products["node"][is_bounded[products["a"]] & is_bounded[products["b"]]]
        return self._is_nonconvex and np.isin(structure.nonconvex, bounded).mean() >= _MOSTLY

    @cached_property
    def _cover(self) -> Cover:
        return Cover(self.cycle.relaxer.structure, self.context.presolved.gradients)

    def turn(self, view: View) -> Steps:
        """A point that is feasible as it stands is kept, since a barrier may lead away from it."""
        if not (self._is_bilinear and len(self._cover.all())):
            return Turn(is_spent=True)
        self._turns += 1
        if (x := self._contracted(view)) is None:
            return Turn()
        found = self.cycle.judge(x)
        yield Start(x, _CLOSING)
        return Turn(found=found if found is not None and found.is_feasible else None, coverage=Coverage.REGION)

    def _contracted(self, view: View) -> Array | None:
        """The first turn shrinks all factors. Later ones may take one of each product, or begin at the best point."""
        random = self.random
        is_first = self._turns == 1
        whole = self._finite(self.context.presolved.variables.copy(), None if view.best is None else view.best.x)
        factors = self._cover.all() if is_first or random.random() < 0.5 else self._cover.draw(random)
        rate = _FIRST_RATE if is_first else random.uniform(*_RATES)
        ranges = (whole["upper"] - whole["lower"])[factors]
        if not is_first:
            ranges *= random.lognormal(0.0, _SPREAD, len(factors))
        middle = None
        width = 1.0
        if view.best is not None and not is_first and random.random() < 0.5:
            middle = view.best.x
            width = _NARROWEST_START ** random.random()
        x = None
        retreats = _RETREATS
        while width > _LAST_WIDTH and not self.context.budget.stopped:
            box = whole.copy()
            if middle is not None:
                box["lower"][factors] = np.maximum(whole["lower"][factors], middle[factors] - width * ranges)
                box["upper"][factors] = np.minimum(whole["upper"][factors], middle[factors] + width * ranges)
            if points := self._points_in(box):
                middle = x = points[0]
                width *= rate
            elif retreats and x is not None:
                retreats -= 1
                width /= rate
                rate = np.sqrt(rate)
            else:
                break
        return x

    def _points_in(self, box: Array) -> list[Array]:
        if (relaxation := self.cycle.relaxer.relax(box)) is None:
            return []
        return self._solve(relaxation, relaxation.program, INF, self._usual_work + self._root_work).points
