"""From a random start, a flowsheet seldom converges. By continuation, it stays converged."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import WARM
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_MOST_MOVED, _REACH = 6, 10.0  # decisions in one turn, and the factor by which each may change
_FIRST_STRIDE, _MOST_STRIDES = 0.25, 4  # of the way to a random goal; a turn that gets that far is independent
_ROUGHLY = WARM._replace(tolerance=1e-6, weight=0.0, iterations=30)  # a stride that takes more is too long


class Steer(Move):
    """Take some decisions toward random values."""

    name = "steer"
    switch = "equations"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.is_flowsheet and traits.is_nearly_square

    def priority(self) -> Priority:
        return Priority(self.within_design(4.0), needs_current=True)

    def turn(self, view: View) -> Steps:
        assert view.current is not None
        if not view.current.is_feasible or (box := self.cycle.refiner.box_of(view.current.x)) is None:
            return Turn()
        decisions = self.random.permutation(self.cycle.flowsheet.decisions(view.current.x, box))
        if len(decisions):
            count = 1 + self.random.integers(min(_MOST_MOVED, 1 + len(decisions) // 2))
            x, way = self._follow(view.current.x, box, decisions[:count])
            if way:
                yield Start(x, WARM, is_independent=way >= _FIRST_STRIDE)
        return Turn(is_spent=not len(decisions) and not len(self.discrete))

    def _follow(self, x: Array, box: Array, moved: Array) -> tuple[Array, float]:
        """Solve the rows with these variables held ever nearer to their goals. Also return the share of the way."""
        origins = x[moved]
        goals = self._goals(x, box)[moved]
        way = 0.0
        stride = _FIRST_STRIDE
        for _ in range(_MOST_STRIDES):
            wanted = min(way + stride, 1.0)
            held = box.copy()
            held["lower"][moved] = held["upper"][moved] = origins + wanted * (goals - origins)
            solution = self.cycle.refiner.solve(x, held, _ROUGHLY)
            if solution.converged:
                x = solution.x
                way = wanted
                stride *= 3
            else:
                stride /= 4
            if way >= 1 or (way and not solution.converged):
                break
        return x, way

    def _goals(self, x: Array, box: Array) -> Array:
        """Bounds are often generous, so a goal is also kept within a factor of the value, or of its typical size."""
        reach = _REACH * np.maximum(np.abs(x), self.context.problem.variable_sizes / _REACH)
        region = box.copy()
        region["low"] = np.clip(-reach, box["low"], box["high"])
        region["high"] = np.clip(reach, box["low"], box["high"])
        return random_point(self.random, region)
