"""Which way the objective and the rows want each node to move, throughout a box."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.intervals import Ranges
from pyomo_simpsa.tape.schedule import Tape

DOWN, UP, BOTH = 1, 2, 3  # as bits


@step
def turned(way: int, sign: int) -> int:
    """The pressure on an argument with a slope of this sign."""
    if sign == 0:
        return BOTH
    return way if sign > 0 or way == BOTH else BOTH - way


def slope_signs(tape: Tape, ranges: Ranges) -> Array:
    """By term: 1 where its node rises with it, -1 where it falls, and 0 where it may do either."""
    signs = np.zeros(len(tape.terms), np.int64)
    _find_signs(tape, ranges, signs)
    return signs


@kernel
def _find_signs(tape: Tape, ranges: Ranges, signs: Array) -> None:
    for node in tape.code:
        op = signed(node.op)
        if op == ops.LINEAR:
            for t in range(node.first, node.last):
                signs[t] = 1 if tape.terms[t].coefficient >= 0 else -1
        elif op == ops.MIN or op == ops.MAX:
            signs[node.first] = signs[node.first + 1] = 1
        elif op == ops.MUL or op == ops.DIV:
            signs[node.first] = _sign(ranges, node.b)
            signs[node.first + 1] = _sign(ranges, node.a) * (1 if op == ops.MUL else -abs(_sign(ranges, node.b)))
        elif op == ops.SQUARE:
            signs[node.first] = _sign(ranges, node.a)
        elif op == ops.POWER and (node.constant % 1 != 0 or _sign(ranges, node.a) > 0):
            signs[node.first] = 1 if node.constant > 0 else -1
        elif op >= ops.EXP:
            trend = elementary.outline(op)[0]
            if trend == elementary.VALLEY:
                signs[node.first] = _sign(ranges, node.a)
            elif trend == elementary.RISES or trend == elementary.FALLS:
                signs[node.first] = 1 if trend == elementary.RISES else -1


@step
def _sign(ranges: Ranges, node: int) -> int:
    return 1 if ranges.low[node] >= 0 else -1 if ranges.high[node] <= 0 else 0


@kernel
def spread_pressures(tape: Tape, ranges: Ranges, signs: Array, pressures: Array) -> None:
    """From the results to the variables. A constant passes none on, and the edge of a domain presses too."""
    for i in range(len(tape.code) - 1, -1, -1):
        node = tape.code[i]
        way = pressures[node.out]
        if way == 0 or ranges.low[node.out] == ranges.high[node.out]:
            continue
        for t in range(node.first, node.last):
            pressures[tape.terms[t].node] |= turned(way, signs[t])
        if _may_be_undefined(node, ranges):
            pressures[node.b] = BOTH


@step
def _may_be_undefined(node: Record, ranges: Ranges) -> bool:
    """On account of its last argument."""
    low = ranges.low[node.b]
    high = ranges.high[node.b]
    if node.op == ops.DIV or (node.op == ops.POWER and node.constant < 0):
        return low <= 0 <= high or (node.constant % 1 != 0 and low < 0)
    if node.op == ops.SQRT or node.op == ops.POWER:
        return low < 0
    if node.op >= ops.EXP:
        _, least, most = elementary.outline(signed(node.op))
        return (least > -math.inf and low <= least) or (most < math.inf and high >= most)
    return False
