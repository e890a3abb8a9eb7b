"""Functions of one argument, and lines that lie below or above them over an interval."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array, table
from pyomo_simpsa.relaxation.convexity import CONCAVE, CONVEX
from pyomo_simpsa.tape import ops

# node = factor * f(a), where f is a ** p, exp(p a), log a, |a| or sin(a + p)
CURVE = table(node="i8", a="i8", kind="i8", p="f8", factor="f8", sides="i8")
_FORMS = {
    ops.SQUARE: (ops.POWER, 2.0, 1.0), ops.SQRT: (ops.POWER, 0.5, 1.0), ops.POWER: (ops.POWER, math.nan, 1.0),
    ops.EXP: (ops.EXP, 1.0, 1.0), ops.LOG: (ops.LOG, 0.0, 1.0), ops.LOG10: (ops.LOG, 0.0, 1 / math.log(10)),
    ops.ABS: (ops.ABS, 0.0, 1.0), ops.SIN: (ops.SIN, 0.0, 1.0), ops.COS: (ops.SIN, math.pi / 2, 1.0),
    ops.DIV: (ops.POWER, -1.0, math.nan), ops.POW: (ops.EXP, math.nan, 1.0),
}  # fmt: skip
_TABLE = np.full((ops.TAN + 1, 3), -1.0)
_TABLE[list(_FORMS)] = list(_FORMS.values())
_GRID = np.linspace(0, 1, 65)


def collect(code: Array, nodes: Array, needs: Array) -> Array:
    """The nodes that have one of the forms. A quotient or power counts if its first argument is a number."""
    first = nodes[code["a"]]
    is_number = (first["op"] == ops.LINEAR) & (first["first"] == first["last"])
    is_binary = (code["op"] == ops.DIV) | (code["op"] == ops.POW)
    kept = (_TABLE[code["op"], 0] >= 0) & (
        ~is_binary | (is_number & ((first["constant"] > 0) | (code["op"] == ops.DIV)))
    )
    code, numbers = code[kept], first["constant"][kept]
    curves = np.zeros(len(code), CURVE)
    curves["node"], curves["a"], curves["sides"] = code["out"], code["b"], needs[code["out"]]
    curves["kind"], p, factor = _TABLE[code["op"]].T
    curves["p"] = np.where(code["op"] == ops.POW, np.log(numbers), np.where(np.isnan(p), code["constant"], p))
    curves["factor"] = np.where(np.isnan(factor), numbers, factor)
    return curves


def evaluate(curves: Array, at: Array) -> tuple[Array, Array]:
    """Values and slopes. The last axis of `at` runs over the curves."""
    values, slopes = np.empty(at.shape), np.empty(at.shape)
    for kind in set(curves["kind"].tolist()):
        own = curves["kind"] == kind
        a, p = at[..., own], curves["p"][own]
        if kind == ops.POWER:
            pair = a**p, p * a ** (p - 1)
        elif kind == ops.EXP:
            pair = np.exp(p * a), p * np.exp(p * a)
        elif kind == ops.SIN:
            pair = np.sin(a + p), np.cos(a + p)
        else:
            pair = (np.log(a), 1 / a) if kind == ops.LOG else (np.abs(a), np.sign(a))
        values[..., own], slopes[..., own] = pair
    return curves["factor"] * values, curves["factor"] * slopes


def in_domain(curves: Array, low: Array) -> Array:
    return np.where(
        (curves["kind"] == ops.LOG) | ((curves["kind"] == ops.POWER) & (curves["p"] % 1 != 0)),
        np.maximum(low, 0.0),
        low,
    )


def curvature(curves: Array, low: Array, high: Array) -> Array:
    """CONVEX, CONCAVE or neither, over these intervals."""
    kind, p, low = curves["kind"], curves["p"], in_domain(curves, low)
    on_the_left = np.where(p % 2 == 0, 1, -1) * ((high < 0) | (p > 0))
    power = np.where(
        low >= 0, np.where(p * (p - 1) >= 0, 1, -1), np.where(high <= 0, on_the_left, (p % 2 == 0) & (p > 0))
    )
    half_turns = np.floor((low + p) / math.pi)
    sine = np.where(high + p <= (half_turns + 1) * math.pi, np.where(half_turns % 2 == 0, -1, 1), 0)
    sign = np.where(kind == ops.POWER, power, np.where(kind == ops.SIN, sine, np.where(kind == ops.LOG, -1, 1)))
    sign = sign * np.sign(curves["factor"])
    return np.where(sign > 0, CONVEX, np.where(sign < 0, CONCAVE, 0))


def tangents(curves: Array, at: Array) -> tuple[Array, Array]:
    """Slopes, and heights at zero."""
    values, slopes = evaluate(curves, at)
    return slopes, values - slopes * at


def chords(curves: Array, low: Array, high: Array) -> tuple[Array, Array]:
    (left, right), _ = evaluate(curves, np.array([low, high]))
    slopes = np.where(high > low, (right - left) / (high - low), 0.0)
    return slopes, left - slopes * low


def clearances(curves: Array, low: Array, high: Array, slopes: Array) -> tuple[Array, Array]:
    """The heights at zero of lines with these slopes, wholly below and wholly above a sine or an odd power.

    Between two points of a grid, a function leaves their chord by at most max |f''| h^2 / 8.
    """
    grid, p = low + _GRID[:, None] * (high - low), curves["p"]
    heights = evaluate(curves, grid)[0] - slopes * grid
    bend = np.where(
        curves["kind"] == ops.SIN, 1.0, np.where(p > 1, p * (p - 1) * np.maximum(-low, high) ** (p - 2), math.inf)
    )
    margin = np.abs(curves["factor"]) * bend * ((high - low) * _GRID[1]) ** 2 / 8
    return heights.min(axis=0) - margin, heights.max(axis=0) + margin
