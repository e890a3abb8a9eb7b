"""The bounds that the rows imply at a node (Savelsbergh, 1994). Those of integers round, which no pivot would find."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, signed, step, table
from pyomo_simpsa.relaxation.milp.tree.vertex import Vertex

_SLACK = 1e-6  # more than the simplex lets a row, or a bound, be broken by
_WORTH_PASSING_ON = 0.2  # the share of its range that a continuous column must lose
_MOST_PASSES = 3  # over the rows, at one node

_COLUMN = table(lower="f8", upper="f8", root_lower="f8", root_upper="f8", is_integer="?")
_QUEUE = table(first="i8", last="i8")


@dataclass(frozen=True)
class Domains(Bundle):
    vertex: Vertex
    columns: Array
    pending: Array  # constraints, in a ring
    is_pending: Array
    queue: Array  # one element

    @classmethod
    def allocate(cls, vertex: Vertex, integers: Array) -> Domains:
        columns = np.zeros(len(vertex.cost), _COLUMN)
        count = len(vertex.constraints)
        columns["lower"] = columns["root_lower"] = vertex.constraints["lower"][: len(columns)]
        columns["upper"] = columns["root_upper"] = vertex.constraints["upper"][: len(columns)]
        columns["is_integer"][integers] = True
        return cls(vertex, columns, np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(1, _QUEUE))


@step
def widen(domains: Domains) -> None:
    """Back to the bounds of the root."""
    for j in range(len(domains.columns)):
        column = domains.columns[j]
        column.lower, column.upper = column.root_lower, column.root_upper


@step
def narrow(domains: Domains, j: int, lower: float, upper: float) -> None:
    column = domains.columns[j]
    queue = domains.queue[0]
    rows = domains.vertex.by_column
    if lower <= column.lower and upper >= column.upper:
        return
    column.lower, column.upper = max(column.lower, lower), min(column.upper, upper)
    for t in range(rows.starts[j] + 1, rows.starts[j + 1]):  # the first is the column's own bound
        if not domains.is_pending[rows.indices[t]]:
            domains.is_pending[rows.indices[t]] = True
            domains.pending[queue.last % len(domains.pending)] = rows.indices[t]
            queue.last += 1


@step
def propagate(domains: Domains) -> bool:
    """Return whether any point may be left."""
    queue = domains.queue[0]
    is_possible = True
    patience = queue.first + _MOST_PASSES * len(domains.pending)
    while queue.first < queue.last:
        i = domains.pending[queue.first % len(domains.pending)]
        queue.first += 1
        if is_possible and queue.first < patience:
            is_possible = _propagate_row(domains, i)
        domains.is_pending[i] = False
    return is_possible


@step
def _propagate_row(domains: Domains, i: int) -> bool:
    """No column may move from its best end by more than the row has to spare."""
    rows = domains.vertex.by_row
    limits = domains.vertex.constraints[i]
    least = 0.0
    most = 0.0
    widest = 0.0
    slack = _SLACK
    for t in range(rows.starts[i], rows.starts[i + 1]):
        column = domains.columns[rows.indices[t]]
        a, b = rows.entries[t] * column.lower, rows.entries[t] * column.upper
        least += min(a, b)
        most += max(a, b)
        widest = max(widest, abs(a - b))
        slack += _SLACK * abs(rows.entries[t])
    domains.vertex.tally[0].work += work.PER_SPARSE_ENTRY * (8 + 2 * (rows.starts[i + 1] - rows.starts[i]))
    above, below = limits.upper - least + slack, most - limits.lower + slack
    if min(above, below) < 0 or min(above, below) >= widest:
        return min(above, below) >= 0
    for t in range(rows.starts[i], rows.starts[i + 1]):
        column = domains.columns[rows.indices[t]]
        entry = rows.entries[t]
        up, down = (above / entry, below / entry) if entry > 0 else (-below / entry, -above / entry)
        if column.is_integer:
            up, down = np.floor(up + _SLACK), np.floor(down + _SLACK)
        if min(up, down) < (column.upper - column.lower) * (1.0 if column.is_integer else 1 - _WORTH_PASSING_ON):
            narrow(domains, signed(rows.indices[t]), column.upper - down, column.lower + up)
            if column.lower > column.upper:
                return False
    return True
