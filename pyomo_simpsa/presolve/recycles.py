"""Pair the equalities that have no formula with free variables, in blocks for Newton's method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape.derivatives import compute_gradients, find_gradients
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
    independent, tears = _pivots(jacobian)
    blocks = _triangular_blocks(pattern[np.ix_(independent, tears)]) if len(tears) else []
    recycles = [Recycle(rows[independent[block]].tolist(), free[tears[block]].tolist()) for block in blocks]
    return [recycle for recycle in recycles if len(recycle.rows) <= LARGEST_BLOCK]


def _sample_jacobian(tape: Tape, variables: Array, row_nodes: Array, free: Array) -> tuple[Array, Array]:
    """A mix of Jacobians at scattered points, scaled to the search region, and the pattern of dependence."""
    column_of = np.full(len(variables), -1)
    column_of[free] = np.arange(len(free))
    gradients = find_gradients(tape, column_of, row_nodes)
    rows, places = gradients.places(row_nodes)
    where = rows, gradients.columns[places]
    jacobian = np.zeros((len(row_nodes), len(free)))
    pattern = np.zeros((len(row_nodes), len(free)), bool)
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


def _pivots(matrix: Array) -> tuple[Array, Array]:
    """The rows and columns of Gaussian elimination's pivots, each the largest entry left, while any is."""
    pivots: list[tuple[np.intp, np.intp]] = []
    while True:
        row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        if abs(matrix[row, column]) <= _RANK_TOLERANCE:
            rows, columns = np.array(pivots, np.int64).reshape(-1, 2).T
            return rows, columns
        pivots.append((row, column))
        touched = np.flatnonzero(matrix[:, column])
        matrix[touched] -= np.outer(matrix[touched, column] / matrix[row, column], matrix[row])


def _triangular_blocks(pattern: Array) -> list[Array]:
    """Group the pivots that depend on one another, and put the groups in the order of solution."""
    reach = (pattern | np.eye(len(pattern), dtype=bool)).astype(np.float32)
    for _ in range(len(pattern).bit_length()):
        reach = np.minimum(reach @ reach, 1)
    block_of = (reach * reach.T).argmax(axis=1)
    leaders = sorted(set(block_of.tolist()), key=lambda row: reach[row].sum())
    return [np.flatnonzero(block_of == leader) for leader in leaders]
