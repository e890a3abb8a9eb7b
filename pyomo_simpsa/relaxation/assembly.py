"""Turn rows over nodes into rows that HiGHS can be trusted with. Every change made here only relaxes them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, kernel, signed, step
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.relaxation.structure import Structure
from pyomo_simpsa.tape.intervals import scaled

INF = math.inf
_SMALLEST_ENTRY = 2e-9  # HiGHS would drop it without a thought for the row's limits
_CANCELLED = 1e-13


@dataclass(frozen=True)
class _Columns(Bundle):
    nodes: Array
    terms: Array
    is_inlined: Array
    lower: Array
    upper: Array
    dense: Array
    is_touched: Array
    touched: Array


class Assembler:
    def __init__(self, structure: Structure, lower: Array, upper: Array) -> None:
        """Columns past the graph's nodes may follow them."""
        self._structure = structure
        size = len(lower)
        is_inlined = np.append(structure.is_inlined, np.zeros(size - len(structure.nodes), bool))
        self._columns = _Columns(
            structure.nodes,
            structure.terms,
            is_inlined,
            lower,
            upper,
            np.zeros(size),
            np.zeros(size, bool),
            np.zeros(size, np.int64),
        )
        self._lengths = np.ones(size + 1, np.int64)
        self._lengths[: len(structure.nodes)] += structure.is_inlined * (
            structure.nodes["last"] - structure.nodes["first"]
        )

    def rows(self, rows: Rows, largest: float) -> Rows:
        """Write out inlined sums and fixed columns. Drop rows that cannot bind, or have an entry this large."""
        room = self._lengths[rows.columns].sum()
        count = len(rows.counts)
        out = Rows(
            np.zeros(count, np.int64), np.zeros(room, np.int64), np.zeros(room), np.zeros(count), np.zeros(count)
        )
        arrays: Any = (*rows, *out, largest)
        count, room = _assemble(self._columns, *arrays)
        return Rows(out.counts[:count], out.columns[:room], out.entries[:room], out.lower[:count], out.upper[:count])

    def cost(self, node: int) -> tuple[Array, float]:
        """The node as a vector over the columns, and a constant."""
        cost = np.zeros(len(self._columns.lower))
        return cost, _expand_into(self._columns, node, cost)

    def complete(self, point: Array) -> Array:
        """Fill in the values of the inlined sums."""
        _complete(self._columns, self._structure.problem.tape.code, point)
        return point


@kernel
def _assemble(
    columns: _Columns, counts: Array, nodes: Array, weights: Array, lower: Array, upper: Array,
    new_counts: Array, new_columns: Array, new_entries: Array, new_lower: Array, new_upper: Array, largest: float,
) -> tuple[int, int]:  # fmt: skip
    kept = written = end = 0
    for r in range(len(counts)):
        first = end
        end += counts[r]
        touched = signed(0)
        constant = 0.0
        size = 0.0
        for t in range(first, end if lower[r] > -INF or upper[r] < INF else first):
            touched, part = _add_node(columns, nodes[t], weights[t], touched)
            constant += part
            size += abs(part)
        low, high = lower[r] - constant - _CANCELLED * size, upper[r] - constant + _CANCELLED * size
        if lower[r] == upper[r]:
            low = high = lower[r] - constant
        start = written
        least = 0.0
        most = 0.0
        steepest = 0.0
        for k in range(touched):
            j = columns.touched[k]
            entry = columns.dense[j]
            columns.dense[j] = 0.0
            columns.is_touched[j] = False
            down, up = scaled(entry, columns.lower[j], columns.upper[j])
            if abs(entry) < _SMALLEST_ENTRY:
                low, high = low - up, high - down
            else:
                new_columns[written] = j
                new_entries[written] = entry
                written += 1
                least += down
                most += up
                steepest += abs(entry)
        if written > start and steepest + 1e-3 * size < largest and (least < low or most > high):
            new_counts[kept] = written - start
            new_lower[kept] = low
            new_upper[kept] = high
            kept += 1
        else:
            written = start
    return kept, written


@step
def _add_node(columns: _Columns, node: int, weight: float, touched: int) -> tuple[int, float]:
    """Return the number of columns touched so far, and the node's constant part."""
    if node < 0 or not columns.is_inlined[node]:
        return _add_term(columns, node, weight, touched)
    entry = columns.nodes[node]
    constant = weight * entry.constant
    for t in range(entry.first, entry.last):
        touched, part = _add_term(
            columns, signed(columns.terms[t].node), weight * columns.terms[t].coefficient, touched
        )
        constant += part
    return touched, constant


@step
def _add_term(columns: _Columns, node: int, weight: float, touched: int) -> tuple[int, float]:
    constant = 0.0
    while node >= 0 and columns.is_inlined[node]:  # another sum reads it, so it has one term at most
        entry = columns.nodes[node]
        constant += weight * entry.constant
        if entry.first == entry.last:
            return touched, constant
        node = signed(entry.a)
        weight = weight * columns.terms[entry.first].coefficient
    if node < 0 or columns.lower[node] == columns.upper[node]:
        return touched, constant + weight * (1.0 if node < 0 else columns.lower[node])
    if not columns.is_touched[node]:
        columns.is_touched[node] = True
        columns.touched[touched] = node
        touched += 1
    columns.dense[node] += weight
    return touched, constant


@kernel
def _expand_into(columns: _Columns, node: int, cost: Array) -> float:
    touched, constant = _add_node(columns, node, 1.0, signed(0))
    for k in range(touched):
        j = columns.touched[k]
        cost[j] = columns.dense[j]
        columns.dense[j] = 0.0
        columns.is_touched[j] = False
    return constant


@kernel
def _complete(columns: _Columns, code: Array, point: Array) -> None:
    for i in range(len(code)):
        node = code[i]
        if columns.is_inlined[node.out]:
            point[node.out] = node.constant
            for t in range(node.first, node.last):
                point[node.out] += columns.terms[t].coefficient * point[columns.terms[t].node]
