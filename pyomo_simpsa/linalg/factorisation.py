"""Square linear systems, by LAPACK or by SuperLU."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array

_LARGEST_DENSE = 250  # unknowns; up to here LAPACK is about as quick, and spares the import of SciPy's sparse matrices
_LARGEST_PIVOTED = 5000  # a quasi-definite matrix can do without pivots, which fill a large one in


def solve_quasi_definite(entries: Array, where: tuple[Array, Array], right: Array) -> Array:
    """Entries at the same place add up. The answer is infinite where the matrix is singular."""
    size = len(right)
    try:
        if size <= _LARGEST_DENSE:
            return np.linalg.solve(dense(entries, where, size), right)
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix, threshold = csc_array((entries, where), shape=(size, size)), 1e-3 * (size <= _LARGEST_PIVOTED)
        return splu(matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}).solve(right)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.full(size, math.inf)


def dense(entries: Array, where: tuple[Array, Array], size: int) -> Array:
    return np.bincount(where[0] * size + where[1], entries, size * size).reshape(size, size)
