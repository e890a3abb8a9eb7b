"""Square linear systems, by LAPACK or by SuperLU. Neither can be stopped, so one that is too dense is iterated on."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.linalg.ordering import minimum_degree

_LARGEST_DENSE = 250  # unknowns; up to here LAPACK is about as quick, and spares the import of SciPy's sparse matrices
_MOST_MULTIPLICATIONS = 5e8
ITERATIONS = 300
_LARGEST_PIVOTED = 5000  # a quasi-definite matrix can do without pivots, which fill a large one in
_PIVOT_THRESHOLD = 1e-3  # low, so that most pivots stay on the diagonal and the order holds


def solve_quasi_definite(entries: Array, where: tuple[Array, Array], right: Array) -> Array:
    """Entries at the same place add up. The answer is infinite where the matrix is singular."""
    size = len(right)
    try:
        if size <= _LARGEST_DENSE:
            return np.linalg.solve(dense(entries, where, size), right)
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import minres, splu

        position = affordable_order(where, size)
        if position is None:
            return minres(csc_array((entries, where), shape=(size, size)), right, rtol=1e-12, maxiter=ITERATIONS)[0]
        matrix = csc_array((entries, (position[where[0]], position[where[1]])), shape=(size, size))
        threshold = _PIVOT_THRESHOLD if size <= _LARGEST_PIVOTED else 0.0
        factors = splu(matrix, "NATURAL", threshold, options={"SymmetricMode": True})
        return factors.solve(right[np.argsort(position)])[position]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.full(size, math.inf)


def affordable_order(where: tuple[Array, Array], size: int) -> Array | None:
    """None if a matrix with this pattern would take SuperLU more than about half a second."""
    return minimum_degree(*where, size, _MOST_MULTIPLICATIONS)


def dense(entries: Array, where: tuple[Array, Array], size: int) -> Array:
    return np.bincount(where[0] * size + where[1], entries, size * size).reshape(size, size)
