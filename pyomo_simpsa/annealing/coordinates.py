"""Annealing by moves of one or two variables, for rugged separable objectives and for purely discrete models.

Rows are priced by weights that rise while they are broken and fall while they hold, so the search keeps to the
edge of the feasible region, where good designs lie.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.evaluation import Run, evaluate, halted, note_temperature
from pyomo_simpsa.chain.penalties import INFEASIBLE
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step

_REPRICING = 0.05


@kernel
def anneal_coordinates(run: Run, x: Array, movable: Array, temperature: float, cooling: float) -> None:
    """Search until the run pauses. The temperature falls by the factor `cooling` over that time."""
    stream = run.stream[0]
    ledger = run.ledger[0]
    heat = temperature
    began = ledger.work
    cost = evaluate(run, x)
    while not halted(run):
        heat = temperature * cooling ** ((ledger.work - began) / (ledger.pause - began))
        note_temperature(run, heat)
        for _ in range(len(movable) + 4):
            first = movable[draws.below(stream, len(movable))]
            second = movable[draws.below(stream, len(movable))]
            held_first = x[first]
            held_second = x[second]
            x[first] = _moved(stream, run.variables[first], held_first)
            choice = draws.uniform(stream)
            if choice < 0.4 and run.variables[first].discrete and run.variables[second].discrete and first != second:
                x[second] = _moved(stream, run.variables[second], held_second)
            trial = evaluate(run, x)
            if draws.metropolis(stream, trial - cost, heat):
                cost = trial
            else:
                x[second] = held_second
                x[first] = held_first
            if halted(run):
                return
        cost = _reprice(run, x)


@step
def _moved(stream: Record, variable: Record, value: float) -> float:
    """A step whose size is spread evenly over the orders of magnitude, or a fresh draw."""
    width = variable.high - variable.low
    choice = draws.uniform(stream)
    if variable.discrete:
        size = 1.0 if choice < 0.6 else np.floor((width + 1) ** draws.uniform(stream))
    elif choice < 0.5:
        return draws.between(stream, variable.low, variable.high)
    else:
        size = width * 1e-4 ** draws.uniform(stream)
    upward = value <= variable.low or (value < variable.high and draws.uniform(stream) < 0.5)
    return min(max(value + size if upward else value - size, variable.low), variable.high)


@step
def _reprice(run: Run, x: Array) -> float:
    """Adjust the weights to the rows' state at x, and return its cost under the new ones."""
    ranking = run.ranking[0]
    checks = run.program.checks
    values = run.program.tape.values
    cost = evaluate(run, x)
    if not cost < INFEASIBLE:
        return cost
    cost = ranking.objective
    for i in range(len(checks)):
        check = checks[i]
        gap = max(check.lower - values[check.node], values[check.node] - check.upper, 0.0)
        if check.guard >= 0 and x[check.guard] <= 0.5:
            gap = 0.0
        if gap > ranking.tolerance:
            check.weight = min(check.weight * (1 + _REPRICING), 1e30)
        elif ranking.violation <= ranking.tolerance:
            check.weight = max(check.weight * (1 - _REPRICING), 1e-30)
        cost += ranking.stiffness * check.weight * gap
    return cost if math.isfinite(cost) else math.inf
