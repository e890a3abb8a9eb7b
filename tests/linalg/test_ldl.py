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


def as_matrix(dense):
    size, upper = len(dense), csc_array(np.triu(dense, 1))
    matrix = ldl.Matrix.allocate(size, upper.nnz, size * size)
    matrix.starts[:], matrix.rows[:], matrix.entries[:] = upper.indptr, upper.indices, upper.data
    matrix.diagonal[:] = np.diag(dense)
    return matrix


def factorised(dense, right):
    x = np.zeros(len(dense))
    return solved(as_matrix(dense), len(dense), right, x)[0], x


@pytest.mark.parametrize("seed", range(5))
def test_a_quasi_definite_system_is_solved_and_its_inertia_is_counted(seed):
    random = np.random.default_rng(seed)
    half, right = random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.1), random.normal(size=30)
    dense = half + half.T + np.diag(random.choice([-9.0, 9.0], 30))
    negative, x = factorised(dense, right)
    assert negative == (np.linalg.eigvalsh(dense) < 0).sum()
    assert x == pytest.approx(np.linalg.solve(dense, right), abs=1e-10)


@pytest.mark.parametrize("density", [0.03, 0.1, 1.0])
def test_factors_with_long_columns_need_no_refinement(density):
    random, size = np.random.default_rng(0), 90
    half = random.normal(size=(size, size)) * (random.random((size, size)) < density)
    dense = half + half.T + np.diag(random.choice([-60.0, 60.0], size))
    matrix = as_matrix(dense)
    solved(matrix, size, np.ones(size), np.zeros(size))
    factor = csc_array((matrix.factor_entries, matrix.factor_rows, matrix.factor_starts), (size, size)) + np.eye(size)
    assert factor / matrix.inverse_pivots @ factor.T == pytest.approx(dense, abs=1e-10)


def test_a_vanishing_pivot_is_reported():
    assert factorised(np.ones((2, 2)), np.ones(2))[0] == -1
