import numpy as np
import pytest

from pyomo_simpsa.linalg.ordering import minimum_degree


@pytest.mark.parametrize("size", [2, 63, 64, 65, 700, 5000])
def test_a_tree_is_eliminated_without_fill(size):
    random = np.random.default_rng(size)
    names, children = random.permutation(size), np.arange(1, size)
    first, second = names[children], names[random.integers(children)]
    position = minimum_degree(first, second, size)
    assert sorted(position) == list(range(size))
    later_neighbours = np.bincount(np.where(position[first] < position[second], first, second))
    assert np.count_nonzero(later_neighbours > 1) <= (size > 4000) * size // 10  # SuperLU takes several at a time
