"""Annealing by moves of one or two variables."""

from __future__ import annotations

import math

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.coordinates import anneal_coordinates
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_SHARE = 1.5
_WHEN_ALL_DISCRETE = 5.0
_DELAY = 20  # evaluations for each row; elimination and a first run cost many cycles of a large model
_SWEEPS, _SWEEPS_OF_CALLS, _MOST_WORK = 60, 5, 1e8  # of a first turn


class Coordinates(Move):
    name = "coordinates"
    switch = "coordinate_moves"
    takes_black_boxes = True
    _runs = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.trusts_each_value

    def priority(self) -> Priority:
        """With a larger share it would go before the first local solve, and could use up a small budget alone."""
        return Priority(delay=_DELAY * self.traits.rows * self.traits.evaluation)

    def turn(self, view: View) -> Steps:
        context = self.context
        elimination = self.context.presolved.elimination
        current = view.current
        movable = np.append(elimination.free, elimination.discrete)
        if not len(movable):
            return Turn(is_spent=True)
        x = random_point(self.random, self.variables) if current is None else current.x.copy()
        run = self.cycle.priced_run()
        self._runs += 1
        temperature = self.cycle.spreads[0] / len(movable) * 10 ** self.random.uniform(-3, 0)
        sweeps = _SWEEPS * self._runs**0.5 if self.cycle.can_relax else _SWEEPS_OF_CALLS
        context.evaluator.begin_step(min(sweeps * (len(movable) + 4) * self.traits.evaluation, _MOST_WORK))
        with context.budget.metered("annealer"):
            anneal_coordinates(run, x, movable, temperature, 0.01)
            context.budget.spend(work.KERNEL_SEARCH)
        found = context.evaluator.best_of_step()
        if found is not None and (current is None or not np.array_equal(found.x, current.x)):
            yield Start(found.x)
        # One or two variables cannot move along equalities that elimination left, nor far in a large model.
        hindrance = math.sqrt(1 + len(elimination.unsolved) / 4 + len(movable) / 100)
        return Turn(priority=Priority(_SHARE * (1 if len(elimination.free) else _WHEN_ALL_DISCRETE) / hindrance))
