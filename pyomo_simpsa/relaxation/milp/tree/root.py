"""The root of a tree: its linear program, and rounds of Gomory's mixed-integer cuts (1960)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.relaxation.milp.tree import dual_simplex
from pyomo_simpsa.relaxation.milp.tree.vertex import Vertex

# Tuned on 110 MILPs of moves. More cuts, or denser ones, slow each pivot by more than they save.
_MOST_ROUNDS, _MOST_CUTS, _ALWAYS_SPARSE, _MOST_DENSITY = 5, 50, 20, 0.15
_STALLED = 0.02  # the share of the way to the cutoff that is worth another round
_LEAST_FRACTION = 0.01
_NEGLIGIBLE = 1e-5  # of a cut's largest entry


def solve_root(vertex: Vertex, cutoff: float, allowed: float, must_stop: Callable[[], bool]) -> bool:
    """Return whether the vertex is optimal."""
    ending = dual_simplex.PAUSED
    while ending == dual_simplex.PAUSED and vertex.work < allowed and not must_stop():
        ending = _solve_until(vertex, cutoff, min(vertex.work + work.POLL_INTERVAL, allowed))
    return ending == dual_simplex.SOLVED


@kernel
def _solve_until(vertex: Vertex, cutoff: float, allowed: float) -> int:
    if vertex.tally[0].work == 0:
        dual_simplex.restart(vertex)
    return dual_simplex.solve(vertex, cutoff, allowed)


def with_gomory_cuts(
    vertex: Vertex, is_integer: Array, cutoff: float, allowed: float, must_stop: Callable[[], bool]
) -> Vertex:
    """Only the cuts that hold the last vertex are kept."""
    first = len(vertex.constraints)
    start = vertex.objective
    before = -math.inf
    least_rise = _STALLED * min(cutoff - start, abs(start))
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        if not (
            solve_root(vertex, cutoff, allowed, must_stop) and rounds_left and vertex.objective > before + least_rise
        ):
            break
        before = vertex.objective
        cuts = gomory_cuts(vertex, is_integer)
        if not len(cuts.counts):
            break
        vertex = vertex.with_cuts(cuts, first)
        vertex.tally["work"] += work.cut_round(len(vertex.by_row.entries), len(cuts.counts) * len(is_integer))
    return vertex.with_cuts(Rows.stack([]), first) if len(vertex.constraints) > first else vertex


def gomory_cuts(vertex: Vertex, is_integer: Array) -> Rows:
    """Rows that cut the vertex off, and no point of the program whose integers are whole."""
    count = len(is_integer)
    held = vertex.slots["constraint"]
    sides = vertex.slots["side"]
    bounds = vertex.constraints[:count]
    x = bounds["value"]
    doubts = np.abs(x - np.round(x)) * is_integer
    sources = np.argsort(-doubts)[: min(_MOST_CUTS, int(np.count_nonzero(doubts > _LEAST_FRACTION)))]
    # x[source] + slopes . slacks is constant, where a slack is a held constraint's distance from its limit.
    slopes = -vertex.inverse[sources] * sides
    fractions = x[sources, None] % 1
    is_whole_slack = (held < count) & is_integer[np.minimum(held, count - 1)]
    by_slack = np.where(
        is_whole_slack,
        np.minimum(slopes % 1 / fractions, (1 - slopes % 1) / (1 - fractions)),
        np.maximum(slopes / fractions, -slopes / (1 - fractions)),
    )
    entries = np.zeros(by_slack.shape)
    _combine(vertex, by_slack * sides, entries)
    is_kept = np.abs(entries) > _NEGLIGIBLE * np.abs(entries).max(axis=1, keepdims=True)
    most_dropped = (np.where(entries > 0, bounds["upper"], bounds["lower"]) * entries * ~is_kept).sum(axis=1)
    lower = 1 + entries @ x - most_dropped
    counts = is_kept.sum(axis=1)
    cuts = Rows(counts, np.nonzero(is_kept)[1], entries[is_kept], lower, np.full(len(lower), math.inf))
    return cuts.select((lower - cuts.times(x) > 0.5) & (counts <= _ALWAYS_SPARSE + _MOST_DENSITY * count))


@kernel
def _combine(vertex: Vertex, weights: Array, totals: Array) -> None:
    """For each row of weights, by slot: that sum of the held constraints, by column."""
    rows = vertex.by_row
    for c in range(len(weights)):
        for k in range(len(vertex.slots)):
            if weights[c, k] != 0:
                i = vertex.slots[k].constraint
                for t in range(rows.starts[i], rows.starts[i + 1]):
                    totals[c, rows.indices[t]] += weights[c, k] * rows.entries[t]
