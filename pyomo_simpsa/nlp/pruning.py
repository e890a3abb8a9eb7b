"""Cut a local solve down to the part of a superstructure that is on.

What belongs to a unit that is off is constant, or is pressed one way only and so rests on a bound.
"""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.boxes import REDUNDANT
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.intervals import Ranges, propagate
from pyomo_simpsa.tape.pressures import BOTH, DOWN, UP, slope_signs, spread_pressures
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced
from pyomo_simpsa.tape.schedule import Tape

PASSES = 4  # one each for a unit's cost, its area, its mean temperature difference and its approaches
_MOST_KEPT = 0.4  # of the tape. With more, laying the solve out again costs more than it saves


def with_idle_variables_held(problem: Problem, box: Array, x: Array, ranges: Ranges) -> Array:
    """No optimum is lost: each variable that is held is at a value that suits all that it enters."""
    box = box.copy()
    rows = problem.rows
    enforced = is_enforced(rows, box["lower"])
    slack = REDUNDANT * problem.sizes.rows
    for _ in range(PASSES):
        propagate(problem.tape, rows, box, ranges, 0, 0.0)
        pressures = np.zeros(len(ranges.low), np.int64)
        pressures[problem.objective] = DOWN
        pressures[rows["node"][enforced & (ranges.high[rows["node"]] > rows["upper"] + slack)]] |= DOWN
        pressures[rows["node"][enforced & (ranges.low[rows["node"]] < rows["lower"] - slack)]] |= UP
        spread_pressures(problem.tape, ranges, slope_signs(problem.tape, ranges), pressures)
        ways = pressures[problem.variable_nodes]
        values = np.where(ways == DOWN, box["lower"], np.where(ways == UP, box["upper"], x))
        is_idle = (ways != BOTH) & (box["lower"] < box["upper"]) & np.isfinite(values)
        if not is_idle.any():
            break
        for field in ("lower", "upper", "low", "high"):
            box[field][is_idle] = values[is_idle]
    return box


def pruned(functions: Functions, roots: Array, ranges: Ranges, x: Array, box: Array) -> Functions | None:
    """With what the box makes constant folded in, and without what these roots do not need. None if most is left."""
    tape = functions.tape
    pressures = np.zeros(len(tape.values), np.int64)
    pressures[roots] = BOTH
    spread_pressures(tape, ranges, np.zeros(len(tape.terms), np.int64), pressures)
    is_moving = (pressures > 0) & (ranges.low < ranges.high)
    if np.count_nonzero(is_moving) > _MOST_KEPT * len(tape.code):
        return None
    values = functions.run(x.copy(), box, forgiving=True).copy()
    code = tape.code[is_moving[tape.code["out"]]]
    readers, terms = Tape(code, tape.terms, values).arguments()
    owners = np.repeat(np.arange(len(code)), code["last"] - code["first"])
    is_folded = (readers["op"] == ops.LINEAR) & ~is_moving[terms["node"]]
    folded = terms[is_folded]
    code["constant"] += np.bincount(owners[is_folded], folded["coefficient"] * values[folded["node"]], len(code))
    edges = np.searchsorted(owners[~is_folded], np.arange(len(code) + 1))
    code["first"], code["last"] = edges[:-1], edges[1:]
    part = Tape(code, terms[~is_folded], values)
    return Functions(part, find_gradients(part, np.arange(len(x)), roots), functions.objective)
