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


def margin(bound: float, factor: float) -> float:
    """What to take off a bound of the multiplied objective, in the problem's own unit."""
    return _FEASIBILITY * (1 + abs(bound)) / factor


def is_well_scaled(presolved: Presolved) -> bool:
    """Whether each nonlinear term has finite ends, and the tolerance on no term of a sum hides another."""
    tape = presolved.problem.tape
    ranges = presolved.ranges
    sums = tape.code[(tape.code["op"] == ops.LINEAR) & (tape.code["last"] - tape.code["first"] > 1)]
    is_open = np.isinf(ranges.high - ranges.low)[tape.code["out"][tape.code["op"] > ops.LINEAR]]
    if is_open.any():
        return False
    if not len(sums):
        return True
    spans = np.minimum(ranges.high - ranges.low, presolved.problem.sizes.nodes)
    moves = np.abs(tape.terms["coefficient"]) * spans[tape.terms["node"]]
    ends = np.stack([sums["first"], sums["last"]], axis=1).ravel().astype(np.int64)
    moves = np.append(np.where(moves > 0, moves, np.nan), np.nan)
    return not (np.fmax.reduceat(moves, ends)[::2] > _WIDEST_SPREAD * np.fmin.reduceat(moves, ends)[::2]).any()
