"""The feasibility test: by how much each row may be missed at a point. docs/results.md states the rule.

    allowed = max(rounding error, min(tolerance max(1, |limit|), tolerance sensitivity + a floor near zero))

The sensitivity, the sum of |dg/dx| |x| over the continuous variables, is in the row's own unit. It is not raised by a
large limit, nor by the terms of integers, which are exact. Far out along a missing bound, rows that never meet come
arbitrarily close. So the tolerance shrinks there, and where rounding drowns a term, a row needs room to spare.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, signed, step, table
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.derivatives import Gradients, compute_gradients
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.rows import is_enforced
from pyomo_simpsa.tape.schedule import Tape, depends_on, nodes_with

EPSILON = 2.0**-53  # the relative error of one operation
ULPS = 4.0  # times the estimated rounding error of a row is always allowed
NEAR_ZERO = 1e-4  # a variable that can vanish counts as at least this share of its typical size
_MOST_MAGNIFIED = 1e5  # times a row's size: how far a variable's floor may move that row
_MOST_BOUGHT = 1e4  # likewise for the objective, so that a floor buys no more of it than the tolerance
_MOST_SWEEPS = 30  # over the rows, in which a lowered floor is passed on
_RESOLVED = 100.0  # times the rounding error of its row: a term below this is lost
_ALWAYS_LOST = 1e-9  # of a row's typical size: a term below this was never meant to be resolved
FAR = 1e5  # times a variable's typical size
_NO_BOUND = 1e10  # a range that is wider, both in typical sizes and as the user wrote it, stands for no bound
_FAINT = 1e-12  # of a sum's terms. A logarithm or a quotient of the sum rounds such a term away
_SATURATED = -math.log(_FAINT)  # beyond this argument, exp and tanh have all but reached their limits
_VANISHED = 1e-22  # of a power of a difference's terms: in a square, they agree to eleven digits
_CANCELLED = 2e-12  # of an objective's terms
_FLAT = 1e4  # times a row's rounding error: a sensitivity below this is none
_TRACE_TERM, _SWAMPED_TERM = 1, 2  # a faint term that is small itself; and one of ordinary size, beside huge ones
_EPSILON_BOUND = 1e-7  # of a variable's range
_WORST_ROUNDING = 1e-12  # of a row's terms; more than that is ill-conditioning, and earns no allowance
_NOISE = 1e-7  # relative; a product or quotient with a larger rounding error is 0/0 in all but name

# `error` bounds the rounding error to first order, `magnitude` is the largest sum of |terms| behind the value, and
# `reach` is the part of that which continuous variables and black boxes move. `lost` is the most that a term which
# rounding has swallowed, in any sum behind the value, would have added to it. `vanished` is the part of the value that
# comes from powers of differences that are all but zero.
_NODE = table(
    size="f8", error="f8", magnitude="f8", reach="f8", lost="f8", vanished="f8", noisy="?", faint="i1", place="i8"
)
_ROW = table(
    node="u4", guard="i4", lower="f8", upper="f8", size="f8", unit="f8", residue="f8", opaque="?",
    gap="f8", rounding="f8", allowed="f8", sensitivity="f8", drowned="?", is_suspect="?",
)  # fmt: skip


@dataclass(frozen=True)
class Allowances(Bundle):
    tape: Tape
    gradients: Gradients
    nodes: Array
    rows: Array
    is_continuous: Array
    floors: Array  # by variable: its typical size if it can vanish, else 0
    local_floors: Array  # the same at the last point, where no row magnifies the variable
    worths: Array  # by variable: the objective's slope as a share of its size, where the variable is nearly zero
    epsilons: Array
    open_sizes: Array  # by variable: its typical size if it is continuous and lacks a bound, else infinite
    objective: int

    @classmethod
    def allocate(cls, problem: Problem, tape: Tape, gradients: Gradients) -> Allowances:
        """The tape computes the problem's nodes, and perhaps more."""
        variables = problem.variables
        nodes = np.zeros(len(tape.values), _NODE)
        rows = np.zeros(len(problem.rows), _ROW)
        nodes["size"][: len(problem.sizes.nodes)] = problem.sizes.nodes
        nodes["place"][tape.code["out"]] = np.arange(len(tape.code))
        for field in ("node", "guard", "lower", "upper"):
            rows[field] = problem.rows[field]
        nodes["size"][problem.objective] = min(nodes["size"][problem.objective], problem.sizes.objective)
        rows["size"] = problem.sizes.rows
        rows["unit"] = problem.units.rows
        rows["residue"] = problem.sizes.residues
        if problem.calls:
            rows["opaque"] = depends_on(tape, nodes_with(tape, ops.CALL))[rows["node"]]
        is_continuous = ~variables["discrete"]
        floors = problem.variable_sizes * (is_continuous & (variables["lower"] <= 0) & (variables["upper"] >= 0))
        by_variable = is_continuous, floors, floors.copy(), np.zeros(len(floors)), epsilon_bounds(problem)
        widths = variables["upper"] - variables["lower"]
        is_open = is_continuous & (widths > _NO_BOUND * np.maximum(problem.variable_sizes, 1 / problem.units.variables))
        open_sizes = np.where(is_open, problem.variable_sizes, math.inf)
        return cls(tape, gradients, nodes, rows, *by_variable, open_sizes, problem.objective)


def epsilon_bounds(problem: Problem) -> Array:
    """By variable: a lower bound that only stands for zero, else 0."""
    lower, upper = problem.variables["lower"], problem.variables["upper"]
    reach = np.fmax(np.where(upper < math.inf, upper, problem.variable_sizes), problem.start)
    return np.where(~problem.variables["discrete"] & (lower > 0) & (lower <= _EPSILON_BOUND * reach), lower, 0.0)


def typical_rounding(problem: Problem) -> Array:
    """By row: the rounding error to expect, which a big M can make large."""
    rows = problem.rows
    nodes, terms = problem.graph.arrays()
    owners = np.arange(len(nodes)).repeat(nodes["last"] - nodes["first"])
    sums = np.bincount(owners, np.abs(terms["coefficient"]) * problem.sizes.nodes[terms["node"]], len(nodes))
    magnitudes = np.where(nodes["op"] == ops.LINEAR, sums + np.abs(nodes["constant"]), problem.sizes.nodes)
    limits = np.minimum(finite_size(rows["lower"]), finite_size(rows["upper"]))
    return 2 * (ULPS * EPSILON * (finite_size(magnitudes[rows["node"]]) + limits) + problem.sizes.residues)


def finite_size(numbers: Array) -> Array:
    """Absolute values, with 0 for what is infinite or NaN."""
    return np.where(np.isfinite(numbers), np.abs(numbers), 0.0)


@kernel
def worst_share(allowances: Allowances, x: Array, tolerance: float, strictness: float) -> float:
    """Fill in each row's gap and allowance, after the tape has run. Return the largest gap as a share of its allowance.

    The point is feasible if that is at most 1. It is infinite where a value is undefined, or is rounding noise.
    `strictness` is the share of the tolerance that may be used on the sensitivity.
    """
    tape = allowances.tape
    compute_gradients(tape, allowances.gradients)
    for i in range(len(tape.code)):
        _measure_node(allowances, tape.code[i])
    _lower_floors(allowances, x)
    farness = 1.0
    for j in range(len(x)):
        farness = max(farness, abs(x[j]) / (FAR * allowances.open_sizes[j]))
    has_suspects = False
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        value = tape.values[row.node]
        row.gap = max(row.lower - value, value - row.upper, 0.0)
        _allow(allowances, row, x, tolerance, strictness, farness)
        has_suspects |= row.is_suspect
    if has_suspects or farness > 1:
        _drown_asymptotes(allowances, farness > 1)
    worst = math.inf if _is_void(allowances, allowances.objective) else 0.0
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        if not _is_enforced(row, x):
            continue
        if _is_void(allowances, row.node) or row.drowned:
            worst = math.inf
        elif row.gap > 0:
            worst = max(worst, row.gap / row.allowed if row.allowed > 0 else 1 / EPSILON)
    return worst


@step
def _drown_asymptotes(allowances: Allowances, is_far: bool) -> None:
    """Mark the rows that reach their limits only in the last digits, as log(x + 1) <= log(x) does at 1e14."""
    tape = allowances.tape
    for i in range(len(tape.code)):
        node = tape.code[i]
        faint = _own_faintness(allowances, node)
        for t in range(node.first, node.last):
            if allowances.gradients.partials[t] != 0:
                faint = max(faint, allowances.nodes[tape.terms[t].node].faint)
        allowances.nodes[node.out].faint = faint
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        value = tape.values[row.node]
        faint = allowances.nodes[row.node].faint
        has_room = min(value - row.lower, row.upper - value) > row.rounding
        row.drowned |= (row.is_suspect and faint > 0) or (is_far and faint == _SWAMPED_TERM and not has_room)


@step
def _own_faintness(allowances: Allowances, node: Record) -> int:
    tape = allowances.tape
    own = allowances.nodes[node.out]
    argument = tape.values[node.a]
    if node.op == ops.LINEAR:
        term = _largest_term_between(tape, node, 1.0, 0.0, 0.0, _FAINT * own.reach + _FAINT * abs(node.constant))
        return _SWAMPED_TERM if term > _ALWAYS_LOST * own.size else _TRACE_TERM if term > 0 else 0
    is_saturated = (
        (node.op == ops.EXP and argument < -_SATURATED)
        or (node.op == ops.TANH and abs(argument) > _SATURATED / 2)
        or (node.op == ops.ATAN and abs(argument) * _FAINT > 1)
        or (node.op == ops.POW and tape.values[node.out] == 0 and argument != 0)
    )
    return _TRACE_TERM if is_saturated else 0


def has_noise(allowances: Allowances, x: Array) -> bool:
    """After `worst_share`: whether the objective or an enforced row is rounding noise."""
    rows = allowances.rows
    noisy = allowances.nodes["noisy"]
    return bool(noisy[allowances.objective] or noisy[rows["node"]][is_enforced(rows, x)].any())


@step
def _is_void(allowances: Allowances, node: int) -> bool:
    return allowances.nodes[node].noisy or math.isnan(allowances.tape.values[node])


@step
def _measure_node(allowances: Allowances, node: Record) -> None:
    """Running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3)."""
    tape = allowances.tape
    own = allowances.nodes[node.out]
    value = abs(tape.values[node.out])
    if node.op == ops.VAR or node.op == ops.CALL:
        own.reach = value if node.op == ops.CALL or allowances.is_continuous[int(node.constant)] else 0.0
        own.error = EPSILON * own.reach
        own.magnitude = value
        return
    error = magnitude = reach = lost = vanished = 0.0
    noisy = False
    for t in range(node.first, node.last):
        argument = allowances.nodes[tape.terms[t].node]
        slope = abs(allowances.gradients.partials[t])
        if slope > 0:
            error += slope * argument.error
            reach += slope * argument.reach
            magnitude += slope * argument.magnitude
            vanished += slope * argument.vanished
            noisy |= argument.noisy
        if argument.lost > 0:
            lost = max(lost, _effect_of_loss(allowances, node, t))
    if node.op == ops.LINEAR:
        magnitude += abs(node.constant)
        error += EPSILON * magnitude * (1 + 0.5 * math.log2(1.0 + node.last - node.first))
        lost = max(
            lost, _largest_term_between(tape, node, 1.0, 0.0, _ALWAYS_LOST * own.size, _RESOLVED * EPSILON * reach)
        )
    else:
        error += EPSILON * value
        # A root or quotient can be infinitely steep. That must not widen a row.
        if node.op != ops.MUL:
            magnitude = min(magnitude + value, value + own.size)
    noisy |= (node.op == ops.MUL or node.op == ops.DIV) and error > _NOISE * (value + own.size)
    if node.op != ops.LINEAR and _has_lost_argument(allowances, node):
        noisy = True
        error = max(error, own.size)
    own.error = error
    own.magnitude = magnitude
    own.reach = min(reach, magnitude)
    own.lost = lost
    own.vanished = value if _has_vanished(allowances, node, vanished) else vanished
    own.noisy = noisy and error > _NOISE * value  # noise that is lost in a larger sum does no harm


@step
def _has_vanished(allowances: Allowances, node: Record, inherited: float) -> bool:
    """As a fit's residual does. Its slope vanishes too, so the first-order error says nothing. Integers are exact."""
    value = abs(allowances.tape.values[node.out])
    if node.op == ops.SQRT:
        return 2 * inherited >= value
    if node.op == ops.SQUARE or (node.op == ops.POWER and node.constant > 1):
        exponent = 2.0 if node.op == ops.SQUARE else node.constant
        return value <= _VANISHED * allowances.nodes[node.a].reach ** exponent
    return False


@step
def _has_lost_argument(allowances: Allowances, node: Record) -> bool:
    """As in sin(x + 2) or (x + 2 - y)**2 at 1e17, where the slope does not show how wrong the value is."""
    is_periodic = node.op == ops.SIN or node.op == ops.COS or node.op == ops.TAN
    for t in range(node.first, node.last):
        place = allowances.tape.terms[t].node
        argument = allowances.nodes[place]
        scale = 1.0 if is_periodic else abs(allowances.tape.values[place]) + argument.size
        is_read = node.last - node.first == 1 or allowances.gradients.partials[t] != 0
        if is_read and EPSILON * argument.reach > _NOISE * scale > 0:
            return True
    return False


@step
def _effect_of_loss(allowances: Allowances, node: Record, t: int) -> float:
    """Of the term that argument t has lost. A step has no slope to show it."""
    terms = allowances.tape.terms
    values = allowances.tape.values
    lost = float(allowances.nodes[terms[t].node].lost)
    if node.op == ops.FLOOR or node.op == ops.CEIL:
        return max(lost, 1.0)
    if node.op == ops.LE or node.op == ops.LT or node.op == ops.EQ:
        return 1.0 if abs(values[node.a] - values[node.b]) <= lost else 0.0
    if node.op == ops.IF and t == node.first:
        jump = abs(values[node.b] - values[terms[node.last - 1].node])
        return math.inf if math.isnan(jump) else float(jump)
    return lost * float(abs(allowances.gradients.partials[t]))


@step
def objective_rounding(allowances: Allowances) -> float:
    """After `worst_share`: how much of the objective may be the rounding of its own terms."""
    node = allowances.nodes[allowances.objective]
    if not node["error"] < math.inf:
        return 0.0
    rounding = min(ULPS * node["error"], _WORST_ROUNDING * node["magnitude"])
    value = abs(allowances.tape.values[allowances.objective])
    if node["vanished"] > 0:  # beside other terms, the relative gap must do
        return rounding + node["vanished"] if value <= rounding + node["vanished"] else rounding
    # Where continuous terms cancel to zero, the rounding of their data and of the bound's sums is all that is left.
    cancelled = _CANCELLED * node["reach"]
    return max(rounding, cancelled) if value <= cancelled else rounding


@step
def _is_enforced(row: Record, x: Array) -> bool:
    return row.guard < 0 or x[row.guard] > 0.5


@step
def _lower_floors(allowances: Allowances, x: Array) -> None:
    """A fraction of 1e-50 is not nearly zero if it multiplies a flow of 1e50, nor is a feed that divides a product."""
    gradients = allowances.gradients
    objective = allowances.objective
    for j in range(len(x)):
        allowances.local_floors[j] = allowances.floors[j]
        allowances.worths[j] = 0.0
    size = max(allowances.nodes[objective].size, abs(allowances.tape.values[objective]))
    for k in range(gradients.start[objective], gradients.stop[objective]):
        j = gradients.columns[k]
        slope = abs(gradients.entries[k])
        allowances.worths[j] = slope / size if abs(x[j]) < NEAR_ZERO * allowances.floors[j] and slope < math.inf else 0
    is_lowered = _limit_floors(allowances, objective, allowances.nodes[objective].size, _MOST_BOUGHT, x)
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        is_lowered |= _is_enforced(row, x) and _limit_floors(allowances, signed(row.node), row.size, _MOST_MAGNIFIED, x)
    for _ in range(_MOST_SWEEPS):
        if is_lowered:
            is_lowered = _pass_floors_on(allowances, x)


@step
def _limit_floors(allowances: Allowances, node: int, size: float, magnification: float, x: Array) -> bool:
    """Let no floor move this node by more than that many times its size. Return whether one was lowered."""
    gradients = allowances.gradients
    floors = allowances.local_floors
    is_lowered = False
    for k in range(gradients.start[node], gradients.stop[node]):
        j = gradients.columns[k]
        slope = abs(gradients.entries[k])
        most = magnification * max(size, slope * abs(x[j]))
        if most < slope * floors[j] < math.inf:
            floors[j] = most / slope
            is_lowered = True
    return is_lowered


@step
def _pass_floors_on(allowances: Allowances, x: Array) -> bool:
    """A trace that shares a row with a magnified one is no nearer to zero than that. Return whether any floor fell."""
    gradients = allowances.gradients
    floors = allowances.local_floors
    is_lowered = False
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        least = _least_lowered_floor(allowances, row, x) if _is_enforced(row, x) else math.inf
        for k in range(gradients.start[row.node], gradients.stop[row.node]):
            j = gradients.columns[k]
            slope = abs(gradients.entries[k])
            if 0 < abs(x[j]) < NEAR_ZERO * allowances.floors[j]:
                floor = max(least / slope, _MOST_BOUGHT * abs(x[j]))
                is_lowered |= floor < 0.5 * floors[j]
                if floor < floors[j]:
                    floors[j] = floor
    return is_lowered


@step
def _least_lowered_floor(allowances: Allowances, row: Record, x: Array) -> float:
    """In the row's unit, among its variables that are nearly zero."""
    gradients = allowances.gradients
    least = math.inf
    for k in range(gradients.start[row.node], gradients.stop[row.node]):
        j = gradients.columns[k]
        slope = abs(gradients.entries[k])
        if allowances.local_floors[j] < allowances.floors[j] and slope > 0 and x[j] != 0:
            least = min(least, slope * allowances.local_floors[j])
    return least


@step
def _allow(allowances: Allowances, row: Record, x: Array, tolerance: float, strictness: float, farness: float) -> None:
    gradients = allowances.gradients
    body = allowances.nodes[row.node]
    value = allowances.tape.values[row.node]
    sensitivity = floor = resting = worth = 0.0
    is_open = False
    for k in range(gradients.start[row.node], gradients.stop[row.node]):
        j = gradients.columns[k]
        slope = abs(gradients.entries[k])
        is_open |= allowances.open_sizes[j] < math.inf and x[j] != 0
        if allowances.is_continuous[j] and 0 < slope < math.inf:
            sensitivity += slope * abs(x[j])
            floor += slope * allowances.local_floors[j]
            if strictness == 1 and 0 < x[j] < 1.01 * allowances.epsilons[j]:
                resting += slope * x[j]
            worth = max(worth, allowances.worths[j] / slope)
    # A black box has no known slopes, and may well return zero.
    sensitivity = max(body.reach, row.size) if row.opaque else min(sensitivity, body.reach)
    floor = min(floor, row.size, _least_lowered_floor(allowances, row, x))
    limit = row.lower if value < row.lower or row.upper == math.inf else row.upper
    by_limit = tolerance * max(1 / row.unit, abs(limit))
    by_sensitivity = min(tolerance * (strictness * sensitivity + NEAR_ZERO * floor), tolerance / worth) + 1.01 * resting
    rounding = min(ULPS * body.error, _WORST_ROUNDING * body.magnitude)
    row.sensitivity = sensitivity
    row.rounding = max(rounding, 2 * row.residue)
    row.allowed = max(row.rounding, min(by_limit, by_sensitivity) / farness**2)
    least = max(_ALWAYS_LOST * body.size, min(tolerance / row.unit, by_sensitivity))
    room = min(value - row.lower, row.upper - value)
    row.is_suspect = is_open and room <= rounding and sensitivity + floor <= _FLAT * rounding
    row.drowned = body.lost > max(least, room) or (
        room < rounding and _has_term_between(allowances, row, limit, least, _RESOLVED * rounding)
    )


@step
def _has_term_between(allowances: Allowances, row: Record, limit: float, least: float, most: float) -> bool:
    """Whether the size of the row's constant, or of one of its terms, lies in this range."""
    if not least < most:
        return False
    terms = allowances.tape.terms
    factor = 1.0
    constant = -limit
    node = allowances.tape.code[allowances.nodes[row.node].place]
    while node.op == ops.LINEAR and node.last - node.first == 1:
        constant += factor * node.constant
        factor = factor * terms[node.first].coefficient
        node = allowances.tape.code[allowances.nodes[node.a].place]
    if node.op != ops.LINEAR:
        return least < abs(constant) < most
    return _largest_term_between(allowances.tape, node, factor, constant, least, most) > 0


@step
def _largest_term_between(tape: Tape, node: Record, factor: float, shift: float, least: float, most: float) -> float:
    """The size of such a term of `factor * node + shift`, for a linear node. 0 if there is none."""
    if not least < most:
        return 0.0
    size = abs(factor * node.constant + shift)
    largest = size if least < size < most else 0.0
    for t in range(node.first, node.last):
        size = abs(factor * tape.terms[t].coefficient * tape.values[tape.terms[t].node])
        if least < size < most:
            largest = max(largest, size)
    return largest
