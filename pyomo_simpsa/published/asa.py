"""Ingber's adaptive simulated annealing, on the cost itself or on one that is stretched around known minima.

Equation numbers are those of Pereira, Ferreira, Pinho and Fernandes, Multilocal Programming and Applications (2013).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted, note_temperature
from pyomo_simpsa.chain.penalties import INFEASIBLE
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, copy_array, kernel, step
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.simpsa.space import Space, cost_at, draw_near, limits
from pyomo_simpsa.validation import option, whole

_REANNEALING_INTERVAL = 100  # acceptances
# A fifth of all steps are long at any temperature, so beyond this many variables, one moves at a time.
_MOST_MOVED_TOGETHER = 20
_COLDEST = 1e-18
_DELTA_1, _DELTA_2, _KAPPA = 100.0, 1.0, 1e-3  # equations 5 and 6


@dataclass(frozen=True)
class Landscape(Bundle):
    space: Space
    balls: Array  # a row for each known minimum: its cost, a radius as a share of the intervals, and its position
    deflect: int


@dataclass(frozen=True)
class AdaptiveAnnealing(InnerSearch):
    patience: int = option(1000, whole(1), "Points without a gain, per variable, after which the search ends.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        landscape = Landscape(space, np.zeros((0, len(space.free) + 2)), 0)
        return [anneal(context, landscape, space.x[space.free], self.patience)]


def anneal(context: ChainContext, landscape: Landscape, start: Array, patience: int) -> Array:
    best = start.copy()
    _anneal(context.evaluator.run(), landscape, best, np.zeros((5, len(best))), patience * len(best))
    return best


@kernel
def _anneal(run: Run, landscape: Landscape, best: Array, work: Array, patience: int) -> None:
    """Algorithm 1. Temperatures fall as exp(-c k^(1/D)), with k counting generated or accepted points."""
    stream = run.stream[0]
    size = len(best)
    point = work[0]
    trial = work[1]
    counts = work[2]
    temperatures = work[3]
    slopes = work[4]
    c = -math.log(1e-5) * 100.0 ** (-1 / size)
    first_temperature = _mean_magnitude(run, landscape, best, trial)
    copy_array(best, point)
    cost = least = noted = _stretched(run, landscape, point)
    accepted = idle = 0
    while idle < patience and not halted(run):
        first = draws.below(stream, size) if size > _MOST_MOVED_TOGETHER else 0
        copy_array(point, trial)
        for i in range(first, first + 1 if size > _MOST_MOVED_TOGETHER else size):
            temperatures[i] = max(math.exp(-c * counts[i] ** (1 / size)), _COLDEST)
            trial[i] = _generate(run, landscape.space, i, point[i], temperatures[i])
            counts[i] += 1
        reached = _stretched(run, landscape, trial)
        idle += 1
        temperature = first_temperature * math.exp(-c * accepted ** (1 / size))
        note_temperature(run, temperature)
        if not draws.metropolis(stream, reached - cost, temperature):
            continue
        cost = reached
        accepted += 1
        copy_array(trial, point)
        if cost < least:
            least = cost
            copy_array(point, best)
        if cost < noted - 1e-6 * (abs(cost) + 1e-6):
            noted = cost
            idle = 0
        if accepted % _REANNEALING_INTERVAL == 0:
            _sensitivities(run, landscape, best, least, trial, slopes)
            _reanneal(slopes, temperatures, counts, c)


@step
def _generate(run: Run, space: Space, i: int, value: float, temperature: float) -> float:
    low, high = limits(run, space, i)
    value = min(max(value, low), high)
    while True:
        u = 2 * draws.uniform(run.stream[0]) - 1
        moved = value + math.copysign(temperature * ((1 + 1 / temperature) ** abs(u) - 1), u) * (high - low)
        if low <= moved <= high:
            return moved


@step
def _mean_magnitude(run: Run, landscape: Landscape, centre: Array, trial: Array) -> float:
    total = 0.0
    count = 0
    for _ in range(5):
        draw_near(run, landscape.space, centre, 2.0, trial)
        cost = cost_at(run, landscape.space, trial)
        if cost < INFEASIBLE:
            total += abs(cost)
            count += 1
    return total / count if total > 0 else 1.0


@step
def _sensitivities(run: Run, landscape: Landscape, best: Array, cost: float, trial: Array, slopes: Array) -> None:
    copy_array(best, trial)
    for i in range(len(best)):
        low, high = limits(run, landscape.space, i)
        nudge = 1e-3 * (high - low)
        trial[i] += nudge if best[i] + nudge <= high else -nudge
        change = abs(_stretched(run, landscape, trial) - cost)
        slopes[i] = change if change < INFEASIBLE else 0.0
        trial[i] = best[i]


@step
def _reanneal(slopes: Array, temperatures: Array, counts: Array, c: float) -> None:
    """Warm each variable by how much less sensitive it is than the most sensitive one."""
    steepest = 0.0
    for slope in slopes:
        steepest = max(steepest, slope)
    for i in range(len(slopes)):
        if slopes[i] > 0 and temperatures[i] > 0:
            warmed = temperatures[i] * steepest / slopes[i]
            counts[i] = (-math.log(warmed) / c) ** float(len(slopes)) if warmed < 1 else 1.0


@step
def _stretched(run: Run, landscape: Landscape, point: Array) -> float:
    """Equations 5 to 7 for a minimum, or the deflection of equation 4, inside each ball."""
    cost = cost_at(run, landscape.space, point)
    for k in range(len(landscape.balls)):
        floor = landscape.balls[k, 0]
        radius = landscape.balls[k, 1]
        squares = 0.0
        for i in range(len(point)):
            low, high = limits(run, landscape.space, i)
            squares += ((point[i] - landscape.balls[k, 2 + i]) / (high - low)) ** 2
        if squares > radius * radius or cost < floor - 1e-6 * (abs(floor) + 1e-6) or cost >= INFEASIBLE:
            continue
        if landscape.deflect:
            cost = floor
        else:
            cost += _DELTA_1 * math.sqrt(squares)
            cost += _DELTA_2 / math.tanh(_KAPPA * max(cost - floor, 1e-12))
    return cost
