"""The feasibility test: by how much each row may be missed at a point. docs/results.md states the rule.

    allowed = max(rounding error, min(tolerance max(1, |limit|), tolerance sensitivity + a floor near zero))

The sensitivity, the sum of |dg/dx| |x| over the continuous variables, is in the row's own unit. It is not raised by a
large limit, nor by the terms of integers, which are exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.bundle import Bundle
from pyomo_simpsa.tape.derivatives import Gradients, compute_gradients
from pyomo_simpsa.tape.jit import Array, Record, kernel, step, table
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import Tape, depends_on, nodes_with

EPSILON = 2.0**-53  # the relative error of one operation
ULPS = 4.0  # times the estimated rounding error of a row is always allowed
NEAR_ZERO = 1e-4  # a variable that can vanish counts as at least this share of its typical size
_MOST_MAGNIFIED = 1e6  # times a row's size: how far a variable's floor may move that row
_EPSILON_BOUND = 1e-7  # of a variable's range
_WORST_ROUNDING = 1e-12  # of a row's terms; more than that is ill-conditioning, and earns no allowance
_NOISE = 1e-7  # relative; a product or quotient with a larger rounding error is 0/0 in all but name

# `error` bounds the rounding error to first order, `magnitude` is the largest sum of |terms| behind the value, and
# `reach` is the part of that which continuous variables and black boxes move.
_NODE = table(size="f8", error="f8", magnitude="f8", reach="f8", noisy="?")
_ROW = table(
    node="u4", guard="i4", lower="f8", upper="f8", size="f8", unit="f8", opaque="?",
    gap="f8", rounding="f8", allowed="f8",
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
    epsilons: Array
    objective: int

    @classmethod
    def allocate(cls, problem: Problem, tape: Tape, gradients: Gradients) -> Allowances:
        """The tape computes the problem's nodes, and perhaps more."""
        variables = problem.variables
        nodes, rows = np.zeros(len(tape.values), _NODE), np.zeros(len(problem.rows), _ROW)
        nodes["size"][: len(problem.sizes.nodes)] = problem.sizes.nodes
        for field in ("node", "guard", "lower", "upper"):
            rows[field] = problem.rows[field]
        rows["size"], rows["unit"] = problem.sizes.rows, problem.units.rows
        if problem.calls:
            rows["opaque"] = depends_on(tape, nodes_with(tape, ops.CALL))[rows["node"]]
        is_continuous = ~variables["discrete"]
        floors = problem.variable_sizes * (is_continuous & (variables["lower"] <= 0) & (variables["upper"] >= 0))
        epsilons = epsilon_bounds(problem)
        return cls(tape, gradients, nodes, rows, is_continuous, floors, floors.copy(), epsilons, problem.objective)


def epsilon_bounds(problem: Problem) -> Array:
    """By variable: a lower bound that only stands for zero, else 0."""
    lower, upper = problem.variables["lower"], problem.variables["upper"]
    reach = np.fmax(np.where(upper < math.inf, upper, problem.variable_sizes), problem.start)
    return np.where(~problem.variables["discrete"] & (lower > 0) & (lower <= _EPSILON_BOUND * reach), lower, 0.0)


def typical_rounding(problem: Problem) -> Array:
    """By row: the rounding error to expect, which a big M can make large."""
    rows, (nodes, terms) = problem.rows, problem.graph.arrays()
    owners = np.arange(len(nodes)).repeat(nodes["last"] - nodes["first"])
    sums = np.bincount(owners, np.abs(terms["coefficient"]) * problem.sizes.nodes[terms["node"]], len(nodes))
    magnitudes = np.where(nodes["op"] == ops.LINEAR, sums + np.abs(nodes["constant"]), problem.sizes.nodes)
    limits = np.minimum(finite_size(rows["lower"]), finite_size(rows["upper"]))
    return 2 * ULPS * EPSILON * (finite_size(magnitudes[rows["node"]]) + limits)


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
    worst = math.inf if _is_void(allowances, allowances.objective) else 0.0
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        value = tape.values[row.node]
        row.gap = max(row.lower - value, value - row.upper, 0.0)
        _allow(allowances, row, x, tolerance, strictness)
        if row.guard >= 0 and not x[row.guard] > 0.5:
            continue
        if _is_void(allowances, row.node):
            worst = math.inf
        elif row.gap > 0:
            worst = max(worst, row.gap / row.allowed if row.allowed > 0 else 1 / EPSILON)
    return worst


def has_noise(allowances: Allowances, x: Array) -> bool:
    """After `worst_share`: whether the objective or an enforced row is rounding noise."""
    rows, noisy = allowances.rows, allowances.nodes["noisy"]
    return bool(
        noisy[allowances.objective] or noisy[rows["node"]][(rows["guard"] < 0) | (x[rows["guard"]] > 0.5)].any()
    )


@step
def _is_void(allowances: Allowances, node: int) -> bool:
    return allowances.nodes[node].noisy or math.isnan(allowances.tape.values[node])


@step
def _measure_node(allowances: Allowances, node: Record) -> None:
    """Running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3)."""
    tape, own = allowances.tape, allowances.nodes[node.out]
    value = abs(tape.values[node.out])
    if node.op == ops.VAR or node.op == ops.CALL:
        own.reach = value if node.op == ops.CALL or allowances.is_continuous[int(node.constant)] else 0.0
        own.error, own.magnitude = EPSILON * own.reach, value
        return
    error, magnitude, reach, noisy = 0.0, 0.0, 0.0, False
    for t in range(node.first, node.last):
        argument, slope = allowances.nodes[tape.terms[t].node], abs(allowances.gradients.partials[t])
        if slope > 0:
            error, reach = error + slope * argument.error, reach + slope * argument.reach
            magnitude, noisy = magnitude + slope * argument.magnitude, noisy or argument.noisy
    if node.op == ops.LINEAR:
        magnitude += abs(node.constant)
        error += EPSILON * magnitude * (1 + 0.5 * math.log2(1.0 + node.last - node.first))
    else:
        error += EPSILON * value
        # A root or quotient can be infinitely steep. That must not widen a row.
        magnitude = min(magnitude + value, value + own.size) if node.op != ops.MUL else magnitude
    noisy |= (node.op == ops.MUL or node.op == ops.DIV) and error > _NOISE * (value + own.size)
    own.error, own.magnitude, own.reach = error, magnitude, min(reach, magnitude)
    own.noisy = noisy and error > _NOISE * value  # noise that is lost in a larger sum does no harm


@step
def _lower_floors(allowances: Allowances, x: Array) -> None:
    """A fraction of 1e-50 is not nearly zero if it multiplies a flow of 1e50. That would be a root at infinity."""
    gradients, floors = allowances.gradients, allowances.local_floors
    for j in range(len(floors)):
        floors[j] = allowances.floors[j]
    for r in range(len(allowances.rows)):
        row = allowances.rows[r]
        if row.guard >= 0 and not x[row.guard] > 0.5:
            continue
        for k in range(gradients.start[row.node], gradients.stop[row.node]):
            j, slope = gradients.columns[k], abs(gradients.entries[k])
            most = _MOST_MAGNIFIED * max(row.size, slope * abs(x[j]))
            if most < slope * floors[j] < math.inf:
                floors[j] = most / slope


@step
def _allow(allowances: Allowances, row: Record, x: Array, tolerance: float, strictness: float) -> None:
    gradients, body = allowances.gradients, allowances.nodes[row.node]
    sensitivity = floor = resting = 0.0
    for k in range(gradients.start[row.node], gradients.stop[row.node]):
        j, slope = gradients.columns[k], abs(gradients.entries[k])
        if allowances.is_continuous[j] and slope < math.inf:
            sensitivity, floor = sensitivity + slope * abs(x[j]), floor + slope * allowances.local_floors[j]
            resting += slope * x[j] if strictness == 1 and 0 < x[j] < 1.01 * allowances.epsilons[j] else 0.0
    # A black box has no known slopes, and may well return zero.
    sensitivity = max(body.reach, row.size) if row.opaque else min(sensitivity, body.reach)
    limit = row.lower if allowances.tape.values[row.node] < row.lower or row.upper == math.inf else row.upper
    by_limit = tolerance * max(1 / row.unit, abs(limit))
    row.rounding = min(ULPS * body.error, _WORST_ROUNDING * body.magnitude)
    by_sensitivity = tolerance * (strictness * sensitivity + NEAR_ZERO * min(floor, row.size)) + 1.01 * resting
    row.allowed = max(row.rounding, min(by_limit, by_sensitivity))
