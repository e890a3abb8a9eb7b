"""Integers as sums of weighted bits, so that one flip can move a variable far (M-SIMPSA, equations 8 to 10)."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array, table

BIT = table(variable="i8", weight="f8", on="?", wide="?", low="f8", high="f8")
_WIDEST_LINEAR_RANGE = 500  # 32 bits


def bit_weights(span: int) -> list[int]:
    """Weights whose subsets sum to exactly the integers from 0 to span.

    The paper's are 1, 2, 3, ... and a remainder. A range R then needs sqrt(2R) bits, so wide ones double instead.
    """
    weights: list[int] = []
    total = 0
    while total < span:
        weights.append(min(len(weights) + 1 if span <= _WIDEST_LINEAR_RANGE else total + 1, span - total))
        total += weights[-1]
    return weights


def expand(variables: Array, discrete: Array, x: Array) -> Array:
    """The bits of the discrete variables over their search regions, set to match x."""
    bits = []
    for j in discrete.tolist():
        low, high = variables["low"][j], variables["high"][j]
        rest = x[j] - low
        for weight in sorted(bit_weights(int(high - low)), reverse=True):
            bits.append((j, weight, weight <= rest, high - low > _WIDEST_LINEAR_RANGE, low, high))
            if weight <= rest:
                rest -= weight
    return np.array(bits, BIT)
