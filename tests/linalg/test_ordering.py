import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from pyomo_simpsa.linalg import factorisation
from pyomo_simpsa.linalg.ordering import minimum_degree


@pytest.mark.parametrize("size", [2, 63, 700, 5000])
def test_a_tree_is_eliminated_without_fill(size):
    random = np.random.default_rng(size)
    names, children = random.permutation(size), np.arange(1, size)
    first, second = names[children], names[random.integers(children)]
    position = minimum_degree(first, second, size)
    assert sorted(position) == list(range(size))
    assert np.bincount(np.where(position[first] < position[second], first, second)).max() == 1


def symmetric(first, second, size):
    where = np.concatenate([first, second, np.arange(size)]), np.concatenate([second, first, np.arange(size)])
    return np.append(np.ones(2 * len(first)), np.full(size, 40.0)), where


def test_a_grid_fills_in_about_as_little_as_under_superlu():
    grid = np.arange(3600).reshape(60, 60)
    first, second = np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1])
    position = minimum_degree(first, second, grid.size)
    ours = splu(csc_array(symmetric(position[first], position[second], grid.size)), "NATURAL", 0.0)
    theirs = splu(csc_array(symmetric(first, second, grid.size)), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    assert ours.L.nnz < 1.2 * theirs.L.nnz


def test_a_system_that_would_fill_in_is_solved_without_a_factorisation():
    size, random = 20_000, np.random.default_rng(0)
    first, second = random.integers(size, size=(2, 4 * size))
    (entries, where), right = symmetric(first, second, size), random.random(size)
    assert factorisation.affordable_order(where, size) is None
    assert csc_array((entries, where)) @ factorisation.solve_quasi_definite(entries, where, right) == pytest.approx(
        right
    )
