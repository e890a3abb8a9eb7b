"""Functions of one argument, and lines that lie below or above them over an interval."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.relaxation.convexity import CONCAVE, CONVEX
from pyomo_simpsa.tape import elementary, ops

# node = factor * f(a), where f is a ** p, exp(p a), sin(a + p), or another function that bends one way on each side
CURVE = table(node="i8", a="i8", kind="i8", p="f8", factor="f8", sides="i8")
_FORMS = {code: (code, 0.0, 1.0) for code, function in elementary.TABLE.items() if any(function.curvature)} | {
    ops.SQUARE: (ops.POWER, 2.0, 1.0), ops.SQRT: (ops.POWER, 0.5, 1.0), ops.POWER: (ops.POWER, math.nan, 1.0),
    ops.EXP: (ops.EXP, 1.0, 1.0), ops.SIN: (ops.SIN, 0.0, 1.0), ops.COS: (ops.SIN, math.pi / 2, 1.0),
    ops.DIV: (ops.POWER, -1.0, math.nan), ops.POW: (ops.EXP, math.nan, 1.0),
}  # fmt: skip
_TABLE = np.full((ops.COUNT, 3), -1.0)
_BENDS = np.zeros((ops.COUNT, 2), np.int64)
DOMAINS = np.full((ops.COUNT, 2), [-math.inf, math.inf])
_TABLE[list(_FORMS)] = list(_FORMS.values())
_BENDS[list(elementary.TABLE)] = [function.curvature for function in elementary.TABLE.values()]
DOMAINS[list(elementary.TABLE)] = [function.domain for function in elementary.TABLE.values()]
_GRID = np.linspace(0, 1, 33)[:, None]
_HALF_BRANCH = math.pi / 2 * (1 - 1e-9)


def collect(code: Array, nodes: Array, needs: Array) -> Array:
    """The nodes that have one of the forms. A quotient or power counts if its first argument is a number."""
    first = nodes[code["a"]]
    is_number = (first["op"] == ops.LINEAR) & (first["first"] == first["last"])
    is_binary = (code["op"] == ops.DIV) | (code["op"] == ops.POW)
    kept = (_TABLE[code["op"], 0] >= 0) & (
        ~is_binary | (is_number & ((first["constant"] > 0) | (code["op"] == ops.DIV)))
    )
    code = code[kept]
    numbers = first["constant"][kept]
    curves = np.zeros(len(code), CURVE)
    curves["node"] = code["out"]
    curves["a"] = code["b"]
    curves["sides"] = needs[code["out"]]
    curves["kind"], p, factor = _TABLE[code["op"]].T
    curves["p"] = np.where(code["op"] == ops.POW, np.log(numbers), np.where(np.isnan(p), code["constant"], p))
    curves["factor"] = np.where(np.isnan(factor), numbers, factor)
    return curves


def evaluate(curves: Array, at: Array) -> tuple[Array, Array]:
    """Values and slopes. The last axis of `at` runs over the curves."""
    values = np.empty(at.shape)
    slopes = np.empty(at.shape)
    for kind in set(curves["kind"].tolist()):
        own = curves["kind"] == kind
        a = at[..., own]
        p = curves["p"][own]
        if kind == ops.POWER:
            pair = a**p, p * a ** (p - 1)
        elif kind == ops.EXP:
            pair = np.exp(p * a), p * np.exp(p * a)
        elif kind == ops.SIN:
            pair = np.sin(a + p), np.cos(a + p)
        else:
            pair = elementary.on_arrays(kind)(a)
        values[..., own], slopes[..., own] = pair
    return curves["factor"] * values, curves["factor"] * slopes


def in_domain(curves: Array, low: Array, high: Array) -> tuple[Array, Array]:
    least, most = DOMAINS[curves["kind"]].T
    least = np.where((curves["kind"] == ops.POWER) & (curves["p"] % 1 != 0), 0.0, least)
    return np.maximum(low, least), np.minimum(high, most)


def curvature(curves: Array, low: Array, high: Array) -> Array:
    """CONVEX, CONCAVE or neither, over these intervals."""
    kind = curves["kind"]
    p = curves["p"]
    low, high = in_domain(curves, low, high)
    left, right = _BENDS[kind].T
    left = np.where(kind == ops.POWER, np.where(p % 2 == 0, 1, -1), left)
    right = np.where(kind == ops.POWER, np.where(p * (p - 1) >= 0, 1, -1), right)
    centre = _centres(curves, low)
    sign = np.where(low >= centre, right, np.where(high <= centre, left, left * (left == right)))
    half_turns = np.floor((low + p) / math.pi)
    sine = np.where(high + p <= (half_turns + 1) * math.pi, np.where(half_turns % 2 == 0, -1, 1), 0)
    sign = np.where(kind == ops.SIN, sine, sign * ~_has_pole(curves, low, high)) * np.sign(curves["factor"])
    return np.where(sign > 0, CONVEX, np.where(sign < 0, CONCAVE, 0))


def _centres(curves: Array, low: Array) -> Array:
    """Where a curve changes its way of bending: at zero, or in the middle of a tangent's branch."""
    return np.where(curves["kind"] == ops.TAN, math.pi * np.round(low / math.pi), 0.0)


def _has_pole(curves: Array, low: Array, high: Array) -> Array:
    of_power = (curves["kind"] == ops.POWER) & (curves["p"] < 0) & (low < 0) & (high >= 0)
    centre = _centres(curves, low)
    return of_power | ((curves["kind"] == ops.TAN) & ~(np.maximum(high - centre, centre - low) < _HALF_BRANCH))


def tangents(curves: Array, at: Array) -> tuple[Array, Array]:
    """Slopes, and heights at zero."""
    values, slopes = evaluate(curves, at)
    return slopes, values - slopes * at


def chords(curves: Array, low: Array, high: Array) -> tuple[Array, Array]:
    (left, right), _ = evaluate(curves, np.array([low, high]))
    slopes = np.where(high > low, (right - left) / (high - low), 0.0)
    return slopes, left - slopes * low


def clearances(curves: Array, low: Array, high: Array, slopes: Array) -> tuple[Array, Array]:
    """The heights at zero of lines with these slopes, wholly below and wholly above a curve that bends both ways.

    Between two points of a grid, a sine leaves their chord by at most h^2 / 8. The grid holds the centre of any other
    curve, which therefore stays between the chord and either tangent. `slopes` may have a leading axis.
    """
    centre = np.where(curves["kind"] == ops.SIN, (low + high) / 2, np.clip(_centres(curves, low), low, high))
    grid = np.concatenate([low + _GRID[:-1] * (centre - low), centre + _GRID * (high - centre)])
    values, own_slopes = evaluate(curves, grid)
    widths = np.diff(grid, axis=0)
    slopes = slopes[..., None, :]
    heights = values - slopes * grid
    rises = own_slopes - slopes
    forward = heights[..., :-1, :] + rises[..., :-1, :] * widths
    backward = heights[..., 1:, :] - rises[..., 1:, :] * widths
    sag = np.abs(curves["factor"]) * widths.max(axis=0) ** 2 / 8
    ends = []
    for sign in (1.0, -1.0):
        at_points = (sign * heights).min(axis=-2)
        between = np.fmax(sign * forward, sign * backward).min(axis=-2)
        least = np.where(curves["kind"] == ops.SIN, at_points - sag, np.minimum(at_points, between))
        ends.append(sign * np.where(_has_pole(curves, low, high), -math.inf, least))
    return ends[0], ends[1]
