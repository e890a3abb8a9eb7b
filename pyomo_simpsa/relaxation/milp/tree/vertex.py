"""A vertex of a linear program, with an explicit inverse.

The bounds of the n columns count as the first n constraints, and the rows follow. At a vertex, n constraints are held
at a limit, each in a slot. Column k of the inverse is the edge along which the constraint in slot k rises by one while
the others stay. So the inverse is n by n however many rows there are, and a change of bounds needs no factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows

FAR, ZERO = 1e6, 1e-12  # the first stands in for a missing bound. Both are in units in which the columns are about 1
_PERTURBATION = 1e-7  # of the costs, against cycling
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly, so no two costs are perturbed alike

# `weight` estimates the squared norm of the slopes along the edges; `norm` is that at a corner of the box.
_CONSTRAINT = table(lower="f8", upper="f8", value="f8", weight="f8", norm="f8", change="f8")
# `side` is 1 at a lower limit, -1 at an upper one, and 0 where the two are equal.
_SLOT = table(constraint="i8", side="f8", multiplier="f8")
# `unchecked` counts the pivots since the last test of accuracy, and `restarts` those since the bounds changed.
_TALLY = table(objective="f8", offset="f8", work="f8", unchecked="i8", restarts="i8")


@dataclass(frozen=True)
class Sparse(Bundle):
    starts: Array
    indices: Array
    entries: Array

    @classmethod
    def of(cls, counts: Array, indices: Array, entries: Array) -> Sparse:
        return cls(np.append(0, np.cumsum(counts)).astype(np.uint32), indices.astype(np.uint32), entries)


@dataclass(frozen=True)
class Vertex(Bundle):
    by_row: Sparse
    by_column: Sparse
    constraints: Array
    cost: Array
    slots: Array
    inverse: Array
    slopes: Array  # by slot: of one constraint, along each edge
    places: Array  # the slots in which those are not zero
    edge: Array  # the columns that the last step moved
    tally: Array  # one element

    @classmethod
    def allocate(cls, program: LinearProgram) -> Vertex:
        count = len(program.cost)
        tally = np.zeros(1, _TALLY)
        lower = np.maximum(program.lower, np.minimum(program.upper, 0) - FAR)
        upper = np.minimum(program.upper, np.maximum(lower, 0) + FAR)
        bounds = Rows(np.ones(count, np.int64), np.arange(count), np.ones(count), lower, upper)
        tally["offset"] = program.offset
        return cls(
            *_laid_out(_balanced(Rows.stack([bounds, program.rows]))), _perturbed(program.cost, lower, upper),
            np.zeros(count, _SLOT), np.empty((count, count)), np.zeros(count), np.zeros(count, np.uint32),
            np.zeros(count, np.uint32), tally,
        )  # fmt: skip

    @property
    def work(self) -> float:
        return self.tally["work"].item()

    @property
    def objective(self) -> float:
        return self.tally["objective"].item()

    @property
    def rows(self) -> Rows:
        """All constraints, as they are scaled here."""
        starts = self.by_row.starts.astype(np.int64)
        limits = self.constraints
        return Rows(np.diff(starts), self.by_row.indices, self.by_row.entries, limits["lower"], limits["upper"])

    def with_cuts(self, cuts: Rows, first: int) -> Vertex:
        """The same vertex with more constraints, and without those from the `first` on that are not held."""
        kept = np.arange(len(self.constraints)) < first
        kept[self.slots["constraint"]] = True
        rows = Rows.stack([self.rows.select(kept), _balanced(cuts)])
        by_row, by_column, constraints = _laid_out(rows)
        constraints["value"] = rows.times(self.constraints["value"][: len(self.slots)])
        self.slots["constraint"] = (np.cumsum(kept) - 1)[self.slots["constraint"]]
        return replace(self, by_row=by_row, by_column=by_column, constraints=constraints)


def _balanced(rows: Rows) -> Rows:
    """Each row in the unit of its entries' geometric mean. That of its largest would hide all but a big M."""
    owners = rows.owners
    logarithms = np.bincount(owners, np.log2(np.abs(rows.entries) + ZERO), len(rows.counts))
    units = np.exp2(np.round(logarithms / np.maximum(rows.counts, 1)))
    return rows._replace(entries=rows.entries / units[owners], lower=rows.lower / units, upper=rows.upper / units)


def _laid_out(rows: Rows) -> tuple[Sparse, Sparse, Array]:
    owners = rows.owners
    constraints = np.zeros(len(rows.counts), _CONSTRAINT)
    constraints["lower"], constraints["upper"] = rows.lower, rows.upper
    constraints["weight"] = constraints["norm"] = np.bincount(owners, rows.entries**2, len(constraints)) + ZERO
    order = np.argsort(rows.columns, kind="stable")
    by_column = Sparse.of(np.bincount(rows.columns), owners[order], rows.entries[order])
    return Sparse.of(rows.counts, rows.columns, rows.entries), by_column, constraints


def _perturbed(cost: Array, lower: Array, upper: Array) -> Array:
    """A column without a cost is drawn toward its smaller bound."""
    signs = np.where(cost == 0, np.where(np.abs(lower) <= np.abs(upper), 1.0, -1.0), np.sign(cost))
    uneven = 1 + np.arange(len(cost)) * _GOLDEN_RATIO % 1
    return cost + _PERTURBATION * signs * uneven * (np.abs(cost) + 1 / np.clip(upper - lower, 1, 100))
