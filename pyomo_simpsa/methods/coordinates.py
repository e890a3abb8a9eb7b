"""Annealing by moves of one or two variables, for rugged separable objectives and for purely discrete models.

Rows are priced by weights that rise while they are broken and fall while they hold, so the search keeps to the
edge of the feasible region, where good designs lie.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa.search import draws
from pyomo_simpsa.search.gate import Run, evaluate, halted
from pyomo_simpsa.search.penalties import INFEASIBLE
from pyomo_simpsa.tape.jit import Array, Record, kernel, step

_REPRICING = 0.05


@kernel
def anneal_coordinates(run: Run, x: Array, movable: Array, temperature: float, cooling: float) -> None:
    """Search until the run pauses. The temperature falls by the factor `cooling` over that time."""
    state = run.states[0]
    began, cost = state.work, evaluate(run, x)
    while not halted(run):
        state.temperature = temperature * cooling ** ((state.work - began) / (state.pause - began))
        for _ in range(len(movable) + 4):
            first, second = movable[draws.below(state, len(movable))], movable[draws.below(state, len(movable))]
            held_first, held_second = x[first], x[second]
            x[first] = _moved(state, run.variables[first], held_first)
            choice = draws.uniform(state)
            if choice < 0.4 and run.variables[first].discrete and run.variables[second].discrete and first != second:
                x[second] = _moved(state, run.variables[second], held_second)
            trial = evaluate(run, x)
            if draws.metropolis(state, trial - cost, state.temperature):
                cost = trial
            else:
                x[second], x[first] = held_second, held_first
            if halted(run):
                return
        cost = _reprice(run, x)


@step
def _moved(state: Record, variable: Record, value: float) -> float:
    """A step whose size is spread evenly over the orders of magnitude, or a fresh draw."""
    width, choice = variable.high - variable.low, draws.uniform(state)
    if variable.discrete:
        size = 1.0 if choice < 0.6 else np.floor((width + 1) ** draws.uniform(state))
    elif choice < 0.5:
        return draws.between(state, variable.low, variable.high)
    else:
        size = width * 1e-4 ** draws.uniform(state)
    upward = value <= variable.low or (value < variable.high and draws.uniform(state) < 0.5)
    return min(max(value + size if upward else value - size, variable.low), variable.high)


@step
def _reprice(run: Run, x: Array) -> float:
    """Adjust the weights to the rows' state at x, and return its cost under the new ones."""
    state, checks, values = run.states[0], run.program.checks, run.program.tape.values
    cost = evaluate(run, x)
    if not cost < INFEASIBLE:
        return cost
    cost = state.objective
    for i in range(len(checks)):
        check = checks[i]
        gap = max(check.lower - values[check.node], values[check.node] - check.upper, 0.0)
        gap = gap if check.guard < 0 or x[check.guard] > 0.5 else 0.0
        if gap > state.tolerance:
            check.weight = min(check.weight * (1 + _REPRICING), 1e30)
        elif state.violation <= state.tolerance:
            check.weight = max(check.weight * (1 - _REPRICING), 1e-30)
        cost += state.stiffness * check.weight * gap
    return cost if math.isfinite(cost) else math.inf


@kernel
def enumerate_designs(run: Run, x: Array, discrete: Array) -> bool:
    """Evaluate x and each later design, counting like an odometer. Return whether the last one was reached."""
    while not halted(run):
        evaluate(run, x)
        k = 0
        while k < len(discrete) and x[discrete[k]] >= run.variables[discrete[k]].upper:
            x[discrete[k]] = run.variables[discrete[k]].lower
            k += 1
        if k == len(discrete):
            return True
        x[discrete[k]] += 1
    return False
