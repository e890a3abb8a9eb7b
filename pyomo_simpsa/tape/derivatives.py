"""Exact sparse derivatives of a tape.

Each node carries its sparse gradient, built forward. With the adjoint w of every node, built backward, the Hessian
of a weighted sum of nodes is the sum over nodes f(a, b) of w (f_aa ga ga' + f_ab (ga gb' + gb ga') + f_bb gb gb').
At a kink the derivatives are those of the branch in force.

In a deep graph, all those gradients would take the square of its size. There a node with a long one is *swept*: it
keeps none, and each result that reads it finds its own by a sweep backward.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step
from pyomo_simpsa.errors import ModelError
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import interpolate

MOST_GRADIENT_ENTRIES = 100_000_000
_SHALLOW, _LEAST_ROOM = 40, 1_000_000  # entries for each term of the tape, and in all, up to which no node is swept
_LONGEST_KEPT = 32  # entries of a gradient that is no result's, in a deep graph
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
    is_swept: Array  # by node
    first_sweep: Array  # by node: a result sweeps over sweeps[first_sweep:last_sweep], readers first
    last_sweep: Array
    sweeps: Array  # nodes, as the tape holds them
    weights: Array  # by node: work space, all zero between uses

    def places(self, nodes: Array) -> tuple[Array, Array]:
        """For each entry of the Jacobian of these nodes: its row, and its index in `columns` and `entries`."""
        starts = self.start[nodes].astype(np.int64)
        counts = self.stop[nodes] - starts
        rows = np.repeat(np.arange(len(nodes)), counts)
        return rows, np.arange(len(rows)) + (starts - np.cumsum(counts) + counts)[rows]


@dataclass(frozen=True)
class _Layout(Bundle):
    start: Array
    stop: Array
    columns: Array
    is_swept: Array
    first_sweep: Array
    last_sweep: Array
    sweeps: Array  # places in the tape's code
    is_kept: Array  # by node: whether it may not be swept
    seen_by: Array  # by column, then by node: the place of the last node that took it in
    places: Array  # by node


class Hessian(NamedTuple):
    """The lower triangle's pattern. Product number k of the sum above is added to entry slots[k]."""

    rows: Array
    columns: Array
    slots: Array
    adjoints: Array  # by node: the caller puts the weights here, and finds zeros afterwards
    longest: int  # the outer product of two gradients with more entries than this is left out


def find_gradients(tape: Tape, column_of: Array, results: Array) -> Gradients:
    """Lay out the gradients with respect to the variables j that have a column, column_of[j] >= 0.

    `results` are the nodes that must have theirs, even in a deep graph.
    """
    size = len(tape.values)
    room = len(tape.terms) + len(tape.code) + 1
    is_kept = np.ones(size, bool)
    capacity = 4 * room
    is_deep = False
    while True:
        start, stop, first_sweep, last_sweep = np.zeros((4, size), np.uint32)
        is_swept = np.zeros(size, bool)
        seen = np.full(len(column_of) + size, -1)
        layout = _Layout(
            start, stop, np.empty(capacity, np.uint32), is_swept, first_sweep, last_sweep,
            np.empty(capacity * is_deep, np.uint32), is_kept, seen, np.zeros(size, np.uint32),
        )  # fmt: skip
        entries, swept = _unite_columns(tape, column_of, layout)
        if entries >= 0:
            break
        if not is_deep and capacity > max(_SHALLOW * room, _LEAST_ROOM):
            is_kept = np.isin(np.arange(size), results)
            is_deep = True
        elif capacity >= MOST_GRADIENT_ENTRIES:
            raise ModelError(
                f"The model's rows depend on more than {MOST_GRADIENT_ENTRIES:,} variables in all, which is more than "
                "this solver can hold. A variable for each expression that many rows share would make it sparse."
            )
        else:
            capacity = min(4 * capacity, MOST_GRADIENT_ENTRIES)
    places = layout.sweeps[:swept].astype(np.int64)
    owners = np.cumsum(np.bincount(first_sweep[first_sweep < last_sweep], minlength=swept))
    sweeps = tape.code[places[np.lexsort((-places, owners))]]
    work = np.zeros(entries), np.zeros(len(tape.terms)), np.zeros(len(column_of))
    return Gradients(
        start, stop, layout.columns[:entries], *work, is_swept, first_sweep, last_sweep, sweeps, np.zeros(size)
    )


def find_hessian(tape: Tape, gradients: Gradients, longest: int = MOST_GRADIENT_ENTRIES) -> Hessian | None:
    """Lay out the Hessian, or return None if it is too dense to be worth computing."""
    adjoints = np.zeros(len(tape.values))
    nothing = np.zeros(0, np.int64)
    code = tape.code
    sizes = (gradients.stop - gradients.start).astype(float)
    sizes[gradients.is_swept] = MOST_HESSIAN_PRODUCTS + 1
    if gradients.is_swept.any():
        longest = MOST_GRADIENT_ENTRIES
    a = sizes[code["a"]]
    b = sizes[code["b"]]
    op = code["op"]
    aa, ab, bb = (left * right * (np.minimum(left, right) <= longest) for left, right in ((a, a), (a, b), (b, b)))
    both = np.where(op == ops.MUL, ab, aa + ab + bb)
    bound = np.where((op == ops.MUL) | (op == ops.DIV) | (op == ops.POW), both, aa * _has_curvature(op)).sum()
    if bound > MOST_HESSIAN_PRODUCTS:
        return None
    keys = np.zeros(int(bound), np.int64)
    count = second_order(tape, gradients, adjoints, keys, np.zeros(0), longest, True)
    unique, slots = np.unique(keys[:count], return_inverse=True) if count else (nothing, nothing)
    return Hessian(unique >> 32, unique & 0xFFFFFFFF, slots, adjoints, longest)


def compute_hessian(tape: Tape, gradients: Gradients, hessian: Hessian, entries: Array) -> None:
    """Fill `entries`, after `compute_gradients` at the same point and with the weights in `hessian.adjoints`."""
    entries[:] = 0
    second_order(tape, gradients, hessian.adjoints, hessian.slots, entries, hessian.longest, False)


@kernel
def _unite_columns(tape: Tape, column_of: Array, layout: _Layout) -> tuple[int, int]:
    """Return how many entries and sweeps were written, or -1 if there is no room for them."""
    count = swept = signed(0)
    for i in range(len(tape.code)):
        node = tape.code[i]
        first = count
        first_sweep = swept
        layout.places[node.out] = i
        if count + 1 > len(layout.columns):
            return signed(-1), swept
        if node.op == ops.VAR and column_of[int(node.constant)] >= 0:
            layout.columns[count] = column_of[int(node.constant)]
            count += 1
        count, swept = _take_in_arguments(tape, layout, i, i, count, swept)
        if not layout.is_kept[node.out] and count >= 0 and (swept > first_sweep or count - first > _LONGEST_KEPT):
            layout.is_swept[node.out] = True
            count = first
            swept = first_sweep
        done = first_sweep
        while done < swept and count >= 0:
            count, swept = _take_in_arguments(tape, layout, signed(layout.sweeps[done]), i, count, swept)
            done += 1
        if count < 0:
            return count, swept
        layout.start[node.out] = first
        layout.stop[node.out] = count
        layout.first_sweep[node.out], layout.last_sweep[node.out] = first_sweep, swept
    return count, swept


@step
def _take_in_arguments(tape: Tape, layout: _Layout, place: int, owner: int, count: int, swept: int) -> tuple[int, int]:
    """Give the owner the columns of this node's arguments, and queue those that are swept."""
    columns = layout.columns
    seen_by = layout.seen_by
    for t in range(tape.code[place].first, tape.code[place].last):
        argument = signed(tape.terms[t].node)
        if layout.is_swept[argument] and seen_by[-1 - argument] != owner:
            if swept == len(layout.sweeps):
                return signed(-1), swept
            seen_by[-1 - argument] = owner
            layout.sweeps[swept] = layout.places[argument]
            swept += 1
        for k in range(layout.start[argument], layout.stop[argument]):
            if seen_by[columns[k]] != owner:
                if count == len(columns):
                    return signed(-1), swept
                seen_by[columns[k]] = owner
                columns[count] = columns[k]
                count += 1
    return count, swept


@kernel
def compute_gradients(tape: Tape, gradients: Gradients) -> None:
    """Differentiate every node, after the tape has run."""
    start = gradients.start
    stop = gradients.stop
    columns = gradients.columns
    entries = gradients.entries
    partials = gradients.partials
    dense = gradients.dense
    for i in range(len(tape.code)):
        node = tape.code[i]
        if node.op == ops.VAR:
            if start[node.out] < stop[node.out]:
                entries[start[node.out]] = 1.0
            continue
        _set_partials(node, tape.terms, tape.values, partials)
        if start[node.out] == stop[node.out]:
            continue
        if len(gradients.sweeps) and gradients.first_sweep[node.out] < gradients.last_sweep[node.out]:
            _sweep(tape, gradients, node)
        for t in range(node.first, node.last):
            if partials[t] != 0:  # also keeps out the NaN of a branch that is not taken
                for k in range(start[tape.terms[t].node], stop[tape.terms[t].node]):
                    dense[columns[k]] += partials[t] * entries[k]
        for k in range(start[node.out], stop[node.out]):
            entries[k] = dense[columns[k]]
            dense[columns[k]] = 0.0


@step
def _sweep(tape: Tape, gradients: Gradients, result: Record) -> None:
    """Add to `dense` what the result's swept arguments give it, in reverse mode."""
    weights = gradients.weights
    for t in range(result.first, result.last):
        if gradients.is_swept[tape.terms[t].node]:
            weights[tape.terms[t].node] += gradients.partials[t]
    for s in range(gradients.first_sweep[result.out], gradients.last_sweep[result.out]):
        node = gradients.sweeps[s]
        weight = weights[node.out]
        weights[node.out] = 0.0
        for t in range(node.first, node.last):
            argument = tape.terms[t].node
            share = weight * gradients.partials[t]
            if weight != 0 and gradients.partials[t] != 0:
                if gradients.is_swept[argument]:
                    weights[argument] += share
                for k in range(gradients.start[argument], gradients.stop[argument]):
                    gradients.dense[gradients.columns[k]] += share * gradients.entries[k]


@step
def _set_partials(node: Record, terms: Array, values: Array, partials: Array) -> None:
    a = values[node.a]
    if node.op == ops.LINEAR:
        for t in range(node.first, node.last):
            partials[t] = terms[t].coefficient
    elif node.op == ops.IF:
        partials[node.last - 2] = a != 0
        partials[node.last - 1] = a == 0
    elif node.op == ops.TABLE:
        entry = min(np.floor(a), node.last - node.first - 2.0)
        partials[node.first] = interpolate(terms, node, entry + 1) - interpolate(terms, node, entry)
    elif node.op != ops.CALL:
        by_a, by_b, _, _, _ = _local_derivatives(node, a, values[node.b], values[node.out])
        partials[node.last - 1] = by_b
        partials[node.first] = by_a


@kernel
def second_order(
    tape: Tape, gradients: Gradients, adjoints: Array, slots: Array, entries: Array, longest: int, lay_out: bool
) -> int:
    """Sum the Hessian's products into `entries`; or, to lay it out, write each product's position to `slots`."""
    count = 0
    for i in range(len(tape.code) - 1, -1, -1):
        node = tape.code[i]
        op = node.op
        weight = adjoints[node.out]
        adjoints[node.out] = 0.0
        if gradients.start[node.out] == gradients.stop[node.out] and not gradients.is_swept[node.out]:
            continue
        if weight != 0:
            for t in range(node.first, node.last):
                adjoints[tape.terms[t].node] += weight * gradients.partials[t]
        if not _has_curvature(op):
            continue
        _, _, aa, ab, bb = _local_derivatives(node, tape.values[node.a], tape.values[node.b], tape.values[node.out])
        for pair in range(3):
            left, right = (node.b if pair == 2 else node.a), (node.a if pair == 0 else node.b)
            if _is_curved(op, pair) and min(_length(gradients, left), _length(gradients, right)) <= longest:
                factor = weight * (aa if pair == 0 else ab if pair == 1 else bb) if weight != 0 else 0.0
                count = _add_outer_product(gradients, left, right, pair == 1, factor, slots, entries, count, lay_out)
    return count


@step
def _length(gradients: Gradients, node: int) -> int:
    return signed(gradients.stop[node] - gradients.start[node])


@step
def _has_curvature(op: Any) -> Any:
    """For an operation, or an array of them."""
    is_smooth_function = (op >= ops.EXP) & (op != ops.FLOOR) & (op != ops.CEIL) & (op != ops.ABS)
    return ((op >= ops.MUL) & (op <= ops.POWER)) | (op == ops.POW) | is_smooth_function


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
            row = np.int64(gradients.columns[p])
            column = np.int64(gradients.columns[q])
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
    if op < ops.EXP:
        return 1.0 * (op == ops.SETTLE), 0.0, 0.0, 0.0, 0.0
    slope, curvature = elementary.derivatives(signed(op), a, f)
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
