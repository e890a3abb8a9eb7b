"""Estimate how large each variable, subexpression and row typically is, from the model alone.

Every part of a model tells something: the terms of a sum are about as large as its constant, the argument of `exp`
is about 1, and a variable is about as large as its start or its bounds. In logarithms these are linear equations, as
in the scaling of Curtis and Reid (1972). They are fitted by least absolute deviations, so that a big M or a small
epsilon has no say. A change of unit shifts the equations and their solution alike.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.presolve.intent import Meant, meant_data
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.problem import Problem, Sizes

# log2 size(node) = by_a log2 size(a) + by_b log2 size(b) + level
_CLUE = table(node="i8", a="i8", b="i8", by_a="f8", by_b="f8", level="f8", trust="f8", weight="f8", side="i8")
# Trust in a clue. A definition holds exactly. Bounds, and the coefficients of switches, are often generous.
_DEFINITION, _START, _TERM, _GENEROUS, _HINT = 4.0, 2.0, 1.0, 0.5, 0.25
# Some clues hold firmly on one side only. The feeds must count for more than a bound of 1e6 on every flow, or a
# start of 1e-24 that an earlier solve left in place of zero.
_CEILING, _FLOOR, _DOUBTED, _FAR_ABOVE = 1, 2, 0.1, 6.0  # the last is in powers of two
_NEAR_ENOUGH = 2.0  # powers of two within which a clue counts as met
_REWEIGHTINGS = 6
_MOST_STEPS = 150
_FITTED = 1e-2  # powers of two by which a step of the fit moves no size any more
_WIDEST = 300.0  # sizes stay within 2 to this power, so that their products do not overflow
_ROUNDING_ONLY = 2.0**-36  # an interval this far below its fitted size is zero, padded for rounding
_PASSES = 3
_PENALTY = 12.0  # powers of two between the terms of an objective, above which the larger are penalties


def sized(problem: Problem, doubts_data: bool = False) -> Problem:
    return problem.with_data(sizes=estimate_sizes(problem, doubts_data))


def estimate_sizes(problem: Problem, doubts_data: bool = False) -> Sizes:
    """With `doubts_data`, any datum that is lost beside the rest of its row counts as rounding residue."""
    nodes, terms = problem.graph.arrays()
    count = len(nodes)
    meant = meant_data(problem, doubts_data)
    ranges = _intervals(problem, meant)
    clues = np.zeros(len(terms) + 3 * count + 2 * len(problem.rows), _CLUE)
    data = meant.nodes, terms, meant.rows, meant.variables, meant.is_big_m
    written = _gather_clues(*data, problem.start, ranges, clues)
    logarithms = np.zeros((5, count))
    _fit(clues[:written], logarithms)
    fitted = np.exp2(logarithms[0].clip(-_WIDEST, _WIDEST))
    moving = np.zeros(count)
    typical = np.zeros(count)
    _settle_sizes(meant.nodes, terms, problem.variables, ranges, fitted, moving, typical)
    bodies = problem.rows["node"]
    is_exact = moving[bodies] == 0
    objective = _without_penalties(problem, fitted, ranges) or typical[problem.objective].item()
    return Sizes(fitted, np.where(is_exact, typical[bodies], moving[bodies]), is_exact, meant.residues, objective)


def _without_penalties(problem: Problem, sizes: Array, ranges: Ranges) -> float | None:
    """The size of an objective whose largest terms stand far above the rest, and are there to be driven to zero."""
    nodes, terms = problem.graph.arrays()
    node = nodes[problem.objective]
    factor = 1.0
    while node["op"] == ops.LINEAR and node["last"] - node["first"] == 1:
        node, factor = nodes[node["a"]], factor * terms["coefficient"][node["first"]]
    own = terms[node["first"] : node["last"]]
    own = own[own["coefficient"] != 0]
    if node["op"] != ops.LINEAR or not len(own):
        return None
    prices = factor * own["coefficient"]
    logarithms = np.log2(np.abs(prices) * sizes[own["node"]])
    can_vanish = np.where(prices > 0, ranges.low[own["node"]], ranges.high[own["node"]]) == 0
    order = np.argsort(logarithms)
    is_penalty = np.logical_and.accumulate(can_vanish[order][::-1])[::-1]
    for first in np.flatnonzero((np.diff(logarithms[order]) > _PENALTY) & is_penalty[1:]) + 1:
        return float(np.exp2(logarithms[order[:first]].mean()))
    return None


def _intervals(problem: Problem, meant: Meant) -> Ranges:
    """What the rows imply, or only the bounds if the rows seem to conflict. That is decided after scaling."""
    ranges = Ranges.allocate(len(problem.tape.values))
    rows = problem.rows.copy()
    ranges.low[:], ranges.high[:] = -math.inf, math.inf
    rows["lower"][meant.residues > 0], rows["upper"][meant.residues > 0] = -math.inf, math.inf
    if propagate(problem.tape, rows, meant.variables.copy(), ranges, _PASSES, 0.0) != NO_CONFLICT:
        propagate(problem.tape, rows, meant.variables.copy(), ranges, 0, 0.0)
    return ranges


@kernel
def _gather_clues(
    nodes: Array, terms: Array, rows: Array, variables: Array, is_big_m: Array, start: Array, ranges: Ranges,
    clues: Array,
) -> int:  # fmt: skip
    count = signed(0)
    for i in range(len(nodes)):
        node = nodes[i]
        if node.op == ops.VAR:
            count = _variable_clues(clues, count, i, variables[int(node.constant)], start[int(node.constant)])
        elif node.op == ops.LINEAR:
            count = _sum_clues(clues, count, i, nodes, terms, variables, is_big_m)
        else:
            count = _function_clues(clues, count, i, nodes, terms, ranges)
    for r in range(len(rows)):
        count = _about(clues, count, signed(rows[r].node), rows[r].lower, _TERM)
        if rows[r].upper != rows[r].lower:
            count = _about(clues, count, signed(rows[r].node), rows[r].upper, _TERM)
    return count


@step
def _relate(clues: Array, count: int, node: int, a: int, by_a: float, factor: float, trust: float) -> int:
    """size(node) = |factor| size(a) ** by_a. A factor of zero or infinity tells nothing."""
    if not 0 < abs(factor) < math.inf:
        return count
    clue = clues[count]
    clue.node = node
    clue.a = a
    clue.by_a = by_a
    clue.level = math.log2(abs(factor))
    clue.trust = trust
    return count + 1


@step
def _about(clues: Array, count: int, node: int, value: float, trust: float) -> int:
    return _relate(clues, count, node, node, 0.0, value, trust)


@step
def _variable_clues(clues: Array, count: int, node: int, variable: Record, start: float) -> int:
    least, most = max(variable.lower, -variable.upper, 0.0), max(-variable.lower, variable.upper)
    if variable.discrete:
        return _about(clues, count, node, min(max(least, 1.0), most), 4 * _DEFINITION if most <= 1 else _GENEROUS)
    clues[count].side = _FLOOR * (least == 0 and 0 < abs(start) < math.inf)
    count = _about(clues, count, node, start, _START)
    if least > 0 and most < math.inf:  # the narrower the bounds, the more they tell
        trust = min(max(2 * _DEFINITION / (1 + math.log2(most / least)), _HINT), _DEFINITION)
        return _about(clues, count, node, math.sqrt(least) * math.sqrt(most), trust)
    if most < math.inf:
        clues[count].side = _CEILING * (most > 0)
        return _about(clues, count, node, most, _GENEROUS)
    return _about(clues, count, node, min(abs(variable.lower), abs(variable.upper)), _HINT)


@step
def _sum_clues(clues: Array, count: int, i: int, nodes: Array, terms: Array, variables: Array, is_big_m: Array) -> int:
    node = nodes[i]
    is_multiple = node.last - node.first + (node.constant != 0) == 1
    for t in range(node.first, node.last):
        argument = nodes[terms[t].node]
        is_switch = argument.op == ops.VAR and variables[int(argument.constant)].discrete
        trust = _DEFINITION if is_multiple else _GENEROUS if is_switch else _TERM
        clues[count].side = _CEILING * is_big_m[t]
        count = _relate(clues, count, i, signed(terms[t].node), 1.0, terms[t].coefficient, trust)
    return _about(clues, count, i, node.constant, _DEFINITION if is_multiple else _TERM)


@step
def _function_clues(clues: Array, count: int, i: int, nodes: Array, terms: Array, ranges: Ranges) -> int:
    node = nodes[i]
    op = node.op
    a = signed(node.a)
    b = signed(node.b)
    by_a, by_b = _exponents(node)
    if by_a != 0:
        clues[count].b = b
        clues[count].by_b = by_b
        return _relate(clues, count, i, a, by_a, 1.0, _DEFINITION)
    if op == ops.MIN or op == ops.MAX or op == ops.IF:
        count = _relate(clues, count, i, b, 1.0, 1.0, _TERM)
        return _relate(clues, count, i, signed(terms[node.last - 1].node) if op == ops.IF else a, 1.0, 1.0, _TERM)
    if ops.LE <= op <= ops.EQ:
        return _about(clues, _relate(clues, count, a, b, 1.0, 1.0, _TERM), i, 1.0, _DEFINITION)
    if op == ops.TABLE:
        largest = max(abs(terms[node.first].coefficient), abs(terms[node.last - 1].coefficient))
        return _about(clues, count, i, largest, _DEFINITION)
    if op == ops.FLOOR or op == ops.CEIL:
        return _about(clues, _relate(clues, count, i, a, 1.0, 1.0, _DEFINITION), i, 1.0, _HINT)
    if op == ops.CALL:
        return count
    # A logarithm is near 1 whatever its argument; an exponential can be anything, but its argument cannot.
    is_logarithm = op == ops.LOG or op == ops.LOG10
    count = _about(clues, count, b, 1.0, _HINT if is_logarithm else _TERM)
    if op == ops.EXP or op == ops.POW:  # an Arrhenius factor never comes near 1, and may lie far below its limit
        clues[count].side = _CEILING if 0 < ranges.high[i] < 1 else _FLOOR * (ranges.low[i] > 1)
        return _about(clues, count, i, _within(1.0, ranges.low[i], ranges.high[i]), _HINT)
    return _about(clues, count, i, 1.0, _TERM)


@step
def _exponents(node: Record) -> tuple[float, float]:
    """p and q where the node's magnitude is |a| ** p |b| ** q, or zeros where it has no such form."""
    op = node.op
    if op == ops.MUL or op == ops.DIV:
        return 1.0, 1.0 if op == ops.MUL else -1.0
    if op == ops.POWER:
        return node.constant, 0.0
    return (2.0 if op == ops.SQUARE else 0.5 if op == ops.SQRT else 1.0 if op == ops.ABS else 0.0), 0.0


@kernel
def _fit(clues: Array, work: Array) -> None:
    """Iteratively reweighted least squares. The logarithms of the sizes are left in work[0]."""
    for reweighting in range(_REWEIGHTINGS):
        for k in range(len(clues)):
            clue = clues[k]
            miss = _left_side(clue, work[0]) - clue.level if reweighting else 0.0
            is_doubted = (clue.side == _CEILING and miss <= 0) or (clue.side == _FLOOR and miss > _FAR_ABOVE)
            trust = clue.trust * (_DOUBTED if is_doubted else 1.0)
            clue.weight = trust / max(abs(miss) / _NEAR_ENOUGH, 1.0)
        _conjugate_gradients(clues, work[0], work[1], work[2], work[3], work[4])


@step
def _left_side(clue: Record, values: Array) -> float:
    return values[clue.node] - clue.by_a * values[clue.a] - clue.by_b * values[clue.b]


@step
def _distribute(clue: Record, amount: float, totals: Array) -> None:
    totals[clue.node] += amount
    totals[clue.a] -= clue.by_a * amount
    totals[clue.b] -= clue.by_b * amount


@step
def _conjugate_gradients(
    clues: Array, x: Array, residual: Array, direction: Array, image: Array, diagonal: Array
) -> None:
    """On the normal equations, with Jacobi's preconditioner. A size that no clue reaches stays at 1."""
    for i in range(len(x)):
        residual[i] = 0.0
        direction[i] = 0.0
        diagonal[i] = 1e-9
    for k in range(len(clues)):
        clue = clues[k]
        _distribute(clue, clue.weight * (clue.level - _left_side(clue, x)), residual)
        diagonal[clue.node] += clue.weight
        diagonal[clue.a] += clue.weight * clue.by_a * clue.by_a
        diagonal[clue.b] += clue.weight * clue.by_b * clue.by_b
    previous = math.inf
    for _ in range(_MOST_STEPS):
        energy = largest = curvature = 0.0
        for i in range(len(x)):
            energy += residual[i] * residual[i] / diagonal[i]
            largest = max(largest, abs(residual[i]) / diagonal[i])
        if largest < _FITTED:
            return
        for i in range(len(x)):
            direction[i] = residual[i] / diagonal[i] + energy / previous * direction[i]
            image[i] = 0.0
        for k in range(len(clues)):
            change = _left_side(clues[k], direction)
            curvature += clues[k].weight * change * change
            _distribute(clues[k], clues[k].weight * change, image)
        for i in range(len(x)):
            x[i] += energy / curvature * direction[i]
            residual[i] -= energy / curvature * image[i]
        previous = energy


@kernel
def _settle_sizes(
    nodes: Array, terms: Array, variables: Array, ranges: Ranges, sizes: Array, moving: Array, typical: Array
) -> None:
    """Make the fitted sizes agree with the graph and the intervals.

    For a sum, `moving` is its largest term that a continuous variable or black box moves, and `typical` the geometric
    mean of all its terms but the constant. Any other node has its size for both, or zero for `moving`.
    """
    for i in range(len(nodes)):
        node = nodes[i]
        size = sizes[i]
        moves = node.op == ops.CALL or (node.op == ops.VAR and not variables[int(node.constant)].discrete)
        for t in range(node.first, node.last):
            moves |= moving[terms[t].node] > 0
        by_a, by_b = _exponents(node)
        if node.op == ops.LINEAR:
            size, moving[i], typical[i] = _sizes_of_sum(node, terms, sizes, moving)
        elif by_a != 0:
            size = sizes[node.a] ** by_a * sizes[node.b] ** by_b
        elif node.op == ops.VAR and not moves:
            size = max(size, 1.0)
        sizes[i] = _within(size, ranges.low[i], ranges.high[i])
        if node.op != ops.LINEAR:
            moving[i] = sizes[i] * moves
            typical[i] = sizes[i]


@step
def _sizes_of_sum(node: Record, terms: Array, sizes: Array, moving: Array) -> tuple[float, float, float]:
    largest = abs(node.constant)
    largest_moving = 0.0
    logarithms = 0.0
    count = 0
    for t in range(node.first, node.last):
        argument = terms[t].node
        factor = abs(terms[t].coefficient)
        if 0 < factor * sizes[argument] < math.inf:
            largest = max(largest, factor * sizes[argument])
            largest_moving = max(largest_moving, factor * moving[argument])
            logarithms += math.log2(factor * sizes[argument])
            count += 1
    if not 0 < largest < math.inf:
        largest = 1.0
    return largest, largest_moving, 2.0 ** (logarithms / count) if count else largest


@step
def _within(size: float, low: float, high: float) -> float:
    most = max(-low, high)
    if most > _ROUNDING_ONLY * size:
        size = max(min(size, most), low, -high)
    return min(max(size, 2.0**-_WIDEST), 2.0**_WIDEST)
