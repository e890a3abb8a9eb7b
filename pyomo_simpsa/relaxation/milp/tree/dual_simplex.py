"""Lemke's dual simplex method (1954), for the small and much repeated programs of a tree."""

from __future__ import annotations

import math

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array, signed, step
from pyomo_simpsa.relaxation.milp.tree.vertex import ZERO, Vertex

INF = math.inf
SOLVED, EMPTY, PAUSED, FAILED = range(4)
_MET, _PRICED, _LEAST_PIVOT = 1e-7, 1e-10, 1e-7  # tolerances for a constraint, a multiplier and a slope
_NOISE = 1e-8  # of the steepest slope: a smaller one may be rounding error, and is no pivot
_CHECK_EVERY, _CHECK_AT_END = 200, 30  # pivots. A check costs about as much as one
_MOST_DRIFT, _MOST_RESTARTS = 1e-6, 2  # relative; for one program
_SPARSE = 0.15  # the density below which a row is added entry by entry


@step
def restart(vertex: Vertex) -> None:
    """Go to the best corner of the box."""
    tally = vertex.tally[0]
    count = len(vertex.slots)
    for j in range(count):
        slot = vertex.slots[j]
        bounds = vertex.constraints[j]
        row = vertex.inverse[j]
        for k in range(count):
            row[k] = 0.0
        row[j] = 1.0
        slot.constraint = j
        slot.multiplier = vertex.cost[j]
        bounds.value = bounds.lower if vertex.cost[j] > 0 else bounds.upper
    tally.work += work.PER_DENSE_ENTRY * count * count
    for i in range(len(vertex.constraints)):
        vertex.constraints[i].weight = vertex.constraints[i].norm
    _recompute(vertex)
    take_new_bounds(vertex)


@step
def _recompute(vertex: Vertex) -> float:
    """Take the rows' values and the objective from the columns. Return how far they had drifted."""
    tally = vertex.tally[0]
    rows = vertex.by_row
    constraints = vertex.constraints
    value = tally.offset
    size = 1.0
    for j in range(len(vertex.cost)):
        term = vertex.cost[j] * constraints[j].value
        value += term
        size = max(size, abs(term))
    drift = abs(value - tally.objective) / size
    tally.objective = value
    tally.unchecked = 0
    for i in range(len(vertex.cost), len(constraints)):
        value = 0.0
        size = 1.0
        for t in range(rows.starts[i], rows.starts[i + 1]):
            term = rows.entries[t] * constraints[rows.indices[t]].value
            value += term
            size = max(size, abs(term))
        drift = max(drift, abs(value - constraints[i].value) / size)
        constraints[i].value = value
    tally.work += work.PER_SPARSE_ENTRY * len(rows.entries)
    return drift


@step
def take_new_bounds(vertex: Vertex) -> None:
    """Put each held constraint on the limit that its multiplier asks for. Only columns may have had theirs changed."""
    for k in range(len(vertex.slots)):
        slot = vertex.slots[k]
        held = vertex.constraints[slot.constraint]
        if slot.constraint < len(vertex.slots):
            is_low = slot.multiplier > 0 if abs(slot.multiplier) > _PRICED else held.value <= held.lower
            limit = held.lower if is_low else held.upper
            slot.side = 0.0 if held.lower == held.upper else 1.0 if is_low else -1.0
            if limit != held.value:
                _move(vertex, k, limit - held.value, 0.0)
                held.value = limit
    vertex.tally[0].restarts = 0
    vertex.tally[0].work += work.PER_SPARSE_ENTRY * len(vertex.slots)


@step
def solve(vertex: Vertex, cutoff: float, allowed: float) -> int:
    """Go on until the work has reached `allowed`. A program with nothing below the cutoff is empty."""
    tally = vertex.tally[0]
    while tally.work < allowed:
        ending = _advance(vertex, cutoff)
        is_due = tally.unchecked > (_CHECK_EVERY if ending == PAUSED else _CHECK_AT_END)
        if is_due and not is_accurate(vertex):
            ending = FAILED if tally.restarts > _MOST_RESTARTS else PAUSED
        if ending != PAUSED:
            return ending
    return PAUSED


@step
def _advance(vertex: Vertex, cutoff: float) -> int:
    if vertex.tally[0].objective >= cutoff:
        return EMPTY
    i = _most_violated(vertex)
    if i < 0:
        return SOLVED
    broken = vertex.constraints[i]
    count = _find_slopes(vertex, i)
    side = 1.0 if broken.value < broken.lower else -1.0
    k = _ratio_test(vertex, count, side)
    limit = broken.lower if side > 0 else broken.upper
    if k >= 0:
        # The pivot that would pass the cutoff is often tiny, and would spoil the inverse for the next node.
        if vertex.tally[0].objective + (limit - broken.value) / vertex.slopes[k] * vertex.slots[k].multiplier >= cutoff:
            return EMPTY
        _pivot(vertex, i, k, count, side)
        return PAUSED
    if abs(limit - broken.value) >= _MOST_DRIFT:
        return EMPTY
    broken.value = limit  # so small a gap may be rounding error, and proves nothing
    return PAUSED


@step
def is_accurate(vertex: Vertex) -> bool:
    """If it is not, the vertex is given up for a fresh start."""
    drift = _recompute(vertex)
    restarts = vertex.tally[0].restarts
    for k in range(len(vertex.slots)):
        held = vertex.constraints[vertex.slots[k].constraint]
        if vertex.slots[k].constraint >= len(vertex.slots):
            held.value = held.upper if vertex.slots[k].side < 0 else held.lower
    if drift < _MOST_DRIFT:
        return True
    restart(vertex)
    vertex.tally[0].restarts = restarts + 1
    return False


@step
def _most_violated(vertex: Vertex) -> int:
    """By Harris's Devex weights (1973). Negative if all hold."""
    chosen = signed(-1)
    best = 0.0
    for i in range(len(vertex.constraints)):
        constraint = vertex.constraints[i]
        gap = max(constraint.lower - constraint.value, constraint.value - constraint.upper)
        if gap > _MET and gap * gap > best * constraint.weight:
            chosen = i
            best = gap * gap / constraint.weight
    vertex.tally[0].work += work.PER_SPARSE_ENTRY * len(vertex.constraints)
    return chosen


@step
def _find_slopes(vertex: Vertex, i: int) -> int:
    """Of constraint i. Return how many are not zero."""
    rows = vertex.by_row
    slopes = vertex.slopes
    count = signed(0)
    for k in range(len(slopes)):
        slopes[k] = 0.0
    for t in range(rows.starts[i], rows.starts[i + 1]):
        _add_multiple(slopes, rows.entries[t], vertex.inverse[rows.indices[t]])
    for k in range(len(slopes)):
        is_there = abs(slopes[k]) > ZERO
        vertex.places[count] = k
        slopes[k] = slopes[k] if is_there else 0.0
        count += is_there
    vertex.tally[0].work += work.PER_DENSE_ENTRY * len(slopes) * (6 + rows.starts[i + 1] - rows.starts[i])
    return count


@step
def _add_multiple(total: Array, factor: float, addend: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * addend[k]


@step
def _ratio_test(vertex: Vertex, count: int, side: float) -> int:
    """The slot to let go, so that the constraint of the slopes can move to this side. Negative if none helps.

    Harris's two passes: of the slots whose multipliers reach zero at about the same time, take the steepest.
    """
    least = _LEAST_PIVOT
    for p in range(count):
        least = max(least, _NOISE * abs(vertex.slopes[vertex.places[p]]))
    reach = INF
    chosen = signed(-1)
    steepest = least
    for p in range(count):
        slot = vertex.slots[vertex.places[p]]
        slope = side * slot.side * vertex.slopes[vertex.places[p]]
        if slope > least:
            reach = min(reach, (max(slot.side * slot.multiplier, 0.0) + _PRICED) / slope)
    for p in range(count):
        slot = vertex.slots[vertex.places[p]]
        slope = side * slot.side * vertex.slopes[vertex.places[p]]
        if slope > steepest and slot.side * slot.multiplier <= reach * slope:
            chosen = signed(vertex.places[p])
            steepest = slope
    vertex.tally[0].work += 4 * work.PER_SPARSE_ENTRY * count
    return chosen


@step
def _move(vertex: Vertex, k: int, length: float, weight: float) -> int:
    """Along edge k, raising the weights by this one. Return how many columns moved."""
    columns = vertex.by_column
    constraints = vertex.constraints
    moved = signed(0)
    entries = 0
    for j in range(len(vertex.slots)):
        vertex.edge[moved] = j
        moved += abs(vertex.inverse[j, k]) > ZERO
    for p in range(moved):
        j = vertex.edge[p]
        for t in range(columns.starts[j], columns.starts[j + 1]):
            constraints[columns.indices[t]].change += columns.entries[t] * vertex.inverse[j, k]
        entries += columns.starts[j + 1] - columns.starts[j]
    for i in range(len(constraints)):
        constraint = constraints[i]
        constraint.value += length * constraint.change
        constraint.weight = max(constraint.weight, weight * constraint.change**2)
        constraint.change = 0.0
    vertex.tally[0].objective += length * vertex.slots[k].multiplier
    vertex.tally[0].work += work.PER_SPARSE_ENTRY * (entries + len(constraints) + 2 * len(vertex.slots))
    return moved


@step
def _pivot(vertex: Vertex, i: int, k: int, count: int, side: float) -> None:
    """Hold constraint i in slot k."""
    slot = vertex.slots[k]
    held = vertex.constraints[i]
    slopes = vertex.slopes
    tally = vertex.tally[0]
    pivot = slopes[k]
    limit = held.lower if side > 0 else held.upper
    norm = 0.0
    slot.multiplier *= slot.side * slot.multiplier > 0
    multiplier = slot.multiplier / pivot
    for p in range(count):
        norm += slopes[vertex.places[p]] ** 2
    moved = _move(vertex, k, (limit - held.value) / pivot, norm / pivot**2)
    for p in range(count):
        vertex.slots[vertex.places[p]].multiplier -= multiplier * slopes[vertex.places[p]]
    vertex.constraints[slot.constraint].weight = max(norm / pivot**2, vertex.constraints[slot.constraint].norm)
    held.value = limit
    slot.constraint = i
    slot.multiplier = multiplier
    slot.side = 0.0 if held.lower == held.upper else side
    # An equality is never let go, so its edge need not be kept.
    _update_inverse(vertex, k, count, moved, not (slot.side == 0 and i >= len(slopes)))
    tally.unchecked += 1


@step
def _update_inverse(vertex: Vertex, k: int, count: int, moved: int, keeps_edge: bool) -> None:
    slopes = vertex.slopes
    is_sparse = count < _SPARSE * len(vertex.slopes)
    for p in range(moved):
        row = vertex.inverse[vertex.edge[p]]
        factor = row[k] / slopes[k]
        if is_sparse:
            for q in range(count):
                row[vertex.places[q]] -= factor * slopes[vertex.places[q]]
        else:
            _add_multiple(row, -factor, slopes)
        row[k] = factor * keeps_edge
    each = work.PER_SPARSE_ENTRY * count if is_sparse else work.PER_DENSE_ENTRY * len(slopes)
    vertex.tally[0].work += work.PER_PIVOT + moved * each
