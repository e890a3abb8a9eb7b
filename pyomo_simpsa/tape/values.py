"""The interpreter that computes a tape's values. NaN means undefined, and overflow is undefined too."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array, Record, call_python, kernel, signed, step
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.schedule import Tape

FORGIVING = -1  # in place of a hook: a root of a slightly negative number is zero, so that a solver can reach the edge
_SLIGHTLY = 1e-7


@kernel
def run_tape(tape: Tape, x: Array, variables: Array, first: int, last: int, hook: int) -> None:
    """Run code[first:last] at x. Eliminated variables are written to x; black boxes are called through `hook`."""
    code = tape.code
    terms = tape.terms
    values = tape.values
    for i in range(first, last):
        node = code[np.uint64(i)]
        op = node.op
        if op == ops.LINEAR:
            value = node.constant
            for t in range(node.first, node.last):
                value += terms[t].coefficient * values[terms[t].node]
        elif op == ops.VAR:
            value = x[np.uint64(node.constant)]
        elif op == ops.MUL:
            value = values[node.a] * values[node.b]
        elif op == ops.DIV:
            value = values[node.a] / values[node.b]
        elif op == ops.SQUARE:
            value = values[node.a] * values[node.a]
        elif op == ops.SETTLE:
            j = np.uint64(node.constant)
            value = x[j] = _settle(values[node.a], variables[j])
        elif op == ops.IF:
            value = _choose(values[node.a], values[node.b], values[terms[node.last - 1].node])
        elif op == ops.TABLE:
            value = interpolate(terms, node, values[node.a])
        elif op == ops.CALL:
            value = call_python(hook, signed(node.out))
        elif op == ops.POWER:
            value = binary(ops.POW, _base(values[node.a], node.constant, hook), node.constant)
        elif op == ops.SQRT:
            value = math.sqrt(_base(values[node.a], 0.5, hook))
        elif op < ops.EXP:
            value = binary(signed(op), values[node.a], values[node.b])
        else:
            value = elementary.value(signed(op), values[node.a])
        values[node.out] = value if abs(value) < math.inf else math.nan


@step
def _base(value: float, exponent: float, hook: int) -> float:
    return 0.0 if hook == FORGIVING and -_SLIGHTLY < value < 0 and exponent % 1 != 0 else value


@step
def clip(value: float, lower: float, upper: float) -> float:
    return lower if value < lower else upper if value > upper else value


@step
def _settle(value: float, variable: Record) -> float:
    """Where the formula fails, as when a unit that is off makes its pivot vanish, take the value nearest zero."""
    value = clip(np.floor(value + 0.5) if variable.discrete else value, variable.lower, variable.upper)
    return value if abs(value) < math.inf else clip(0.0, variable.lower, variable.upper)


@step
def _choose(condition: float, then: float, otherwise: float) -> float:
    return math.nan if math.isnan(condition) else then if condition != 0 else otherwise


@step
def interpolate(terms: Array, node: Record, position: float) -> float:
    size = signed(node.last) - signed(node.first)
    position = clip(position, 0.0, size - 1.0) if position == position else 0.0
    entry = signed(node.first) + int(position)
    fraction = position - int(position)
    here = terms[entry].coefficient
    return here if fraction == 0 else here + fraction * (terms[entry + 1].coefficient - here)


@step
def binary(op: int, a: float, b: float) -> float:
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if op == ops.POW:
        return a**b
    if op == ops.MIN:
        return a if a < b else b
    if op == ops.MAX:
        return a if a > b else b
    return 1.0 if (a <= b if op == ops.LE else a < b if op == ops.LT else a == b) else 0.0
