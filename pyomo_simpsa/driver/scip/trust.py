"""How far SCIP's bound can be trusted. Its tolerances are absolute, and act on the problem as it is handed over."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops

_FEASIBILITY = 1e-6  # SCIP's `numerics/feastol`
_LEVEL = 2.0**5  # of the objective at the best point
_WIDEST_SPREAD = 1e4  # between the terms of one sum. The tolerance on the largest then hides a hundredth of the least


def objective_factor(presolved: Presolved, best: Point | None) -> float:
    typical = presolved.problem.sizes.objective
    size = typical if best is None or not best.objective else max(abs(best.objective), _FEASIBILITY * typical)
    return float(2.0 ** math.floor(math.log2(_LEVEL / size)))


def margin(presolved: Presolved, bound: float, factor: float) -> float:
    """What to take off a bound of the multiplied objective, in the problem's own unit."""
    return _FEASIBILITY * (1 + abs(bound)) / factor


def is_well_scaled(presolved: Presolved) -> bool:
    """Whether no sum has a term that can move it so much further than another that the tolerance hides the second."""
    tape, ranges = presolved.problem.tape, presolved.ranges
    sums = tape.code[(tape.code["op"] == ops.LINEAR) & (tape.code["last"] - tape.code["first"] > 1)]
    if not len(sums):
        return True
    widths = (ranges.high - ranges.low)[tape.terms["node"]]
    moves = np.abs(tape.terms["coefficient"]) * np.minimum(
        widths, np.maximum(presolved.problem.sizes.nodes, 1e-300)[tape.terms["node"]]
    )
    ends = np.stack([sums["first"], sums["last"]], axis=1).ravel().astype(np.int64)
    moves = np.append(np.where(moves > 0, moves, np.nan), np.nan)
    return not (np.fmax.reduceat(moves, ends)[::2] > _WIDEST_SPREAD * np.fmin.reduceat(moves, ends)[::2]).any()
