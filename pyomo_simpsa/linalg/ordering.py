"""An order of elimination that keeps the factors of a symmetric matrix sparse: minimum degree."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array, kernel, signed, step

# Up to this many unknowns, a table of bits is quicker than SuperLU, and spares the import of SciPy's sparse matrices.
_LARGEST_TABLE = 4000
_ELIMINATED = 2**62  # a degree


def minimum_degree(first: Array, second: Array, size: int) -> Array:
    """Each unknown's position, for a matrix with entries off the diagonal at these pairs."""
    if size > _LARGEST_TABLE:
        return _by_superlu(first, second, size)
    position, neighbours = np.empty(size, np.int64), np.zeros((size, size // 64 + 1), np.int64)
    _eliminate(first.astype(np.int64), second.astype(np.int64), neighbours, np.empty(size, np.int64), position)
    return position


def _by_superlu(first: Array, second: Array, size: int) -> Array:
    """Dense unknowns go last, since they would take it quadratic time."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    degrees = np.bincount(np.append(first, second), minlength=size)
    is_dense = degrees > 10 + 4 * np.sqrt(size)
    kept, diagonal = ~(is_dense[first] | is_dense[second]), np.arange(size)
    where = np.concatenate([first[kept], second[kept], diagonal]), np.concatenate([second[kept], first[kept], diagonal])
    pattern = csc_array((np.append(np.ones(2 * kept.sum()), degrees + 1.0), where), shape=(size, size))
    position = splu(pattern, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).perm_c
    return np.argsort(np.argsort(position + size * is_dense))


@kernel
def _eliminate(first: Array, second: Array, neighbours: Array, degrees: Array, position: Array) -> None:
    """Tinney and Walker's scheme 2 (1967). Bit j of row i says that j is i, or one of its neighbours."""
    for k in range(len(first)):
        neighbours[first[k], second[k] >> 6] |= 1 << (second[k] & 63)
        neighbours[second[k], first[k] >> 6] |= 1 << (first[k] & 63)
    for i in range(len(degrees)):
        neighbours[i, i >> 6] |= 1 << (i & 63)
        degrees[i] = _merge(neighbours, i, i)
    for place in range(len(degrees)):
        pivot = _least(degrees)
        position[pivot], degrees[pivot] = place, _ELIMINATED
        neighbours[pivot, pivot >> 6] ^= 1 << (pivot & 63)
        for word in range(neighbours.shape[1]):
            left = neighbours[pivot, word]
            while left:
                other, left = 64 * word + _count_bits((left & -left) - 1), left & (left - 1)
                neighbours[other, pivot >> 6] ^= 1 << (pivot & 63)
                degrees[other] = _merge(neighbours, other, pivot)


@step
def _least(degrees: Array) -> int:
    least, where = degrees[0], signed(0)
    for i in range(len(degrees)):
        if degrees[i] < least:
            least, where = degrees[i], i
    return where


@step
def _merge(neighbours: Array, row: int, source: int) -> int:
    """Give a row the neighbours of another too. Return how many it then has."""
    count = signed(0)
    for word in range(neighbours.shape[1]):
        neighbours[row, word] |= neighbours[source, word]
        count += _count_bits(neighbours[row, word])
    return count


@step
def _count_bits(bits: int) -> int:
    count = signed(0)
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count
