"""The Nelder-Mead simplex with thermal noise and constraints. Equation numbers are the SIMPSA paper's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain import draws, penalties
from pyomo_simpsa.chain.evaluation import Run
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, copy_array, step
from pyomo_simpsa.simpsa.space import Space, cost_at, draw_near, limits, mirror

# What becomes of a trial point outside the bounds. The papers redraw it. But a redrawn point never lies on a bound,
# and designs that are feasible only there are then lost, so M-SIMPSA clips in its compressed iterations.
REDRAW, CLIP_WHEN_COMPRESSED, CLIP = range(3)


@dataclass(frozen=True)
class Simplex(Bundle):
    space: Space
    vertices: Array  # p + 1 by p
    costs: Array
    total: Array  # the sum of the vertices
    trial: Array
    record: Array  # the lowest cost that a vertex has had, then that vertex
    outside: int

    @classmethod
    def allocate(cls, x: Array, free: Array, outside: int = REDRAW) -> Simplex:
        p = len(free)
        vertices = np.tile(x[free], (p + 1, 1))
        record = np.append(math.inf, x[free])
        return cls(Space(x, free), vertices, np.zeros(p + 1), np.zeros(p), np.zeros(p), record, outside)


@step
def build(run: Run, simplex: Simplex, share: float) -> None:
    """Draw a simplex around vertex 0, over this share of each interval (equation 8)."""
    for k in range(len(simplex.costs)):
        if k > 0:
            draw_near(run, simplex.space, simplex.vertices[0], share, simplex.vertices[k])
        _evaluate_vertex(run, simplex, k)
    sum_vertices(simplex.vertices, simplex.total)


@step
def _evaluate_vertex(run: Run, simplex: Simplex, vertex: int) -> None:
    _set_cost(simplex, vertex, cost_at(run, simplex.space, simplex.vertices[vertex]))


@step
def _set_cost(simplex: Simplex, vertex: int, cost: float) -> None:
    simplex.costs[vertex] = cost
    if cost < simplex.record[0]:
        simplex.record[0] = cost
        copy_array(simplex.vertices[vertex], simplex.record[1:])


@step
def sum_vertices(vertices: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] = 0.0
        for k in range(len(vertices)):
            total[i] += vertices[k, i]


@step
def lowest(costs: Array) -> int:
    best = 0
    for k in range(len(costs)):
        if costs[k] < costs[best]:
            best = k
    return best


@step
def highest(costs: Array) -> int:
    worst = 0
    for k in range(len(costs)):
        if costs[k] >= costs[worst]:
            worst = k
    return worst


@step
def iterate(run: Run, simplex: Simplex, temperature: float, share: float) -> float:
    """One reflection, with the expansion, contraction or shrinking that it calls for.

    Return the relative spread of the perturbed costs before the move: the measure of the simplex's collapse.
    """
    best, worst, low, next_high, high = _rank(run, simplex.costs, temperature)
    run.ledger[0].work += work.PER_VERTEX * len(simplex.costs)
    factor = -1.0
    held = high
    while True:
        cost = _try_point(run, simplex, best, worst, factor, share)
        perturbed = cost - temperature * draws.exponential(run.stream[0])  # equation 10
        accepted = perturbed < held
        if accepted:
            held = perturbed
            _replace(simplex, worst, cost)
        if factor == 0.5 and not accepted:
            _shrink(run, simplex, best)
        if factor != -1.0 or low < perturbed < next_high:
            return 2 * abs(high - low) / (abs(high) + abs(low) + 1e-10) if low < penalties.INFEASIBLE else math.inf
        factor = 2.0 if perturbed <= low and cost < penalties.INFEASIBLE else 0.5


@step
def reflect_or_reduce(run: Run, simplex: Simplex, best: int) -> float:
    """The simplest move: keep the reflection if it beats the worst vertex, else halve the simplex.

    Return the distance between the best and the worst vertex, as shares of the intervals.
    """
    worst = highest(simplex.costs)
    distance = 0.0
    for i in range(len(simplex.total)):
        low, high = limits(run, simplex.space, i)
        distance += abs(simplex.vertices[worst, i] - simplex.vertices[best, i]) / (high - low)
        centroid = (simplex.total[i] - simplex.vertices[worst, i]) / len(simplex.total)
        simplex.trial[i] = mirror(2 * centroid - simplex.vertices[worst, i], low, high)
    cost = cost_at(run, simplex.space, simplex.trial)
    if cost < simplex.costs[worst]:
        _replace(simplex, worst, cost)
    else:
        _shrink(run, simplex, best)
    return distance


@step
def _rank(run: Run, costs: Array, temperature: float) -> tuple[int, int, float, float, float]:
    """The best and worst vertex, and the lowest, second highest and highest perturbed cost (equation 9)."""
    best = worst = 0
    low = math.inf
    next_high = -math.inf
    high = -math.inf
    for k in range(len(costs)):
        perturbed = costs[k]
        if perturbed >= penalties.INFEASIBLE:  # noise of size T would vanish in rounding, and ties must still break
            perturbed *= 1 + 1e-12 * draws.uniform(run.stream[0])
        elif temperature > 0:
            perturbed += temperature * draws.exponential(run.stream[0])
        if perturbed < low:
            best = k
            low = perturbed
        if perturbed >= high:
            worst = k
            next_high = high
            high = perturbed
        elif perturbed > next_high:
            next_high = perturbed
    return best, worst, low, next_high, high


@step
def _try_point(run: Run, simplex: Simplex, best: int, worst: int, factor: float, share: float) -> float:
    """Move the worst vertex through the others' centroid. Redraw near the best vertex if that breaks a constraint."""
    inside = True
    pull = (1 - factor) / len(simplex.total)
    for i in range(len(simplex.total)):
        low, high = limits(run, simplex.space, i)
        value = pull * simplex.total[i] + (factor - pull) * simplex.vertices[worst, i]
        inside &= low <= value <= high
        simplex.trial[i] = min(max(value, low), high)
    if inside or simplex.outside == CLIP or (simplex.outside == CLIP_WHEN_COMPRESSED and share < 1):
        cost = cost_at(run, simplex.space, simplex.trial)
        if simplex.outside == CLIP or cost < penalties.INFEASIBLE:
            return cost
    draw_near(run, simplex.space, simplex.vertices[best], share, simplex.trial)
    return cost_at(run, simplex.space, simplex.trial)


@step
def _replace(simplex: Simplex, vertex: int, cost: float) -> None:
    for i in range(len(simplex.total)):
        simplex.total[i] += simplex.trial[i] - simplex.vertices[vertex, i]
    copy_array(simplex.trial, simplex.vertices[vertex])
    _set_cost(simplex, vertex, cost)


@step
def _shrink(run: Run, simplex: Simplex, best: int) -> None:
    for k in range(len(simplex.costs)):
        if k != best:
            for i in range(len(simplex.total)):
                simplex.vertices[k, i] = 0.5 * (simplex.vertices[k, i] + simplex.vertices[best, i])
            _evaluate_vertex(run, simplex, k)
    sum_vertices(simplex.vertices, simplex.total)
