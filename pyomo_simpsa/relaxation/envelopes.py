"""Rows that hold at every point of a box: McCormick's for products, and chords and tangents for curves.

A switch may turn them on for one part of an argument's range. The columns then stand for the nodes times that switch,
which gives the convex hull of the parts (Balas, 1979).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation import curves
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.relaxation.structure import CEILING, FLOOR
from pyomo_simpsa.tape import ops

INF = math.inf
ONE = -1  # the column of the constant 1
_NEAR_END = 1e-3  # of an interval: a tangent at the very end may be vertical
_SHARES = np.array([_NEAR_END, 0.1, 0.35, 0.65, 1.0])[:, None]
_TOUCHED = np.linspace(0, 1, 5)[:, None]  # where a curve that bends both ways lends its slope to a line
_OPEN_REACH = 10.0  # typical sizes, where an interval has no end


def lines(node: Array, a: Array, slopes: Array, heights: Array, sides: Array, switch: Any = ONE) -> Rows:
    """node >= slope a + height on the side FLOOR, and <= on the side CEILING."""
    terms = [(node, 1.0), (a, -slopes), (np.broadcast_to(switch, np.shape(node)), -heights)]
    return Rows.of(np.where(sides & FLOOR, 0.0, -INF), terms, np.where(sides & CEILING, 0.0, INF))


def mccormick(
    result: Array, a: Array, b: Array, a_ends: Any, b_ends: Any, sides: Any = FLOOR | CEILING, switch: Any = ONE
) -> Rows:
    """(a - one of its ends) (b - one of its ends) has a known sign. Rows with an infinite end are dropped later."""
    p = np.array(a_ends)[[0, 1, 0, 1]]
    q = np.array(b_ends)[[0, 1, 1, 0]]
    side = np.array([[FLOOR], [FLOOR], [CEILING], [CEILING]]) & np.broadcast_to(sides, len(result))
    kept = side > 0
    result, a, b, switch = (np.broadcast_to(columns, kept.shape)[kept] for columns in (result, a, b, switch))
    p = p[kept]
    q = q[kept]
    side = side[kept]
    terms = [(result, 1.0), (a, -q), (b, -p), (switch, p * q)]
    return Rows.of(np.where(side == FLOOR, 0.0, -INF), terms, np.where(side == CEILING, 0.0, INF))


def around_curves(bent: Array, low: Array, high: Array, node: Array, a: Array, switch: Any = ONE) -> list[Rows]:
    """For curves whose arguments lie in these intervals."""
    low, high = curves.in_domain(bent, low, high)
    switch = np.broadcast_to(switch, len(bent))
    shape = curves.curvature(bent, low, high)
    by_tangents = bent["sides"] & shape
    by_chord = bent["sides"] & ~shape * (shape > 0)
    parts = [lines(node, a, *curves.chords(bent, low, high), by_chord, switch)]
    if (own := by_tangents > 0).any():
        first = np.where(low > -INF, low, np.minimum(high, 0.0) - _OPEN_REACH)[own]
        last = np.where(high < INF, high, np.maximum(low, 0.0) + _OPEN_REACH)[own]
        slopes, heights = curves.tangents(bent[own], first + _SHARES * (last - first))
        columns = (np.tile(values[own], len(_SHARES)) for values in (node, a, by_tangents, switch))
        nodes, arguments, sides, switches = columns
        parts.append(lines(nodes, arguments, slopes.ravel(), heights.ravel(), sides, switches))
    if (own := (shape == 0) & (high - low < INF)).any():
        bent = bent[own]
        low = low[own]
        high = high[own]
        slopes = curves.evaluate(bent, low + _TOUCHED * (high - low))[1]
        slopes = np.vstack([slopes, curves.chords(bent, low, high)[0], 0 * low])
        nodes, arguments, sides, switches = (
            np.tile(v, len(slopes)) for v in (node[own], a[own], bent["sides"], switch[own])
        )
        for heights, side in zip(curves.clearances(bent, low, high, slopes), (FLOOR, CEILING), strict=True):
            parts.append(lines(nodes, arguments, slopes.ravel(), heights.ravel(), sides & side, switches))
    return parts


def around_extremes(code: Array, low: Array, high: Array) -> list[Rows]:
    """max(a, b) is at least each, and at most a + b - the least of both; min likewise. Exact for truth values."""
    node = code["out"]
    a = code["a"]
    b = code["b"]
    sign = np.where(code["op"] == ops.MAX, 1.0, -1.0)
    far = np.where(sign > 0, np.minimum(low[a], low[b]), np.maximum(high[a], high[b]))
    return [
        *(Rows.of(0.0, [(node, sign), (argument, -sign)], INF) for argument in (a, b)),
        Rows.of(sign * far, [(a, sign), (b, sign), (node, -sign)], INF),
    ]
