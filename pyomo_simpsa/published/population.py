"""Controlled random search (Price) and simplex simulated annealing.

Equation numbers are those of Kvasnicka and Pospichal (1997).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.chain.evaluation import Run, halted, note_temperature
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, copy_array, kernel, step
from pyomo_simpsa.published.inner import InnerSearch
from pyomo_simpsa.simpsa.simplex import highest, lowest
from pyomo_simpsa.simpsa.space import Space, cost_at, limits, mirror
from pyomo_simpsa.validation import CHANCE, POSITIVE, between, one_of, option, whole

_MEAN_REFLECTION, _REFLECTION_DEVIATION = 2.0, 0.5  # equation 14


@dataclass(frozen=True)
class Population(Bundle):
    space: Space
    points: Array
    costs: Array
    order: Array  # a permutation within one subpopulation, whose first p + 1 entries are the simplex
    trial: Array

    @classmethod
    def scatter(cls, context: ChainContext, space: Space, per_variable: int, groups: int = 1) -> Population:
        regions = context.variables[space.free]
        p = len(space.free)
        size = per_variable * p
        points = context.random.uniform(regions["low"], regions["high"], (groups * size, p))
        points[0] = space.x[space.free]
        population = cls(space, points, np.full(len(points), math.inf), np.arange(size), np.zeros(p))
        _evaluate_all(context.evaluator.run(), population)
        return population

    def best(self) -> Array:
        return self.points[self.costs.argmin()]


@dataclass(frozen=True)
class ControlledRandomSearch(InnerSearch):
    variant: str = option("plain", one_of("plain", "randomised"), "`randomised` draws the length of each reflection.")
    points: int = option(10, whole(2), "Size of the population, per variable.")
    tolerance: float = option(1e-8, POSITIVE, "Distance between the best and worst point at which the search ends.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        population = Population.scatter(context, space, self.points)
        _controlled_search(context.evaluator.run(), population, self.variant == "randomised", self.tolerance)
        return [population.best()]


@dataclass(frozen=True)
class SimplexAnnealing(InnerSearch):
    points: int = option(10, whole(2), "Size of a population, per variable.")
    moves: int = option(1000, whole(1), "Reflections in a population at each temperature.")
    first_temperature: float = option(0.1, POSITIVE, "In units of the logarithm of the cost.")
    last_temperature: float = option(0.001, POSITIVE, "The search ends below this.")
    factor: float = option(0.99, between(0, 1), "Each temperature is this share of the last.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        return [self._anneal(context, space, 1, 0.0)]

    def _anneal(self, context: ChainContext, space: Space, groups: int, exchange: float) -> Array:
        population = Population.scatter(context, space, self.points, groups)
        temperatures = self.first_temperature, self.last_temperature, self.factor
        _anneal_populations(context.evaluator.run(), population, *temperatures, self.moves, exchange)
        return population.best()


@dataclass(frozen=True)
class ParallelSimplexAnnealing(SimplexAnnealing):
    populations: int = option(10, whole(2), "Number of subpopulations.")
    exchange: float = option(0.001, CHANCE, "Chance, at each temperature, that two trade best points.")

    def search(self, context: ChainContext, space: Space) -> list[Array]:
        return [self._anneal(context, space, self.populations, self.exchange)]


@kernel
def _evaluate_all(run: Run, population: Population) -> None:
    for k in range(len(population.costs)):
        population.costs[k] = cost_at(run, population.space, population.points[k])


@kernel
def _controlled_search(run: Run, population: Population, randomised: bool, tolerance: float) -> None:
    """Algorithm 2. It also ends after a thousand failures per point in a row, since it need not converge."""
    points = population.points
    costs = population.costs
    worst = highest(costs)
    failures = 0
    while failures < 1000 * len(costs) and not halted(run):
        cost = _reflect(run, population, 0, randomised, False)[1]
        failures += 1
        if cost < costs[worst]:  # equation 13
            _put(population, worst, population.trial, cost)
            worst = highest(costs)
            best = lowest(costs)
            failures = 0
            distance = 0.0
            for i in range(points.shape[1]):
                low, high = limits(run, population.space, i)
                distance += abs(points[worst, i] - points[best, i]) / (high - low)
            if distance < tolerance:
                return


@kernel
def _anneal_populations(
    run: Run, population: Population, temperature: float, last: float, factor: float, moves: int, exchange: float
) -> None:
    """Algorithm 4, which is algorithm 3 when there is one population."""
    stream = run.stream[0]
    size = len(population.order)
    while temperature > last:
        note_temperature(run, temperature)
        for first in range(0, len(population.costs), size):
            for _ in range(moves):
                vertex, cost = _reflect(run, population, first, True, True)
                if draws.metropolis(stream, _logarithmic_rise(population.costs[vertex], cost), temperature):
                    _put(population, vertex, population.trial, cost)
                if halted(run):
                    return
        if draws.uniform(stream) < exchange:
            _exchange(run, population)
        temperature *= factor


@step
def _logarithmic_rise(old: float, new: float) -> float:
    """The paper anneals ln f. This is the same where f is positive, and carries it over to any sign."""
    return math.log1p((new - old) / abs(old)) if new > old else 0.0


@step
def _reflect(run: Run, population: Population, first: int, randomised: bool, worst: bool) -> tuple[int, float]:
    """Reflect a vertex of a random simplex (its worst, or any) into `trial`. Return the vertex and the new cost."""
    stream = run.stream[0]
    order = population.order
    points = population.points
    p = len(population.trial)
    vertex = -1
    for k in range(p + 1):
        other = k + draws.below(stream, len(order) - k)
        order[k], order[other] = order[other], order[k]
        if vertex < 0 or (worst and population.costs[first + order[k]] > population.costs[vertex]):
            vertex = first + order[k]
    length = _MEAN_REFLECTION + (_REFLECTION_DEVIATION * draws.normal(stream) if randomised else 0.0)
    for i in range(p):
        total = -points[vertex, i]
        for k in range(p + 1):
            total += points[first + order[k], i]
        low, high = limits(run, population.space, i)
        population.trial[i] = mirror(points[vertex, i] + length * (total / p - points[vertex, i]), low, high)
    return vertex, cost_at(run, population.space, population.trial)


@step
def _exchange(run: Run, population: Population) -> None:
    """Equations 17 and 18: in two subpopulations, the best point of each replaces the worst of the other."""
    costs = population.costs
    size = len(population.order)
    groups = len(costs) // size
    one = draws.below(run.stream[0], groups)
    one, other = one * size, (one + 1 + draws.below(run.stream[0], groups - 1)) % groups * size
    best = one + lowest(costs[one : one + size])
    other_best = other + lowest(costs[other : other + size])
    _put(population, other + highest(costs[other : other + size]), population.points[best], costs[best])
    _put(population, one + highest(costs[one : one + size]), population.points[other_best], costs[other_best])


@step
def _put(population: Population, slot: int, point: Array, cost: float) -> None:
    copy_array(point, population.points[slot])
    population.costs[slot] = cost
