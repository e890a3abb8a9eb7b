"""Linear programs, with or without integers, as plain arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array

INF = math.inf


class Rows(NamedTuple):
    """lower <= A x <= upper, with A given row after row."""

    counts: Array
    columns: Array
    entries: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: Any, terms: Sequence[tuple[Any, Any]], upper: Any) -> Rows:
        """Rows of one form. Each term is (columns, entries), and any part may be one number for all rows."""
        count = max((np.size(columns) for columns, _ in terms), default=0) * all(np.size(c) for c, _ in terms)
        columns = np.empty((count, len(terms)), np.int64)
        entries = np.empty((count, len(terms)))
        for k, term in enumerate(terms):
            columns[:, k], entries[:, k] = term
        return cls(
            np.full(count, len(terms)),
            columns.ravel(),
            entries.ravel(),
            np.full(count, lower, float),
            np.full(count, upper, float),
        )

    @classmethod
    def one(cls, lower: float, columns: Any, entries: Any, upper: float) -> Rows:
        return cls(
            np.array([len(columns)]),
            np.asarray(columns, np.int64),
            np.asarray(entries, float),
            np.array([lower], float),
            np.array([upper], float),
        )

    @classmethod
    def stack(cls, parts: Sequence[Rows]) -> Rows:
        return cls(*map(np.concatenate, zip(*(parts or [cls.of(0, [], 0)]), strict=True)))

    @property
    def owners(self) -> Array:
        """Each entry's row."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def times(self, x: Array) -> Array:
        return np.bincount(self.owners, self.entries * x[self.columns], len(self.counts))

    def excess(self, x: Array) -> Array:
        """By how much x passes each row's limits. It is negative inside them."""
        bodies = self.times(x)
        return np.maximum(self.lower - bodies, bodies - self.upper)

    def select(self, kept: Array) -> Rows:
        entries = np.repeat(kept, self.counts)
        return Rows(self.counts[kept], self.columns[entries], self.entries[entries], self.lower[kept], self.upper[kept])


class LinearProgram(NamedTuple):
    cost: Array
    lower: Array
    upper: Array
    integer: Array
    rows: Rows
    offset: float = 0.0

    @property
    def size(self) -> float:
        """As the model of work counts it."""
        return np.count_nonzero(self.lower < self.upper) + len(self.rows.counts) + 0.2 * len(self.rows.entries)

    def restricted_to(self, free: Array) -> LinearProgram:
        """The program in these columns, with the others at their lower bounds."""
        rows = self.rows
        held = np.where(free, 0.0, self.lower)
        kept = free[rows.columns]
        shifts = rows.times(held)
        counts = np.bincount(rows.owners[kept], minlength=len(shifts))
        columns = (np.cumsum(free) - 1)[rows.columns[kept]]
        offset = self.offset + float(self.cost @ held)
        rows = Rows(counts, columns, rows.entries[kept], rows.lower - shifts, rows.upper - shifts)
        return LinearProgram(self.cost[free], self.lower[free], self.upper[free], self.integer[free], rows, offset)

    def with_soft_rows(self, soft: Rows, prices: Array) -> LinearProgram:
        """Add rows that may be broken in either direction, at a price for each."""
        count = 2 * len(prices)
        ends = np.repeat(np.cumsum(soft.counts), 2)
        columns = np.insert(soft.columns, ends, len(self.cost) + np.arange(count))
        entries = np.insert(soft.entries, ends, np.tile([1.0, -1.0], len(prices)))
        return LinearProgram(
            np.append(self.cost, np.repeat(prices, 2)),
            np.append(self.lower, np.zeros(count)),
            np.append(self.upper, np.full(count, INF)),
            np.append(self.integer, np.zeros(count, bool)),
            Rows.stack([self.rows, Rows(soft.counts + 2, columns, entries, soft.lower, soft.upper)]),
            self.offset,
        )


class LinearResult(NamedTuple):
    points: list[Array]  # best first
    bound: float  # no point of the program is better; infinite if it has none
    is_complete: bool  # whether no limit ended the solve
    work: float
    duals: Array | None = None  # of a linear program
