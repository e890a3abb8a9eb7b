"""M-SIMPSA's own move of the design."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_ATTEMPTS = 12
_IDLE = 1e-6


class Flip(Move):
    """Change one to three discrete variables of the accepted point, and repair the rest."""

    name, switch = "flip", "flips"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0

    def terms(self) -> Terms:
        return Terms(2.0, needs_current=True)

    def turn(self, view: View) -> Steps:
        assert view.current is not None
        for attempt in range(_ATTEMPTS):
            x = self._neighbour(view.current.x, 1 + min(self.random.geometric(0.7) - 1 + attempt // 4, 3))
            if x is not None and self.random.random() * 8 ** min(self.designs.times_tried(x), 9) < 1:
                yield Start(self._wake(x), is_local=True)
                break
        return Turn()

    def _neighbour(self, x: Array, changes: int) -> Array | None:
        variables, wanted, order = self.variables, x.copy(), self.random.permutation(self.discrete)
        changed, kept = order[:changes], order[changes:]
        raised = x[order] > variables["lower"][order]
        if raised.any() and self.random.random() < 0.3:  # units in use are few, so a blind choice would rarely drop one
            first = int(raised.argmax())
            order[[0, first]] = order[[first, 0]]
        for j in changed.tolist():
            low, high = variables["low"][j], variables["high"][j]
            size = 1 if self.random.random() < 0.7 else math.floor((high - low + 1) ** self.random.random())
            upward = x[j] <= low or (x[j] < high and self.random.random() < 0.5)
            wanted[j] = min(max(x[j] + (size if upward else -size), low), high)
        in_use = x[kept] > variables["lower"][kept]
        return self.designs.rounded(wanted, np.concatenate([changed, kept[in_use], kept[~in_use]]))

    def _wake(self, x: Array) -> Array:
        """Variables at zero may belong to a unit just switched on, and would stay there if started there."""
        if self.random.random() < 0.5:
            idle = self.continuous[np.abs(x[self.continuous]) < _IDLE]
            x[idle] = math.nan
        return x
