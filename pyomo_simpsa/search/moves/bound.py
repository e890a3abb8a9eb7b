"""Work on the bound."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.search.move import Move, Reach, Start, Steps, Terms, Turn, View

_LEAST_STEP, _STEP_PER_NODE = 4e6, 3e4  # work, at first
_MILP_STEP = 5.0  # times that, for the first step that is not linear


class Bound(Move):
    """Take the prover's next step, and try the points of its relaxation."""

    name = "bound"
    _step = 0.0

    def terms(self) -> Terms:
        return Terms(next_work=self._step or _LEAST_STEP + _STEP_PER_NODE * self.traits.nodes)

    def turn(self, view: View) -> Steps:
        step = self.terms().next_work
        points, is_stuck, was_cut_short = self.cycle.prover.advance(step)
        self._step = step * (_MILP_STEP if not self._step else 2 if was_cut_short else 1)
        for x in points[: self.cycle.can_relax]:
            whole = self.designs.rounded(x, self.discrete[np.argsort(-x[self.discrete])])
            if whole is not None:
                yield Start(whole)
        return Turn(is_stuck, self.terms(), reach=Reach.NOTHING if was_cut_short else Reach.REGION)
