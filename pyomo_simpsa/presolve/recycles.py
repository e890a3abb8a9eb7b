"""Pair the equalities that have no formula with free variables, in blocks for Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.tape.derivatives import compute_gradients, find_gradients
from pyomo_simpsa.tape.jit import Array
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import run_tape

LARGEST_BLOCK = 30  # a Newton step costs one run of the block per variable; beyond this SQP does the job better
_LARGEST_JACOBIAN = 100_000
_SAMPLES = 4
_RANK_TOLERANCE = 1e-9


class Recycle(NamedTuple):
    rows: list[int]
    variables: list[int]


def find_recycles(tape: Tape, variables: Array, rows: Array, row_nodes: Array, free: Array) -> list[Recycle]:
    """Return square blocks, each depending only on those before it. Redundant rows are in none.

    `tape` computes the rows, with the formulas of eliminated variables in place.
    """
    if not 0 < len(rows) * len(free) <= _LARGEST_JACOBIAN:
        return []
    jacobian, pattern = _sample_jacobian(tape, variables, row_nodes, free)
    independent = _pivots(jacobian.T)
    tears = _pivots(jacobian[independent])[: len(independent)]
    independent = independent[: len(tears)]
    blocks = _triangular_blocks(pattern[np.ix_(independent, tears)]) if len(tears) else []
    recycles = [Recycle(rows[independent[r]].tolist(), free[tears[c]].tolist()) for r, c in blocks]
    return [recycle for recycle in recycles if len(recycle.rows) <= LARGEST_BLOCK]


def _sample_jacobian(tape: Tape, variables: Array, row_nodes: Array, free: Array) -> tuple[Array, Array]:
    """A mix of Jacobians at scattered points, scaled to the search region, and the pattern of dependence."""
    column_of = np.full(len(variables), -1)
    column_of[free] = np.arange(len(free))
    gradients = find_gradients(tape, column_of)
    rows, places = gradients.places(row_nodes)
    where = rows, gradients.columns[places]
    jacobian, pattern = np.zeros((len(row_nodes), len(free))), np.zeros((len(row_nodes), len(free)), bool)
    pattern[where] = True
    random = np.random.default_rng(0)
    for _ in range(_SAMPLES):
        run_tape(tape, random.uniform(variables["low"], variables["high"]), variables, 0, len(tape.code), 0)
        compute_gradients(tape, gradients)
        sample = np.zeros_like(jacobian)
        sample[where] = np.nan_to_num(gradients.entries[places], nan=0.0, posinf=0.0, neginf=0.0)
        # A row that elimination made an identity has only rounding error left.
        sample[np.abs(sample) < 1e-12] = 0
        jacobian += np.clip(sample, -1e100, 1e100)
    jacobian *= (variables["high"] - variables["low"])[free]
    return jacobian / np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300), pattern


def _pivots(matrix: Array) -> Array:
    """A largest set of independent columns, best conditioned first."""
    from scipy.linalg import qr

    if matrix.size == 0:
        return np.zeros(0, np.int64)
    triangle, order = qr(matrix, mode="r", pivoting=True)
    return order[: np.count_nonzero(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)]


def _triangular_blocks(pattern: Array) -> list[tuple[Array, Array]]:
    """The block triangular form of a square pattern, as (rows, columns) in the order of solution."""
    if len(pattern) == 1:
        return [(np.zeros(1, np.int64), np.zeros(1, np.int64))]
    from graphlib import TopologicalSorter

    from scipy.sparse import csgraph, csr_array

    column_of = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="column")
    needs = pattern[:, column_of]
    count, block_of = csgraph.connected_components(csr_array(needs), connection="strong")
    before: dict[int, set[int]] = {block: set() for block in range(count)}
    for row, other in zip(*np.nonzero(needs), strict=True):
        if block_of[row] != block_of[other]:
            before[block_of[row]].add(block_of[other])
    members = [np.flatnonzero(block_of == block) for block in TopologicalSorter(before).static_order()]
    return [(rows, column_of[rows]) for rows in members]
