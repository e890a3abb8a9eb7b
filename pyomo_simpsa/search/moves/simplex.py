"""SIMPSA, for what a local solve cannot follow."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_SHARE, _DELAY = 0.3, 50  # the second is evaluations for each row, where there is a local solve
_HOT = 0.7  # how often a run starts hot, from a random point


class SimplexRun(Move):
    """A SIMPSA run for the accepted design, from a temperature and over a share of the intervals drawn afresh."""

    name = "simplex"
    switch = "simplex"
    takes_black_boxes = True

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous > 0 and traits.trusts_each_value

    def priority(self) -> Priority:
        delay = _DELAY * self.traits.rows * self.traits.evaluation if self.traits.refines else 0.0
        return Priority(self.within_design(_SHARE), delay, needs_current=True)

    def turn(self, view: View) -> Steps:
        assert view.current is not None
        if (box := self.cycle.refiner.box_of(view.current.x)) is not None:
            temperature = self.cycle.spreads[0] * 10 ** self.random.uniform(-4, -1)
            hot = self.random.random() < _HOT
            share = 1.0 if hot else 10 ** self.random.uniform(-4, 0)
            start = scattered_point(self.random, box) if hot else view.current.x
            point = self.cycle.simplex(start, box, share, temperature if hot else 0.0, moves=100)
            if point is not None and not np.array_equal(point.x, view.current.x):
                yield Start(point.x)
        return Turn()
