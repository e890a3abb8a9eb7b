import numba
import numpy as np
import pytest
from scipy.sparse import csc_array

from pyomo_simpsa.linalg import ldl


@numba.njit(error_model="numpy")
def solved(matrix, size, right, x):
    ldl.analyse(matrix, size)
    negative = ldl.factorise(matrix, size)
    return negative, ldl.solve(matrix, size, right, x) if negative >= 0 else np.inf


def factorised(dense, right):
    size, upper = len(dense), csc_array(np.triu(dense, 1))
    matrix, x = ldl.Matrix.allocate(size, upper.nnz, size * size), np.zeros(size)
    matrix.starts[:], matrix.rows[:], matrix.entries[:] = upper.indptr, upper.indices, upper.data
    matrix.diagonal[:] = np.diag(dense)
    return solved(matrix, size, right, x)[0], x


@pytest.mark.parametrize("seed", range(5))
def test_a_quasi_definite_system_is_solved_and_its_inertia_is_counted(seed):
    random = np.random.default_rng(seed)
    half, right = random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.1), random.normal(size=30)
    dense = half + half.T + np.diag(random.choice([-9.0, 9.0], 30))
    negative, x = factorised(dense, right)
    assert negative == (np.linalg.eigvalsh(dense) < 0).sum()
    assert x == pytest.approx(np.linalg.solve(dense, right), abs=1e-10)


def test_a_vanishing_pivot_is_reported():
    assert factorised(np.ones((2, 2)), np.ones(2))[0] == -1
