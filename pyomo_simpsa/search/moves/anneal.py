"""The annealer's walks, each longer than the last."""

from __future__ import annotations

import math
from functools import cached_property

from pyomo_simpsa import work
from pyomo_simpsa.annealing.annealer import Annealer
from pyomo_simpsa.annealing.flows.annealer import FlowAnnealer
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.move import Coverage, Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_SHARE, _WHEN_MIXED = 10.0, 0.5  # the second where it has to search continuous variables too
_WHILE_AHEAD = 50.0  # its share while no other move has beaten its best
_FEW_DESIGNS = 16  # which the other moves try in less time than the annealer takes to set up
_LONGEST_TURN = 2e7
_GROWTH = 1.25  # of each anneal's length over the last one's
# Where it sees the whole problem, it goes first until so many anneals gain nothing, or so many meet the best value.
_IDLE_ANNEALS, _MEETINGS = 12, 3
_DEEPEST_REHEAT = 0.05  # of the way from frozen to the first temperature, in logarithms; and the rest is drawn


class Anneal(Move):
    """Anneals from random points alternate with reheats of the best one."""

    name = "anneal"
    switch = "coordinate_moves"
    _anneals = _anneals_at_gain = _meetings = 0
    _frozen_at = 0.0
    _is_running = False
    _own_best = math.inf

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.designs > _FEW_DESIGNS and not traits.is_sweepable

    def priority(self) -> Priority:
        traits = self.traits
        looks_discrete = traits.continuous <= traits.equalities + 1
        return Priority(_SHARE, 0.0 if looks_discrete else 2 * work.network(traits.evaluation))

    @cached_property
    def _annealer(self) -> Annealer:
        self.context.budget.spend(work.network(self.traits.evaluation))
        return Annealer(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        with self.context.budget.metered("annealer"):
            annealer = self._annealer
            if not (self._is_running or self._begin(view)):
                return Turn(is_spent=True)
            walk_for_a_turn(annealer, self.context.budget, self.traits.evaluation)
        is_pure = not annealer.searched_continuous
        self._is_running = not annealer.has_ended
        found = Point(self.variables["low"], annealer.best_objective, annealer.best_objective)
        is_record = found.is_feasible and (view.best is None or found.gains_on(view.best))
        if annealer.has_ended or (is_record and (is_pure or view.best is None)) or self.context.budget.stopped:
            yield Start(annealer.point())
        if is_record:
            self._anneals_at_gain = self._anneals
            self._meetings = 0
        if annealer.has_ended:
            self._frozen_at = annealer.temperature
            self._meetings += self._anneals % 2 and view.best is not None and not view.best.gains_on(found)
        if not (is_pure and (found.is_feasible or self._is_running or self._anneals < _MEETINGS)):
            return Turn(priority=Priority(_WHEN_MIXED), coverage=Coverage.REGION)
        has_leads = self._anneals < self._anneals_at_gain + _IDLE_ANNEALS and self._meetings < _MEETINGS
        self._own_best = min(self._own_best, found.objective)
        is_ahead = view.best is not None and not view.best.gains_on(Point(found.x, self._own_best, self._own_best))
        share = _WHILE_AHEAD if is_ahead and self._own_best < math.inf else _SHARE
        return Turn(priority=Priority(share), has_leads=has_leads, keeps_turn=has_leads, coverage=Coverage.REGION)

    def _begin(self, view: View) -> bool:
        annealer = self._annealer
        sweeps = math.ceil(_GROWTH**self._anneals)
        self._anneals += 1
        if self._anneals % 2 or view.best is None:
            return annealer.start(random_point(self.random, self.variables), self.variables, sweeps)
        heat = self._frozen_at * (annealer.hottest / self._frozen_at) ** self.random.uniform(_DEEPEST_REHEAT, 0.6)
        return annealer.start(view.best.x, self.variables, sweeps, heat)


def walk_for_a_turn(annealer: Annealer | FlowAnnealer, budget: Budget, evaluation: float) -> None:
    """Its trials count as the evaluations that they could have paid for."""
    began = budget.work
    while not (annealer.has_ended or budget.work > began + _LONGEST_TURN or budget.poll()):
        done = annealer.advance(min(work.POLL_INTERVAL, budget.evaluations_left * evaluation))
        budget.spend(done, min(int(done / evaluation), max(budget.evaluations_left - 1, 0)))
        if budget.evaluations_left <= 1:
            return
