"""SIMPSA and NE-SIMPSA: Cardoso, Salcedo and Feyo de Azevedo (1996)."""

from __future__ import annotations

import math

from pyomo_simpsa.chain.evaluation import Run, halted, note_temperature
from pyomo_simpsa.chain.penalties import INFEASIBLE
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step
from pyomo_simpsa.simpsa import cooling
from pyomo_simpsa.simpsa.simplex import Simplex, build, iterate, lowest, sum_vertices

MOVES_PER_VARIABLE = 100
PRELIMINARY_HEAT = 1e5
_FROZEN = 1e-5
_COOL_ENOUGH = 1e-4


@kernel
def simpsa(run: Run, simplex: Simplex, schedule: Record, moves: int, equilibrium: bool) -> None:
    """Anneal from vertex 0. A schedule at temperature NaN finds its own; one at 0 is the constrained simplex."""
    build(run, simplex, schedule.share)
    if math.isnan(schedule.temperature):
        heat_up(schedule, simplex.costs)
        global_iteration(run, simplex, schedule, moves, True, False)
        cooling.set_initial_temperature(schedule)
    while not (schedule.converged or halted(run)):
        if not equilibrium and schedule.share < _FROZEN:  # cooling has outrun the simplex; the caller's restart ends it
            return
        global_iteration(run, simplex, schedule, moves, equilibrium, True)
        cooling.cool(schedule, cooling.deviation(schedule))


@step
def heat_up(schedule: Record, costs: Array) -> None:
    cost = costs[lowest(costs)]
    schedule.temperature = PRELIMINARY_HEAT * (max(abs(cost), 1.0) if cost < INFEASIBLE else 1.0)


@step
def global_iteration(
    run: Run, simplex: Simplex, schedule: Record, moves: int, equilibrium: bool, testing: bool
) -> float:
    """The simplex moves at one temperature. Full and compressed intervals take turns. Return the last spread."""
    share = schedule.share if schedule.steps % 2 or schedule.temperature == 0 else 1.0
    note_temperature(run, schedule.temperature)
    previous = mean_cost(simplex.costs)
    spread = math.inf
    sum_vertices(simplex.vertices, simplex.total)  # the running sum drifts
    for _ in range(moves):
        spread = iterate(run, simplex, schedule.temperature, share)
        cost = mean_cost(simplex.costs)
        cooling.observe(schedule, cost)
        if testing and spread < _COOL_ENOUGH:  # a small simplex has a steady cost at any temperature
            cooling.watch_average(schedule, cost)
            schedule.converged |= spread < schedule.tolerance
        if schedule.converged or halted(run) or spread < 1e-15 or (not equilibrium and cost < previous):
            break
        previous = cost
    return spread


@step
def mean_cost(costs: Array) -> float:
    """Stands in for the cost at the global centroid, which would take one more evaluation at every move."""
    total = 0.0
    count = 0
    for cost in costs:
        if cost < INFEASIBLE:
            total += cost
            count += 1
    return total / count if count else math.inf
