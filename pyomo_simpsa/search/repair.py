"""Fix discrete variables one by one, as near their wanted values as the linear rows allow.

Each choice is propagated before the next is made. So switching a unit on switches its rival off, and switching it
off in a choose-one row picks another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel, signed, step
from pyomo_simpsa.presolve.linear import LinearRows
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.intervals import finite_part, narrow_variable, scaled

INF = math.inf
_SLACK, _ROUNDING = 1e-9, 1e-13  # of a row's typical size, and of its terms
_ALTERNATIVES = 5
CONFLICT = -1


@dataclass(frozen=True)
class Repairer(Bundle):
    linear: LinearRows
    pending: Array  # a stack of rows
    is_pending: Array
    changed: Array  # the variables that the last choice narrowed
    is_changed: Array
    previous: Array  # and what they were before
    counts: Array  # the lengths of `pending` and `changed`, and the terms visited

    @classmethod
    def allocate(cls, linear: LinearRows, size: int) -> Repairer:
        rows = len(linear.rows)
        return cls(
            linear, np.zeros(rows, np.int64), np.zeros(rows, bool), np.zeros(size, np.int64), np.zeros(size, bool),
            np.zeros(size, ops.VARIABLE), np.zeros(3, np.int64),
        )  # fmt: skip


@kernel
def fix_in_order(repairer: Repairer, box: Array, order: Array, wanted: Array, terms: int) -> int:
    """Fix these variables in the box, and pause after visiting this many terms.

    Return how many were fixed, or CONFLICT if one has no value that the earlier choices allow.
    """
    pause = repairer.counts[2] + terms
    for done, j in enumerate(order):
        if repairer.counts[2] >= pause:
            return done
        variable = box[j]
        value = min(max(np.floor(wanted[j] + 0.5), variable.lower), variable.upper)
        direction = 1.0 if wanted[j] >= value else -1.0
        fixed = variable.lower == variable.upper
        for k in range(_ALTERNATIVES):
            other = value + direction * ((k + 1) // 2) * (1 if k % 2 else -1)
            if not fixed and variable.lower <= other <= variable.upper:
                fixed = _try_value(repairer, box, j, other)
        if not fixed:
            return CONFLICT
    return len(order)


@step
def _try_value(repairer: Repairer, box: Array, j: int, value: float) -> bool:
    counts = repairer.counts
    possible = _narrow(repairer, box, j, value, value)
    patience = 20 + 5 * len(repairer.pending)
    while counts[0] > 0:
        counts[0] -= 1
        r = repairer.pending[counts[0]]
        repairer.is_pending[r] = False
        patience -= 1
        if possible and patience > 0:
            possible = _propagate_row(repairer, box, r)
    for k in range(counts[1]):
        other = repairer.changed[k]
        repairer.is_changed[other] = False
        if not possible:
            box[other].lower, box[other].upper = repairer.previous[other].lower, repairer.previous[other].upper
    counts[1] = 0
    return possible


@step
def _narrow(repairer: Repairer, box: Array, j: int, low: float, high: float) -> bool:
    variable = box[j]
    counts = repairer.counts
    linear = repairer.linear
    if not repairer.is_changed[j]:
        repairer.previous[j].lower, repairer.previous[j].upper = variable.lower, variable.upper
        repairer.is_changed[j] = True
        repairer.changed[counts[1]] = j
        counts[1] += 1
    if narrow_variable(variable, low, high):
        for r in linear.column_rows[linear.column_starts[j] : linear.column_starts[j + 1]]:
            if not repairer.is_pending[r]:
                repairer.is_pending[r] = True
                repairer.pending[counts[0]] = r
                counts[0] += 1
    return variable.lower <= variable.upper


@step
def _propagate_row(repairer: Repairer, box: Array, r: int) -> bool:
    linear = repairer.linear
    row = linear.rows[r]
    first = linear.starts[r]
    last = linear.starts[r + 1]
    repairer.counts[2] += last - first
    least_total = most_total = 0.0
    open_below = open_above = 0
    for t in range(first, last):
        least, most = scaled(linear.entries[t], box[linear.columns[t]].lower, box[linear.columns[t]].upper)
        least_total += finite_part(least)
        most_total += finite_part(most)
        open_below += least == -INF
        open_above += most == INF
    spare_above = row.upper - least_total + _SLACK + _ROUNDING * abs(least_total)
    spare_below = most_total - row.lower + _SLACK + _ROUNDING * abs(most_total)
    broken = (open_below == 0 and spare_above < 0) or (open_above == 0 and spare_below < 0)
    if row.guard >= 0 and box[row.guard].lower < 0.5:
        return _narrow(repairer, box, signed(row.guard), 0.0, 0.0) if broken else True
    for t in range(first, first if broken else last):
        j = linear.columns[t]
        entry = linear.entries[t]
        least, most = scaled(entry, box[j].lower, box[j].upper)
        high = finite_part(least) + spare_above if open_below == (least == -INF) else INF
        low = finite_part(most) - spare_below if open_above == (most == INF) else -INF
        if high < most or low > least:
            low, high = scaled(1 / entry, low, high)
            if not _narrow(repairer, box, j, low, high):
                return False
    return not broken
