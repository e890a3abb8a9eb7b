"""Sparse L D L' without pivoting, row by row (Davis, Direct Methods for Sparse Linear Systems, chapter 4).

A regularised KKT matrix has such a factorisation in any order (Vanderbei, 1995), and the signs in D are its inertia.
No library that installs with pip can be called from a kernel for this, and a call through Python would cost more than
a whole iteration on most models.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import POLL, Array, call_python, signed, step

_REFINEMENTS = 4
_SHORT = 12  # entries of a column, up to which a block saves nothing
_BETWEEN_POLLS = 10_000_000  # multiplications
_SOLVED = 1e-11  # residual, relative to the right-hand side


@dataclass(frozen=True)
class Matrix(Bundle):
    """A symmetric matrix and its factors. Column k holds entries[starts[k]:starts[k + 1]], all above the diagonal."""

    starts: Array
    rows: Array
    entries: Array
    diagonal: Array
    parents: Array  # the elimination tree
    marks: Array
    reach: Array
    factor_starts: Array
    factor_ends: Array
    factor_rows: Array
    factor_entries: Array
    inverse_pivots: Array
    dense: Array
    residual: Array
    hook: Array  # one element: the address of a function that says whether to stop, or 0

    @classmethod
    def allocate(cls, size: int, entries: int, fill: int) -> Matrix:
        def indices(count: int) -> Array:
            return np.zeros(count, np.uint32)

        return cls(
            indices(size + 1), indices(entries), np.zeros(entries), np.zeros(size), indices(size), indices(size),
            indices(size), indices(size + 1), indices(size), indices(fill), np.zeros(fill), np.zeros(size),
            np.zeros(size), np.zeros(size), np.zeros(1, np.int64),
        )  # fmt: skip


@step
def analyse(matrix: Matrix, size: int) -> float:
    """Find the elimination tree and the room for each column of L. Return the multiplications in a factorisation."""
    parents = matrix.parents
    marks = matrix.marks
    counts = matrix.factor_ends
    for k in range(size):
        parents[k] = size
        marks[k] = k
        counts[k] = 0
        for t in range(matrix.starts[k], matrix.starts[k + 1]):
            i = matrix.rows[t]
            while marks[i] != k:
                parents[i] = min(parents[i], k)
                counts[i] += 1
                marks[i] = k
                i = parents[i]
    multiplications = 0.0
    for k in range(size):
        matrix.factor_starts[k + 1] = matrix.factor_starts[k] + counts[k]
        multiplications += 0.5 * counts[k] * counts[k]
    return multiplications


@step
def factorise(matrix: Matrix, size: int) -> int:
    """Return the number of negative pivots, or -1 if one vanishes or the hook says to stop."""
    negative = multiplications = 0
    for k in range(size):
        if multiplications > _BETWEEN_POLLS:
            if matrix.hook[0] and call_python(matrix.hook[0], signed(POLL)):
                return -1
            multiplications = 0
        pivot = matrix.diagonal[k]
        matrix.factor_ends[k] = matrix.factor_starts[k]
        place = _scatter(matrix, size, k)
        while place < size:
            i = signed(matrix.reach[np.uint32(place)])
            length = _length(matrix, i)
            if length > _SHORT and _begins_block(matrix, size, place):
                pivot -= _eliminate_block(matrix, i, k)
                place += 4
                multiplications += 4 * length
            else:
                pivot -= _eliminate(matrix, i, k, length)
                place += 1
                multiplications += length
        if not 0 < abs(pivot) < math.inf:
            return -1
        matrix.inverse_pivots[k] = 1 / pivot
        negative += pivot < 0
    return negative


@step
def _length(matrix: Matrix, i: int) -> int:
    """Of column i of L, so far."""
    return signed(matrix.factor_ends[np.uint32(i)]) - signed(matrix.factor_starts[np.uint32(i)])


@step
def _eliminate(matrix: Matrix, column: int, k: int, count: int) -> float:
    """Apply a column's first `count` entries to row k, and append its entry there. Return what the pivot loses."""
    dense = matrix.dense
    rows = matrix.factor_rows
    entries = matrix.factor_entries
    i = np.uint32(column)
    value = dense[i]
    dense[i] = 0.0
    start = matrix.factor_starts[i]
    end = matrix.factor_ends[i]
    for t in range(start, np.uint32(start + count)):
        dense[rows[t]] -= entries[t] * value
    rows[end] = k
    entries[end] = value * matrix.inverse_pivots[i]
    matrix.factor_ends[i] = end + 1
    return entries[end] * value


@step
def _begins_block(matrix: Matrix, size: int, place: int) -> bool:
    """Whether the next four columns have the same pattern below their own rows: a supernode."""
    i = signed(matrix.reach[place])
    for c in range(1, 4):
        if place + c == size or matrix.reach[place + c] != i + c or matrix.parents[i + c - 1] != i + c:
            return False
    return _length(matrix, i) == _length(matrix, i + 3) + 3


@step
def _eliminate_block(matrix: Matrix, i: int, k: int) -> float:
    """As `_eliminate`, for four columns in one pass over their common rows. That is about three times as fast."""
    dense = matrix.dense
    rows = matrix.factor_rows
    entries = matrix.factor_entries
    starts = matrix.factor_starts
    count = np.uint64(_length(matrix, i + 3))
    a = dense[i]
    loss = _eliminate(matrix, i, k, signed(3))
    b = dense[i + 1]
    loss = loss + _eliminate(matrix, i + 1, k, signed(2))
    c = dense[i + 2]
    loss = loss + _eliminate(matrix, i + 2, k, signed(1))
    d = dense[i + 3]
    loss = loss + _eliminate(matrix, i + 3, k, signed(0))
    p = np.uint64(starts[i] + 3)
    q = np.uint64(starts[i + 1] + 2)
    r = np.uint64(starts[i + 2] + 1)
    s = np.uint64(starts[i + 3])
    for t in range(count):
        dense[rows[s + t]] -= (entries[p + t] * a + entries[q + t] * b) + (entries[r + t] * c + entries[s + t] * d)
    return loss


@step
def _scatter(matrix: Matrix, size: int, k: int) -> int:
    """Put column k into `dense`, and the pattern of row k of L at the end of `reach`. Return where it begins."""
    reach = matrix.reach
    marks = matrix.marks
    top = size
    marks[k] = k
    matrix.dense[k] = 0.0
    for t in range(matrix.starts[k], matrix.starts[k + 1]):
        i = matrix.rows[t]
        length = 0
        matrix.dense[i] += matrix.entries[t]
        while marks[i] != k:
            reach[np.uint32(length)] = i
            marks[i] = k
            i = matrix.parents[i]
            length += 1
        while length > 0:
            top -= 1
            length -= 1
            reach[np.uint32(top)] = reach[np.uint32(length)]
    return top


@step
def solve(matrix: Matrix, size: int, right: Array, x: Array) -> float:
    """Solve with iterative refinement. Return the residual, relative to the right-hand side."""
    residual = matrix.residual
    scale = 1e-300
    error = 1.0
    for k in range(size):
        x[k] = 0.0
        residual[k] = right[k]
        scale = max(scale, abs(right[k]))
    for _ in range(_REFINEMENTS):
        _substitute(matrix, size, residual)
        for k in range(size):
            x[k] += residual[k]
        previous = error
        error = _find_residual(matrix, size, right, x) / scale
        if error < _SOLVED or not error < 0.3 * previous:
            break
    return error


@step
def _substitute(matrix: Matrix, size: int, x: Array) -> None:
    starts = matrix.factor_starts
    rows = matrix.factor_rows
    entries = matrix.factor_entries
    for k in range(size):
        for t in range(starts[k], starts[k + 1]):
            x[rows[t]] -= entries[t] * x[k]
    for k in range(size - 1, -1, -1):
        value = x[k] * matrix.inverse_pivots[k]
        for t in range(starts[k], starts[k + 1]):
            value -= entries[t] * x[rows[t]]
        x[k] = value


@step
def _find_residual(matrix: Matrix, size: int, right: Array, x: Array) -> float:
    residual = matrix.residual
    largest = 0.0
    for k in range(size):
        value = right[k] - matrix.diagonal[k] * x[k]
        for t in range(matrix.starts[k], matrix.starts[k + 1]):
            value -= matrix.entries[t] * x[matrix.rows[t]]
            residual[matrix.rows[t]] -= matrix.entries[t] * x[k]
        residual[k] = value
    for k in range(size):
        largest = max(largest, abs(residual[k])) if residual[k] == residual[k] else math.inf
    return largest
