"""Interval propagation on a tape: forward from the variables, backward from the rows.

A node's interval holds every value that the node takes at a feasible point where it is defined. Only nodes that
an enforced row needs are narrowed backward, since a branch that is not taken may be undefined.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step
from pyomo_simpsa.tape import elementary, ops
from pyomo_simpsa.tape.schedule import Tape
from pyomo_simpsa.tape.values import binary, clip, interpolate

INF = math.inf
NO_CONFLICT = -1
_ROUNDING = 2e-14  # relative padding of every bound that is derived backward
_CROSSING = 1e-9  # bounds that cross by less than this share of their size meet in a point
_INTEGRALITY = 1e-6
_LARGEST_BOUND = 1e15  # times a variable's typical size: bounds that diverge are not followed further


@dataclass(frozen=True)
class Ranges(Bundle):
    """Work space, by node. After `propagate`, [low, high] is what the variables' bounds alone imply."""

    low: Array
    high: Array
    needed: Array
    cause: Array  # the row that last narrowed the node

    @classmethod
    def allocate(cls, size: int) -> Ranges:
        return cls(np.zeros(size), np.zeros(size), np.zeros(size, bool), np.zeros(size, np.int64))


@kernel
def propagate(tape: Tape, rows: Array, variables: Array, ranges: Ranges, passes: int, margin: float) -> int:
    """Tighten the variables' bounds in place. Return a row that cannot hold, or NO_CONFLICT.

    With a positive margin, arguments are also kept that far from where a logarithm or a quotient is undefined.
    """
    _forward(tape, variables, ranges, False)
    for _ in range(passes):
        conflict = _impose_rows(rows, variables, ranges)
        if conflict != NO_CONFLICT:
            return conflict
        moved = False
        for i in range(len(tape.code) - 1, -1, -1):
            node = tape.code[i]
            if not ranges.needed[node.out]:
                continue
            if node.op == ops.VAR:
                variable = variables[int(node.constant)]
                moved |= narrow_variable(variable, ranges.low[node.out], ranges.high[node.out])
                possible = variable.lower <= variable.upper
            else:
                possible = _backward(node, tape.terms, ranges, margin)
            if not possible:
                return ranges.cause[node.out]
        _forward(tape, variables, ranges, False)
        if not moved:
            break
    return NO_CONFLICT


@kernel
def narrow_nodes(tape: Tape, rows: Array, variables: Array, ranges: Ranges) -> bool:
    """After `propagate`: cut each node's interval down to what the rows allow. Return False if nothing is left."""
    if _impose_rows(rows, variables, ranges) != NO_CONFLICT:
        return False
    for i in range(len(tape.code) - 1, -1, -1):
        node = tape.code[i]
        if ranges.needed[node.out] and node.op != ops.VAR and not _backward(node, tape.terms, ranges, 0.0):
            return False
    _forward(tape, variables, ranges, True)
    return True


@step
def narrow_variable(variable: Record, low: float, high: float) -> bool:
    """Intersect the bounds with [low, high]. Return whether they moved enough to be worth passing on."""
    if variable.discrete:
        low, high = np.ceil(low - _INTEGRALITY), np.floor(high + _INTEGRALITY)
    if not (variable.lower < low < _LARGEST_BOUND and low > -_LARGEST_BOUND):
        low = variable.lower
    if not (-_LARGEST_BOUND < high < variable.upper and high < _LARGEST_BOUND):
        high = variable.upper
    width = high - low
    notable = 0.02 * width if width < INF else 0.02 * min(abs(low), abs(high))
    moved = low - variable.lower > notable or variable.upper - high > notable
    variable.lower, variable.upper = low + 0.0, high + 0.0  # no minus zero, which NumPy ranks below zero
    return moved


@step
def crossed(low: float, high: float) -> bool:
    return low > high and not low - high <= _CROSSING * (1 + min(abs(low), abs(high)))


@step
def _impose_rows(rows: Array, variables: Array, ranges: Ranges) -> int:
    for i in range(len(ranges.needed)):
        ranges.needed[i] = False
    for r in range(len(rows)):
        row = rows[r]
        if row.guard < 0 or variables[row.guard].lower > 0.5:
            if not _narrow(ranges, row.node, row.lower, row.upper, r):
                return r
        elif crossed(max(row.lower, ranges.low[row.node]), min(row.upper, ranges.high[row.node])):
            variables[row.guard].upper = 0.0
    return NO_CONFLICT


@step
def _narrow(ranges: Ranges, node: int, low: float, high: float, cause: int) -> bool:
    """Mark the node as needed and intersect its interval with [low, high], where NaN is no limit."""
    old_low, old_high = ranges.low[node], ranges.high[node]
    low, high = low if low > old_low else old_low, high if high < old_high else old_high
    if not ranges.needed[node] or low > old_low or high < old_high:
        ranges.cause[node] = cause
    ranges.needed[node] = True
    if crossed(low, high):
        return False
    if low > high:
        low = high = clip(low, old_low, old_high)
    ranges.low[node], ranges.high[node] = low, high
    return True


@step
def _forward(tape: Tape, variables: Array, ranges: Ranges, intersect: bool) -> None:
    code = tape.code
    terms = tape.terms
    lows = ranges.low
    highs = ranges.high
    for i in range(len(code)):
        node = code[i]
        if node.op == ops.VAR:
            low, high = variables[int(node.constant)].lower, variables[int(node.constant)].upper
        elif node.op == ops.LINEAR:
            low = high = node.constant
            for t in range(node.first, node.last):
                least, most = scaled(terms[t].coefficient, lows[terms[t].node], highs[terms[t].node])
                low, high = low + least, high + most
        elif node.op == ops.SETTLE:
            variable = variables[int(node.constant)]
            low = clip(lows[node.a], variable.lower, variable.upper)
            high = clip(highs[node.a], variable.lower, variable.upper)
        elif node.op == ops.TABLE:
            low, high = interpolate(terms, node, lows[node.a]), interpolate(terms, node, highs[node.a])
        elif node.op == ops.IF:
            then = node.b if highs[node.a] > 0.5 else terms[node.last - 1].node
            otherwise = node.b if lows[node.a] > 0.5 else terms[node.last - 1].node
            low, high = min(lows[then], lows[otherwise]), max(highs[then], highs[otherwise])
        else:
            low, high = _image(node, lows[node.a], highs[node.a], lows[node.b], highs[node.b])
        known = low <= high and low < INF and high > -INF
        low, high = low if known else -INF, high if known else INF
        if intersect:
            low, high = min(max(low, lows[node.out]), high), max(min(high, highs[node.out]), low)
        lows[node.out] = low
        highs[node.out] = high


@step
def scaled(factor: float, low: float, high: float) -> tuple[float, float]:
    if factor == 0:
        return 0.0, 0.0
    return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)


@step
def _product(a_low: float, a_high: float, b_low: float, b_high: float) -> tuple[float, float]:
    p = _times(a_low, b_low)
    q = _times(a_low, b_high)
    r = _times(a_high, b_low)
    s = _times(a_high, b_high)
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))


@step
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@step
def _quotient(a_low: float, a_high: float, b_low: float, b_high: float) -> tuple[float, float]:
    """a / b over the points where b is not zero."""
    if b_low < 0 < b_high or b_low == b_high == 0:
        return -INF, INF
    if b_high <= 0:
        a_low, a_high, b_low, b_high = -a_high, -a_low, -b_high, -b_low
    b_low = abs(b_low)  # not minus zero
    return a_low / (b_high if a_low >= 0 else b_low), a_high / (b_high if a_high <= 0 else b_low)


@step
def _magnitude(low: float, high: float) -> tuple[float, float]:
    return max(max(low, -high), 0.0) + 0.0, max(-low, high) + 0.0


@step
def _power(low: float, high: float, exponent: float) -> tuple[float, float]:
    if exponent % 2 == 0:
        low, high = _magnitude(low, high)
    elif exponent % 1 != 0 or low == 0:
        low = max(low, 0.0) + 0.0
    elif exponent < 0 and low < 0 <= high:
        return -INF, INF
    return (low**exponent, high**exponent) if exponent > 0 else (high**exponent, low**exponent)


@step
def _image(node: Record, a_low: float, a_high: float, b_low: float, b_high: float) -> tuple[float, float]:
    """The interval of a function of one or two arguments."""
    op = signed(node.op)
    if op == ops.MUL:
        return _product(a_low, a_high, b_low, b_high)
    if op == ops.DIV:
        return _quotient(a_low, a_high, b_low, b_high)
    if op == ops.SQUARE:
        low, high = _magnitude(a_low, a_high)
        return low * low, high * high
    if op == ops.POWER or (op == ops.POW and b_low == b_high):
        return _power(a_low, a_high, node.constant if op == ops.POWER else b_low)
    if op == ops.POW and a_low > 0:
        p = a_low**b_low
        q = a_low**b_high
        r = a_high**b_low
        s = a_high**b_high
        return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))
    if op == ops.MIN or op == ops.MAX:
        return binary(op, a_low, b_low), binary(op, a_high, b_high)
    if op == ops.LE or op == ops.LT:
        return binary(op, a_high, b_low), binary(op, a_low, b_high)
    if op == ops.EQ:
        return 1.0 * (a_low == a_high == b_low == b_high), 1.0 * (a_low <= b_high and b_low <= a_high)
    return _unary_image(op, a_low, a_high) if op >= ops.EXP else (-INF, INF)


@step
def _unary_image(op: int, low: float, high: float) -> tuple[float, float]:
    trend, least, most = elementary.outline(op)
    low, high = max(low, least), min(high, most)
    if trend == elementary.VALLEY:
        low, high = _magnitude(low, high)
    left, right = elementary.value(op, low), elementary.value(op, high)
    is_short = high - low < math.pi  # it then holds one turn or pole at most
    if trend == elementary.WAVE and is_short:
        first, last = elementary.derivatives(op, low, left)[0], elementary.derivatives(op, high, right)[0]
        return (-1.0 if first < 0 < last else min(left, right)), (1.0 if first > 0 > last else max(left, right))
    if trend == elementary.WAVE:
        return -1.0, 1.0
    if trend == elementary.BRANCHES and not (is_short and left <= right):
        return -INF, INF
    return (right, left) if trend == elementary.FALLS else (left, right)


@step
def _backward(node: Record, terms: Array, ranges: Ranges, margin: float) -> bool:
    """Narrow a node's arguments to what its own interval allows. Return False if nothing does."""
    cause = ranges.cause[node.out]
    if node.op == ops.LINEAR:
        return _backward_sum(node, terms, ranges)
    for t in range(node.first, node.first + 1 if node.op == ops.CALL else node.last):
        argument = terms[t].node
        low, high = ranges.low[node.out], ranges.high[node.out]
        if node.op == ops.IF and t > node.first:
            taken = ranges.low[node.a] > 0.5 if t < node.last - 1 else ranges.high[node.a] < 0.5
            if not taken:
                continue
        else:
            other = node.b if t == node.first else node.a
            low, high = _preimage(
                node, t == node.first, low, high, ranges.low[argument], ranges.high[argument],
                ranges.low[other], ranges.high[other], margin,
            )  # fmt: skip
        if not _narrow(ranges, argument, low, high, cause):
            return False
    return True


@step
def _backward_sum(node: Record, terms: Array, ranges: Ranges) -> bool:
    above, below = ranges.high[node.out] - node.constant, ranges.low[node.out] - node.constant
    least_total = most_total = 0.0
    least_size = abs(above) + abs(node.constant)
    most_size = abs(below) + abs(node.constant)
    open_below = open_above = 0  # how many terms have no bound on that side
    for t in range(node.first, node.last):
        least, most = scaled(terms[t].coefficient, ranges.low[terms[t].node], ranges.high[terms[t].node])
        open_below += least == -INF
        open_above += most == INF
        least, most = finite_part(least), finite_part(most)
        least_total += least
        most_total += most
        least_size += abs(least)
        most_size += abs(most)
    above, below = above + _ROUNDING * least_size, below - _ROUNDING * most_size
    for t in range(node.first, node.last):
        argument = terms[t].node
        coefficient = terms[t].coefficient
        least, most = scaled(coefficient, ranges.low[argument], ranges.high[argument])
        high = above - (least_total - finite_part(least)) if open_below == (least == -INF) else INF
        low = below - (most_total - finite_part(most)) if open_above == (most == INF) else -INF
        low, high = scaled(1 / coefficient, low, high) if coefficient != 0 else (-INF, INF)
        if not _narrow(ranges, argument, low, high, ranges.cause[node.out]):
            return False
    return True


@step
def finite_part(value: float) -> float:
    return value if abs(value) < INF else 0.0


@step
def _preimage(
    node: Record, first: bool, low: float, high: float,
    own_low: float, own_high: float, other_low: float, other_high: float, margin: float,
) -> tuple[float, float]:  # fmt: skip
    """The values of one argument for which the result can lie in [low, high], given the other argument."""
    op = signed(node.op)
    low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
    singular = False  # whether the function is undefined where this argument is zero
    if op == ops.MUL or (op == ops.DIV and not first):
        if op == ops.DIV:
            singular, low, high, other_low, other_high = True, other_low, other_high, low, high
        both_vanish = low <= 0 <= high and other_low <= 0 <= other_high
        low, high = (-INF, INF) if both_vanish else _quotient(low, high, other_low, other_high)
    elif op == ops.DIV:
        low, high = _product(low, high, other_low, other_high)
    elif op == ops.SQUARE or op == ops.POWER or op == ops.SQRT:
        exponent = 2.0 if op == ops.SQUARE else 0.5 if op == ops.SQRT else node.constant
        singular = exponent < 0
        low, high = _root(low, high, own_low, own_high, exponent)
    elif op == ops.MIN or op == ops.MAX:
        low, high = (low, INF) if op == ops.MIN else (-INF, high)
    else:
        singular = op == ops.LOG or op == ops.LOG10
        low, high = _unary_preimage(op, low, high)
    low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
    margin *= min(own_high, 1.0)
    if singular and margin > 0 and (own_low >= 0 or low >= 0) and not low > margin:
        low = margin
    return low, high


@step
def _root(low: float, high: float, own_low: float, own_high: float, exponent: float) -> tuple[float, float]:
    even = exponent % 2 == 0
    if exponent == 0 or (exponent % 1 == 0 and not even and own_low < 0):
        return -INF, INF
    low, high = (max(low, 0.0) + 0.0) ** (1 / exponent), (max(high, 0.0) + 0.0) ** (1 / exponent)
    low, high = min(low, high) * (1 - 1e-12), max(low, high) * (1 + 1e-12)
    if even and own_low <= -low:
        return -high, (high if own_high >= low else -low)
    return low, high


@step
def _unary_preimage(op: int, low: float, high: float) -> tuple[float, float]:
    if op == ops.EXP:
        # The constants cover rounding near 1 and underflow near 0.
        return math.log(max(low - 1e-300, 0.0)) - 1e-15, math.log(max(high, 1e-300)) + 1e-15
    if op == ops.LOG or op == ops.LOG10:
        base = 1.0 if op == ops.LOG else math.log(10.0)
        return math.exp(base * low), math.exp(base * high)
    if op == ops.ABS:
        return -high, high
    if op == ops.FLOOR or op == ops.CEIL:
        return low - 1, high + 1
    return elementary.outline(op)[1:] if op >= ops.EXP else (-INF, INF)
