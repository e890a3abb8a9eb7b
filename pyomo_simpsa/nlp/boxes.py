"""What a box leaves for a local solver to do: its free variables with their scales, and its live rows."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.presolve.bounds import is_pinned
from pyomo_simpsa.tape.derivatives import Gradients
from pyomo_simpsa.tape.intervals import Ranges

REDUNDANT = 1e-12  # of a row's size


@kernel
def find_scales(box: Array, sizes: Array, x: Array, is_relative: bool, scales: Array) -> int:
    """Each free variable's size at x, but at least 1 unless its whole range is smaller. Return how many are free."""
    free = 0
    for j in range(len(box)):
        variable = box[j]
        size = abs(x[j])
        width = variable.high - variable.low
        if not (is_relative and size > 0):
            size = max(min(max(width, 1e-12), max(1.0, size)), min(size, 1.0) * (width < 1e-2))
        is_free = not is_pinned(variable.lower, variable.upper, sizes[j], variable.discrete)
        scales[j] = 2.0 ** np.floor(np.log2(size) + 0.5) if is_free else 0.0
        free += scales[j] > 0
    return free


@kernel
def find_live_rows(
    rows: Array, sizes: Array, box: Array, ranges: Ranges, gradients: Gradients, scales: Array, live: Array
) -> None:
    """The rows that the design enforces, that a free variable moves, and that the box does not already guarantee."""
    for r in range(len(rows)):
        row = rows[r]
        slack = REDUNDANT * sizes[r]
        live[r] = False
        is_binding = ranges.low[row.node] < row.lower - slack or ranges.high[row.node] > row.upper + slack
        if is_binding and (row.guard < 0 or box[row.guard].lower > 0.5):
            for k in range(gradients.start[row.node], gradients.stop[row.node]):
                if scales[gradients.columns[k]] > 0:
                    live[r] = True
                    break
