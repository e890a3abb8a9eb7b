import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyomo_simpsa.simpsa.expansion import bit_weights, expand
from pyomo_simpsa.tape import ops


@given(st.integers(0, 3000))
def test_the_expansion_reaches_exactly_its_range(span):
    sums = {0}
    for weight in bit_weights(span):
        sums |= {total + weight for total in sums}
    assert sums == set(range(span + 1))


@given(st.integers(-50, 50), st.integers(0, 10**9), st.floats(0, 1))
def test_the_bits_start_at_the_given_value(low, span, share):
    variables, value = np.array([(low, low + span) * 2 + (True, False)], ops.VARIABLE), low + round(share * span)
    bits = expand(variables, np.array([0]), np.array([value], float))
    assert low + bits["weight"][bits["on"]].sum() == value
    assert len(bits) <= 32


def test_the_expansion_matches_table_1():
    assert [len(bit_weights(span)) for span in (2, 3, 19, 24, 12)] == [2, 2, 6, 7, 5]
    assert bit_weights(19) == [1, 2, 3, 4, 5, 4]
