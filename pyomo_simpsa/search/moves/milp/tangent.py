"""A neighbourhood with tangents at the accepted point in place of the envelopes. They may be broken at a price."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.milp.programs import LinearProgram
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.search.move import Steps, Turn, View
from pyomo_simpsa.search.moves.milp.neighbourhood import Neighbourhood

_SLACK_PRICE = 10.0  # times the objective, for breaking a tangent by the size of its terms
_ROWS_FIRST, _FAINT = 0.7, 0.01  # how often, from an infeasible point, the objective counts only this much


class Tangent(Neighbourhood):
    name, _share = "tangent", 2.0

    def turn(self, view: View) -> Steps:
        return (yield from super().turn(view)) if self._is_nonconvex else Turn(is_spent=True)

    def _relax(self, box: Array, x: Array, cutoff: float) -> Relaxation | None:
        return self.cycle.relaxer.relax(box, cutoff, left_out=self.cycle.relaxer.structure.nonconvex)

    def _steered(self, relaxation: Relaxation, program: LinearProgram, current: Point) -> LinearProgram:
        relaxer, size = self.cycle.relaxer, 1 + abs(float(np.nan_to_num(current.objective)))
        rows = relaxation.as_rows(relaxer.cuts.guide(current.x, relaxer.structure.nonconvex).rows)
        magnitudes = np.bincount(rows.owners, np.abs(rows.entries), len(rows.counts))
        if not current.is_feasible and self.random.random() < _ROWS_FIRST:
            program = program._replace(cost=_FAINT * program.cost)
        return program.with_soft_rows(rows, _SLACK_PRICE * size / np.clip(magnitudes, 1e-3, 1 + 0.1 * size))
