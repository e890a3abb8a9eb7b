"""Annealing by moves of one or two variables, for rugged separable objectives and for purely discrete models.

Rows are priced by weights that rise while they are broken and fall while they hold, so the search keeps to the
edge of the feasible region, where good designs lie.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain import draws
from pyomo_simpsa.chain.evaluation import Run, evaluate, halted, note_temperature
from pyomo_simpsa.chain.penalties import INFEASIBLE
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array, Record, kernel, step
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.moves.operator import Operator

_DELAY = 20  # evaluations for each row; elimination and a first run cost many cycles of a large model
_REPRICING = 0.05


class Coordinates(Operator):
    """Anneal from the accepted point by moves of one or two variables."""

    share = 1.5
    is_compiled = True
    _runs = 0

    def prepare(self) -> None:
        self.delay = _DELAY * len(self.context.problem.rows) * self.cycle.evaluation_cost

    def starts(self, current: Point | None) -> Iterator[Array]:
        context = self.context
        elimination = self.context.presolved.elimination
        movable = np.append(elimination.free, elimination.discrete)
        self.retired = not len(movable)
        if self.retired:
            return
        # One or two variables cannot move along equalities that elimination left, nor far in a large model.
        self.share = (
            Coordinates.share
            * (1 if len(elimination.free) else 5)
            / (1 + len(elimination.unsolved) / 4 + len(movable) / 100) ** 0.5
        )
        x = random_point(self.random, self.variables) if current is None else current.x.copy()
        run, self._runs = self.cycle.priced_run(), self._runs + 1
        temperature = self.cycle.spreads[0] / len(movable) * 10 ** self.random.uniform(-3, 0)
        sweeps = 60 * self._runs**0.5 if not context.problem.calls else 5
        context.evaluator.begin_step(min(sweeps * (len(movable) + 4) * self.cycle.evaluation_cost, 1e8))
        anneal_coordinates(run, x, movable, temperature, 0.01)
        context.budget.spend(work.KERNEL_SEARCH)
        step_best = context.evaluator.best_of_step()
        if step_best is not None and (current is None or not np.array_equal(step_best.x, current.x)):
            yield step_best.x


@kernel
def anneal_coordinates(run: Run, x: Array, movable: Array, temperature: float, cooling: float) -> None:
    """Search until the run pauses. The temperature falls by the factor `cooling` over that time."""
    stream, ledger, heat = run.stream[0], run.ledger[0], temperature
    began, cost = ledger.work, evaluate(run, x)
    while not halted(run):
        heat = temperature * cooling ** ((ledger.work - began) / (ledger.pause - began))
        note_temperature(run, heat)
        for _ in range(len(movable) + 4):
            first, second = movable[draws.below(stream, len(movable))], movable[draws.below(stream, len(movable))]
            held_first, held_second = x[first], x[second]
            x[first] = _moved(stream, run.variables[first], held_first)
            choice = draws.uniform(stream)
            if choice < 0.4 and run.variables[first].discrete and run.variables[second].discrete and first != second:
                x[second] = _moved(stream, run.variables[second], held_second)
            trial = evaluate(run, x)
            if draws.metropolis(stream, trial - cost, heat):
                cost = trial
            else:
                x[second], x[first] = held_second, held_first
            if halted(run):
                return
        cost = _reprice(run, x)


@step
def _moved(stream: Record, variable: Record, value: float) -> float:
    """A step whose size is spread evenly over the orders of magnitude, or a fresh draw."""
    width, choice = variable.high - variable.low, draws.uniform(stream)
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
    ranking, checks, values = run.ranking[0], run.program.checks, run.program.tape.values
    cost = evaluate(run, x)
    if not cost < INFEASIBLE:
        return cost
    cost = ranking.objective
    for i in range(len(checks)):
        check = checks[i]
        gap = max(check.lower - values[check.node], values[check.node] - check.upper, 0.0)
        gap = gap if check.guard < 0 or x[check.guard] > 0.5 else 0.0
        if gap > ranking.tolerance:
            check.weight = min(check.weight * (1 + _REPRICING), 1e30)
        elif ranking.violation <= ranking.tolerance:
            check.weight = max(check.weight * (1 - _REPRICING), 1e-30)
        cost += ranking.stiffness * check.weight * gap
    return cost if math.isfinite(cost) else math.inf
