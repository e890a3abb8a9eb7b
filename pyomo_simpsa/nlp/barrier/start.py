"""Set up the first iterate of a solve: scale the subproblem, and move the start inside its bounds."""

from __future__ import annotations

import math

from pyomo_simpsa.compiled.jit import Array, Record, signed, step
from pyomo_simpsa.linalg.ldl import analyse
from pyomo_simpsa.nlp.barrier.iterate import INF, Iterate, evaluate_trial, measure_trial
from pyomo_simpsa.nlp.barrier.system import cut_down, tamed
from pyomo_simpsa.tape.derivatives import compute_gradients

# Each function's largest derivative is brought into this range, by a factor of no more than _MOST_SCALING.
_GENTLEST, _STEEPEST, _MOST_SCALING = 1.0, 10.0, 1e6


@step
def begin(iterate: Iterate, rows: Array, live: Array, push: float, least_dual: float) -> bool:
    """Expects x, the box, the variables' scales and mu. Return whether the model is defined at the start."""
    progress = iterate.progress[0]
    system = iterate.system
    count = len(iterate.x)
    progress.slots = progress.rows = 0
    for j in range(count):
        scale = system.scales[j]
        iterate.slot_of[j] = progress.slots if scale > 0 else -1
        if scale > 0:
            _add_slot(
                iterate, j, 0.0, iterate.box[j].lower / scale, iterate.box[j].upper / scale, iterate.x[j] / scale, push
            )
    progress.variables = progress.slots
    if not evaluate_trial(iterate):
        return False
    compute_gradients(iterate.tape, iterate.gradients)
    progress.weight *= _factor(_steepest(iterate, progress.objective_node) + 1e-2 * abs(progress.objective))
    for r in range(len(rows)):
        system.scales[count + r] = 0.0
        if live[r] and not _add_row(iterate, rows[r], count + r, push):
            return False
    for k in range(progress.slots):
        slot = iterate.slots[k]
        if slot.lower > -INF:
            slot.lower_dual = max(slot.lower_dual, least_dual)
        if slot.upper < INF:
            slot.upper_dual = max(slot.upper_dual, least_dual)
    progress.size = cut_down(system)
    progress.multiplications = analyse(system.matrix, progress.size)
    measure_trial(iterate)
    progress.least_infeasibility = 1e-4 * max(1.0, progress.infeasibility)
    return True


@step
def _add_row(iterate: Iterate, given: Record, unknown: int, push: float) -> bool:
    progress = iterate.progress[0]
    i = iterate.progress[0].rows
    row = iterate.rows[i]
    factor = _factor(_steepest(iterate, signed(given.node)))
    value = iterate.tape.values[given.node]
    # A row that is far from met would otherwise drown the rest.
    factor = min(factor, 1 / max(given.lower - value, value - given.upper, 1e-300))
    iterate.system.scales[unknown] = factor
    progress.rows = i + 1
    row.unknown = unknown
    row.node = given.node
    row.first_slot = progress.slots
    row.dual = 0.0
    row.lower = factor * given.lower
    row.upper = factor * given.upper
    row.body = factor * value
    is_equality = row.upper - row.lower < 1e-10
    row.level = 0.5 * (row.lower + row.upper) if is_equality else 0.0
    if not is_equality:
        _add_slot(iterate, i, -1.0, row.lower, row.upper, row.body, push)
    for side in range(2):
        if abs(row.lower if side else row.upper) < INF:
            _add_slot(iterate, i, 2.0 * side - 1, 0.0, INF, progress.mu / progress.price, 0.0)
            iterate.slots[progress.slots - 1].cost = progress.price
    row.last_slot = progress.slots
    return abs(row.body) < INF


@step
def _add_slot(iterate: Iterate, owner: int, sign: float, lower: float, upper: float, value: float, push: float) -> None:
    progress = iterate.progress[0]
    slot = iterate.slots[progress.slots]
    room = push * min(upper - lower, 1.0)
    progress.slots += 1
    if lower > -INF:
        value = max(value, lower + room + 1e-15 * abs(lower))
    if upper < INF:
        value = min(value, upper - room - 1e-15 * abs(upper))
    slot.owner = owner
    slot.sign = sign
    slot.lower = lower
    slot.upper = upper
    slot.cost = 0.0
    slot.value = slot.trial = value
    slot.lower_dual, slot.upper_dual = progress.mu / (value - lower), progress.mu / (upper - value)


@step
def _steepest(iterate: Iterate, node: int) -> float:
    gradients = iterate.gradients
    steepest = 0.0
    for t in range(gradients.start[node], gradients.stop[node]):
        steepest = max(steepest, abs(tamed(gradients.entries[t])) * iterate.system.scales[gradients.columns[t]])
    return steepest


@step
def _factor(slope: float) -> float:
    factor = min(max(slope, _GENTLEST), _STEEPEST) / slope if 0 < slope < math.inf else 1.0
    return min(max(factor, 1 / _MOST_SCALING), _MOST_SCALING)
