"""What the rows say of a point, outside the kernels."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.compiled.jit import Array


def is_enforced(rows: Array, x: Array) -> Array:
    """By row: whether it has no guard, or one that x switches on."""
    return (rows["guard"] < 0) | (x[rows["guard"]] > 0.5)


def violations(rows: Array, values: Array, x: Array) -> Array:
    """By row, from the tape's values at x. Zero where it holds or is switched off, and NaN where it is undefined."""
    bodies = values[rows["node"]]
    excess = np.maximum(rows["lower"] - bodies, bodies - rows["upper"])
    return np.where(is_enforced(rows, x), np.maximum(excess, 0.0), 0.0)
