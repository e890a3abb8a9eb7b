"""M-SIMPSA's own move of the design."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_ATTEMPTS = 12
_IDLE = 1e-6


class Flip(Move):
    """Change one to three discrete variables of the accepted point, and repair the rest."""

    name = "flip"
    switch = "flips"
    takes_black_boxes = True

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0

    def priority(self) -> Priority:
        return Priority(2.0, needs_current=True)

    def turn(self, view: View) -> Steps:
        assert view.current is not None
        for attempt in range(_ATTEMPTS):
            x = self._neighbour(view.current.x, 1 + min(self.random.geometric(0.7) - 1 + attempt // 4, 3))
            if x is not None and self.random.random() * 8 ** min(self.designs.times_tried(x), 9) < 1:
                yield Start(self._wake(x), is_local=True)
                break
        return Turn()

    def _neighbour(self, x: Array, changes: int) -> Array | None:
        variables = self.variables
        wanted = x.copy()
        order = self.random.permutation(self.discrete)
        changed = order[:changes]
        kept = order[changes:]
        raised = x[order] > variables["lower"][order]
        if raised.any() and self.random.random() < 0.3:  # units in use are few, so a blind choice would rarely drop one
            first = int(raised.argmax())
            order[[0, first]] = order[[first, 0]]
        stepped = changed.copy()
        for k, j in enumerate(changed.tolist()):
            if (ordered := self.designs.ordered_sets.get(j)) is None:
                wanted[j] = self._stepped(x[j], variables["low"][j], variables["high"][j])
            else:
                stepped[k] = ordered.members[int(self._stepped(x[ordered.members].argmax(), 0, len(ordered.sizes) - 1))]
                wanted[stepped[k]] = 1.0
        in_use = x[kept] > variables["lower"][kept]
        return self.designs.rounded(wanted, np.concatenate([stepped, kept[in_use], kept[~in_use], changed]))

    def _stepped(self, value: float, low: float, high: float) -> float:
        size = 1 if self.random.random() < 0.7 else math.floor((high - low + 1) ** self.random.random())
        upward = value <= low or (value < high and self.random.random() < 0.5)
        return min(max(value + (size if upward else -size), low), high)

    def _wake(self, x: Array) -> Array:
        """Variables at zero may belong to a unit just switched on, and would stay there if started there."""
        if self.random.random() < 0.5:
            idle = self.continuous[np.abs(x[self.continuous]) < _IDLE]
            x[idle] = math.nan
        return x
