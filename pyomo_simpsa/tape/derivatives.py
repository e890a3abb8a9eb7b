"""Exact sparse derivatives of a tape.

Each node carries its sparse gradient, built forward. With the adjoint w of every node, built backward, the Hessian
of a weighted sum of nodes is the sum over nodes f(a, b) of w (f_aa ga ga' + f_ab (ga gb' + gb ga') + f_bb gb gb').
At a kink the derivatives are those of the branch in force.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import interpolate

MOST_GRADIENT_ENTRIES = 100_000_000
MOST_HESSIAN_PRODUCTS = 5_000_000
_LEAST_BASE, _NEAR_ZERO = 1e-30, 1e-10  # a root or power of less than the first is differentiated at the second
_BEYOND = 1e-8  # this far past the edge of its domain, a forgiven root is flat


@dataclass(frozen=True)
class Gradients(Bundle):
    """The gradient of node i has entries[k] in columns[k], for k from start[i] to stop[i]."""

    start: Array
    stop: Array
    columns: Array
    entries: Array
    partials: Array  # by term: the derivative of a node with respect to that argument
    dense: Array  # by column: work space, all zero between uses

    def places(self, nodes: Array) -> tuple[Array, Array]:
        """For each entry of the Jacobian of these nodes: its row, and its index in `columns` and `entries`."""
        starts = self.start[nodes].astype(np.int64)
        counts = self.stop[nodes] - starts
        rows = np.repeat(np.arange(len(nodes)), counts)
        return rows, np.arange(len(rows)) + (starts - np.cumsum(counts) + counts)[rows]


class Hessian(NamedTuple):
    """The lower triangle's pattern. Product number k of the sum above is added to entry slots[k]."""

    rows: Array
    columns: Array
    slots: Array
    adjoints: Array  # by node: the caller puts the weights here, and finds zeros afterwards


def find_gradients(tape: Tape, column_of: Array) -> Gradients:
    """Lay out the gradients with respect to the variables j that have a column, column_of[j] >= 0."""
    start, stop = np.zeros(len(tape.values), np.uint32), np.zeros(len(tape.values), np.uint32)
    capacity = 4 * (len(tape.terms) + len(tape.code)) + 1
    while True:
        columns = np.empty(capacity, np.uint32)
        count = _unite_columns(tape, column_of, start, stop, columns, np.full(len(column_of), -1))
        if count >= 0:
            dense = np.zeros(len(column_of))
            return Gradients(start, stop, columns[:count], np.zeros(count), np.zeros(len(tape.terms)), dense)
        if capacity >= MOST_GRADIENT_ENTRIES:
            raise ModelError(
                f"The model's subexpressions depend on more than {MOST_GRADIENT_ENTRIES:,} variables in all. "
                "Break long chains of nested expressions with intermediate variables."
            )
        capacity = min(4 * capacity, MOST_GRADIENT_ENTRIES)


def find_hessian(tape: Tape, gradients: Gradients) -> Hessian | None:
    """Lay out the Hessian, or return None if it is too dense to be worth computing."""
    adjoints, nothing = np.zeros(len(tape.values)), np.zeros(0, np.int64)
    code, sizes = tape.code, (gradients.stop - gradients.start).astype(float)
    a, b, op = sizes[code["a"]], sizes[code["b"]], code["op"]
    both = np.where(op == ops.MUL, a * b, a * a + a * b + b * b)
    bound = np.where((op == ops.MUL) | (op == ops.DIV) | (op == ops.POW), both, a * a * (op > ops.LINEAR)).sum()
    if bound > MOST_HESSIAN_PRODUCTS:
        return None
    keys = np.zeros(int(bound), np.int64)
    count = second_order(tape, gradients, adjoints, keys, np.zeros(0), True)
    unique, slots = np.unique(keys[:count], return_inverse=True) if count else (nothing, nothing)
    return Hessian(unique >> 32, unique & 0xFFFFFFFF, slots, adjoints)


def compute_hessian(tape: Tape, gradients: Gradients, hessian: Hessian, entries: Array) -> None:
    """Fill `entries`, after `compute_gradients` at the same point and with the weights in `hessian.adjoints`."""
    entries[:] = 0
    second_order(tape, gradients, hessian.adjoints, hessian.slots, entries, False)


@kernel
def _unite_columns(tape: Tape, column_of: Array, start: Array, stop: Array, columns: Array, seen_by: Array) -> int:
    count = 0
    for i in range(len(tape.code)):
        node = tape.code[i]
        start[node.out] = count
        if count + 1 > len(columns):
            return -1
        if node.op == ops.VAR and column_of[int(node.constant)] >= 0:
            columns[count] = column_of[int(node.constant)]
            count += 1
        for t in range(node.first, node.last):
            argument = tape.terms[t].node
            for k in range(start[argument], stop[argument]):
                if seen_by[columns[k]] != i:
                    if count == len(columns):
                        return -1
                    seen_by[columns[k]] = i
                    columns[count] = columns[k]
                    count += 1
        stop[node.out] = count
    return count


@kernel
def compute_gradients(tape: Tape, gradients: Gradients) -> None:
    """Differentiate every node, after the tape has run."""
    start, stop, columns = gradients.start, gradients.stop, gradients.columns
    entries, partials, dense = gradients.entries, gradients.partials, gradients.dense
    for i in range(len(tape.code)):
        node = tape.code[i]
        if node.op == ops.VAR:
            if start[node.out] < stop[node.out]:
                entries[start[node.out]] = 1.0
            continue
        _set_partials(node, tape.terms, tape.values, partials)
        for t in range(node.first, node.last):
            if partials[t] != 0:  # also keeps out the NaN of a branch that is not taken
                for k in range(start[tape.terms[t].node], stop[tape.terms[t].node]):
                    dense[columns[k]] += partials[t] * entries[k]
        for k in range(start[node.out], stop[node.out]):
            entries[k], dense[columns[k]] = dense[columns[k]], 0.0


@step
def _set_partials(node: Record, terms: Array, values: Array, partials: Array) -> None:
    a = values[node.a]
    if node.op == ops.LINEAR:
        for t in range(node.first, node.last):
            partials[t] = terms[t].coefficient
    elif node.op == ops.IF:
        partials[node.last - 2], partials[node.last - 1] = a != 0, a == 0
    elif node.op == ops.TABLE:
        entry = min(np.floor(a), node.last - node.first - 2.0)
        partials[node.first] = interpolate(terms, node, entry + 1) - interpolate(terms, node, entry)
    elif node.op != ops.CALL:
        by_a, by_b, _, _, _ = _local_derivatives(node, a, values[node.b], values[node.out])
        partials[node.last - 1] = by_b
        partials[node.first] = by_a


@kernel
def second_order(tape: Tape, gradients: Gradients, adjoints: Array, slots: Array, entries: Array, lay_out: bool) -> int:
    """Sum the Hessian's products into `entries`; or, to lay it out, write each product's position to `slots`."""
    count = 0
    for i in range(len(tape.code) - 1, -1, -1):
        node = tape.code[i]
        op, weight = node.op, adjoints[node.out]
        adjoints[node.out] = 0.0
        if gradients.start[node.out] == gradients.stop[node.out]:
            continue
        if weight != 0:
            for t in range(node.first, node.last):
                adjoints[tape.terms[t].node] += weight * gradients.partials[t]
        if not (ops.MUL <= op <= ops.POWER or op == ops.POW or (op >= ops.EXP and not ops.FLOOR <= op <= ops.ABS)):
            continue
        _, _, aa, ab, bb = _local_derivatives(node, tape.values[node.a], tape.values[node.b], tape.values[node.out])
        for pair in range(3):
            if _is_curved(op, pair):
                left, right = (node.b if pair == 2 else node.a), (node.a if pair == 0 else node.b)
                factor = weight * (aa if pair == 0 else ab if pair == 1 else bb) if weight != 0 else 0.0
                count = _add_outer_product(gradients, left, right, pair == 1, factor, slots, entries, count, lay_out)
    return count


@step
def _is_curved(op: int, pair: int) -> bool:
    """Whether the second derivative f_aa, f_ab or f_bb (pair 0, 1 or 2) can differ from zero."""
    if op == ops.MUL:
        return pair == 1
    return pair > 0 if op == ops.DIV else op == ops.POW or pair == 0


@step
def _add_outer_product(
    gradients: Gradients, left: int, right: int, mixed: bool, factor: float,
    slots: Array, entries: Array, count: int, lay_out: bool,
) -> int:  # fmt: skip
    for p in range(gradients.start[left], gradients.stop[left]):
        for q in range(gradients.start[right], gradients.stop[right]):
            row, column = np.int64(gradients.columns[p]), np.int64(gradients.columns[q])
            if not mixed and column > row:
                continue
            if lay_out:
                slots[count] = max(row, column) << 32 | min(row, column)
            elif factor != 0:
                twice = 2.0 if mixed and row == column else 1.0
                entries[slots[count]] += twice * factor * gradients.entries[p] * gradients.entries[q]
            count += 1
    return count


@step
def _local_derivatives(node: Record, a: float, b: float, f: float) -> tuple[float, float, float, float, float]:
    """f_a, f_b, f_aa, f_ab and f_bb of a node with arguments a and b and value f."""
    op = node.op
    if op == ops.MUL:
        return b, a, 0.0, 1.0, 0.0
    if op == ops.DIV:
        return 1 / b, -f / b, 0.0, -1 / (b * b), 2 * f / (b * b)
    if op == ops.SQUARE:
        return 2 * a, 0.0, 2.0, 0.0, 0.0
    if op == ops.MIN or op == ops.MAX:
        return 1.0 * (f == a), 1.0 * (f != a), 0.0, 0.0, 0.0
    if op == ops.POWER or op == ops.SQRT or op == ops.POW:
        slope, curvature = _power_derivatives(a, b if op == ops.POW else 0.5 if op == ops.SQRT else node.constant, f)
        if op != ops.POW or a <= 0:
            return slope, 0.0, curvature, 0.0, 0.0
        log = math.log(a)
        return slope, f * log, curvature, f / a + slope * log, f * log * log
    slope, curvature = _unary_derivatives(op, a, f)
    return slope, 0.0, curvature, 0.0, 0.0


@step
def _power_derivatives(a: float, exponent: float, f: float) -> tuple[float, float]:
    if a < -_BEYOND and f == 0 and exponent % 1 != 0:
        return 0.0, 0.0
    if (abs(a) < _LEAST_BASE or f == 0) and exponent >= 0:
        a = math.copysign(_NEAR_ZERO, 1.0 if exponent % 1 else a + 0.0)
        f = a**exponent
    slope = exponent * f / a
    return slope, (exponent - 1) * slope / a


@step
def _unary_derivatives(op: int, a: float, f: float) -> tuple[float, float]:
    if op == ops.EXP:
        return f, f
    if op == ops.LOG or op == ops.LOG10:
        slope = 1 / a if op == ops.LOG else 1 / (a * math.log(10.0))
        return slope, -slope / a
    if op == ops.SIN or op == ops.COS:
        return (math.cos(a) if op == ops.SIN else -math.sin(a)), -f
    if op == ops.SINH or op == ops.COSH:
        return (math.cosh(a) if op == ops.SINH else math.sinh(a)), f
    if op == ops.TAN or op == ops.TANH:
        sign = 1.0 if op == ops.TAN else -1.0
        return 1 + sign * f * f, 2 * sign * f * (1 + sign * f * f)
    if op == ops.ATAN or op == ops.ATANH:
        sign = 1.0 if op == ops.ATAN else -1.0
        slope = 1 / (1 + sign * a * a)
        return slope, -2 * sign * a * slope * slope
    if op == ops.ASIN or op == ops.ACOS:
        slope = (1.0 if op == ops.ASIN else -1.0) / math.sqrt(max(1 - a * a, _NEAR_ZERO))
        return slope, a * slope * slope * slope
    if op == ops.ASINH or op == ops.ACOSH:
        slope = 1 / math.sqrt(max(a * a + (1.0 if op == ops.ASINH else -1.0), _NEAR_ZERO))
        return slope, -a * slope * slope * slope
    if op == ops.ABS:
        return math.copysign(1.0, a), 0.0
    return (1.0 if op == ops.SETTLE else 0.0), 0.0
