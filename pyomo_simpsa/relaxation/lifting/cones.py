"""Quadratic rows that are cones, such as x^2 + y^2 <= d^2 or x^2 <= y z, written as a norm, which is convex.

A form with one negative eigenvalue is a cone and its mirror image (Mahajan and Munson, 2010). The bounds must rule
one of the two out. The number 1 counts as a factor, which takes in the linear terms and the constant.
"""

from __future__ import annotations

import itertools
import math

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation.convexity import as_squares
from pyomo_simpsa.relaxation.lifting.forms import FormRow, Forms, Lift, Side
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Affine

_ONE = -1  # no node has this number


def cones(forms: Forms) -> Lift:
    rows = []
    replaced = set()
    for side in forms.sides():
        if any(forms.is_loose[node] for node in side.body.terms) and (body := _as_cone(forms, side.body)) is not None:
            rows.append(FormRow(-math.inf, body, 0.0, side.guard))
            if side.is_whole:
                replaced.add(side.row)
    return Lift(rows, frozenset(replaced))


def switched_squares(forms: Forms) -> Lift:
    """In x^2 <= t on, x is zero while the binary is. Tangents say so only to the root of their tolerance."""
    presolved = forms.structure.presolved
    integers = presolved.problem.variable_nodes[presolved.discrete].tolist()
    binaries = {node for node in integers if (forms.low[node], forms.high[node]) == (0, 1)}
    return Lift([row for side in forms.sides() for row in _while_off(forms, side, binaries)] if binaries else [])


def _while_off(forms: Forms, side: Side, binaries: set[int]) -> list[FormRow]:
    products = [(weight, forms.factors(node)) for node, weight in side.body.terms.items()]
    if side.body.constant < 0 or any(factors is None for _, factors in products):
        return []
    signed = [(weight * factors[0], factors[1:]) for weight, factors in products if factors is not None]
    squared = [a for weight, (a, b) in signed if weight > 0 and a == b]
    others = [pair for weight, pair in signed if weight < 0 or pair[0] != pair[1]]
    switches = binaries.intersection(others[0]) if len(others) == 1 else set()
    rows = []
    for on, x in itertools.product(switches, squared):
        for sign, most in ((1.0, forms.high[x]), (-1.0, -forms.low[x])):
            if 0 < most < math.inf and x != on:
                rows.append(FormRow(-math.inf, Affine(0.0, {x: sign, on: -most}), 0.0, side.guard))
    return rows


def _as_cone(forms: Forms, body: Affine) -> Affine | None:
    quadratic = []
    linear = [(_ONE, _ONE, body.constant)] if body.constant else []
    for node, weight in body.terms.items():
        if forms.is_affine[node]:
            linear.append((_ONE, node, weight))
        elif (factors := forms.factors(node)) is not None:
            quadratic.append((factors[1], factors[2], weight * factors[0]))
        else:
            return None
    squared = {a for a, b, _ in quadratic if a == b}
    if sum(a not in squared or b not in squared for a, b, _ in quadratic) > 1:  # each gives a negative eigenvalue
        return None
    if all(weight > 0 for weight, *_ in as_squares(quadratic) or []):
        return None
    squares = as_squares(quadratic + linear) or []
    axes = [_sum_of(sign * math.sqrt(-w) * vector, names) for w, names, vector in squares if w < 0 for sign in (1, -1)]
    radii = [_sum_of(math.sqrt(weight) * vector, names) for weight, names, vector in squares if weight > 0]
    axis = next((axis for axis in axes if forms.least(axis) >= 0), None)
    if len(axes) != 2 or axis is None or not radii:
        return None
    graph = forms.graph
    squared_norm = graph.total(graph.apply(ops.SQUARE, r) if r.terms else r.constant**2 for r in radii)
    return Affine(-axis.constant, graph.apply(ops.SQRT, squared_norm).terms | {n: -w for n, w in axis.terms.items()})


def _sum_of(weights: Array, nodes: Array) -> Affine:
    terms = {node: weight for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True) if weight}
    return Affine(terms.pop(_ONE, 0.0), terms)
