"""One anneal of the flows, of a given length.

Most of it cools slowly, while units come and go. Where running costs dwarf those of the units, a quick fall from a
higher temperature comes first, and settles the main routes. The end is a quench, in which the loads settle. Limits are
priced by weights, which rise while they are broken and, until the quench, fall while they hold.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_simpsa import work
from pyomo_simpsa.annealing.flows.paths import Paths, shift_load
from pyomo_simpsa.annealing.flows.plant import Plant
from pyomo_simpsa.annealing.flows.trial import accept, begin, restart, rise, undo
from pyomo_simpsa.annealing.trial import gap
from pyomo_simpsa.chain import draws
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step, table

SWEEP = 500  # trials at one temperature and one set of weights
_SLOW_PART, _SLOW_FALL, _QUENCH_FALL = 0.9, 0.15, 1e-4  # of the trials; and by how much each part cools
QUICK_FALL = 12.0  # the logarithm of the fall that the first part would make in as many trials again
_RAISED, _LOWERED = 1.5, 1.1  # by a sweep. So a limit that binds is broken a fifth of the time
_MOST_WEIGHT = 1e7  # times the least
_SWEEPS_PER_RESTART = 100  # which clears the rounding that updates have gathered

# `done` counts the sweeps from the start of the slow part, and is negative before it.
SCHEDULE = table(hottest="f8", first_weight="f8", sweeps="i8", done="i8", trials="i8", best="f8", best_count="i8")
LOAD = table(flow="i8", value="f8")


@dataclass(frozen=True)
class FlowWalk(Bundle):
    plant: Plant
    paths: Paths
    schedule: Array  # one element, as is the stream
    stream: Array
    best: Array  # the loads of the best feasible point of this anneal
    values: Array  # work space, by flow


@kernel
def anneal_flows(walk: FlowWalk, allowance: float) -> None:
    """Go on for about this much work, or to the end."""
    plant = walk.plant
    schedule = walk.schedule[0]
    pause = plant.state[0].work + allowance
    _keep_if_best(walk)
    while plant.state[0].work < pause and schedule.done < schedule.sweeps:
        _sweep(walk, schedule.hottest * _cooling(schedule.done / schedule.sweeps))
        _reprice(plant, schedule)
        schedule.done += 1
        if schedule.done % _SWEEPS_PER_RESTART == 0:
            for f in range(len(plant.flows)):
                walk.values[f] = plant.tape.values[plant.flows[f].cell]
            restart(plant, walk.values)


@step
def _cooling(share: float) -> float:
    if share < 0:
        return math.exp(-QUICK_FALL * share)
    if share < _SLOW_PART:
        return _SLOW_FALL ** (share / _SLOW_PART)
    return _SLOW_FALL * _QUENCH_FALL ** ((share - _SLOW_PART) / (1 - _SLOW_PART))


@step
def _sweep(walk: FlowWalk, temperature: float) -> None:
    plant = walk.plant
    stream = walk.stream[0]
    for _ in range(SWEEP):
        begin(plant)
        if not shift_load(plant, walk.paths, stream):
            continue
        if draws.metropolis(stream, rise(plant), temperature):
            accept(plant)
            _keep_if_best(walk)
        else:
            undo(plant)
    walk.schedule[0].trials += SWEEP
    plant.state[0].work += SWEEP * work.PER_PATH


@step
def _keep_if_best(walk: FlowWalk) -> None:
    plant = walk.plant
    schedule = walk.schedule[0]
    if plant.state[0].broken or not plant.tape.values[plant.objective] < schedule.best:
        return
    schedule.best = plant.tape.values[plant.objective]
    schedule.best_count = plant.on_flows.lists[0].last
    for k in range(schedule.best_count):
        f = plant.on_flows.members[k].value
        walk.best[k].flow = f
        walk.best[k].value = plant.tape.values[plant.flows[f].cell]


@step
def _reprice(plant: Plant, schedule: Record) -> None:
    may_fall = schedule.done < _SLOW_PART * schedule.sweeps
    for c in plant.limited:
        cell = plant.cells[c]
        if gap(cell, plant.tape.values[c]) > 0:
            cell.weight = min(cell.weight * _RAISED, _MOST_WEIGHT * schedule.first_weight)
        elif may_fall:
            cell.weight = max(cell.weight / _LOWERED, schedule.first_weight)
    plant.state[0].work += work.PER_LINK * len(plant.limited)
