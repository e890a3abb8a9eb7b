"""The annealer's walks, each longer than the last."""

from __future__ import annotations

import math
from functools import cached_property

from pyomo_simpsa import work
from pyomo_simpsa.annealing.annealer import Annealer
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.move import Move, Reach, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_SHARE, _WHEN_MIXED = 10.0, 0.5  # the second where it has to search continuous variables too
_LONGEST_TURN = 2e7
_GROWTH = 1.25  # of each anneal's length over the last one's
_SURE_ANNEALS = 8  # that the search waits for, where the annealer sees the whole problem
_DEEPEST_REHEAT = 0.05  # of the way from frozen to the first temperature, in logarithms; and the rest is drawn


class Anneal(Move):
    """Anneals from random points alternate with reheats of the best one."""

    name, switch = "anneal", "coordinate_moves"
    _anneals = _anneals_at_gain = 0
    _frozen_at, _is_running = 0.0, False

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0 and not traits.is_sweepable

    def terms(self) -> Terms:
        traits = self.traits
        looks_discrete = traits.continuous <= traits.equalities + 1
        return Terms(_SHARE, 0.0 if looks_discrete else 2 * work.network(traits.evaluation))

    @cached_property
    def _annealer(self) -> Annealer:
        self.context.budget.spend(work.network(self.traits.evaluation))
        return Annealer(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        with self.context.budget.metered("annealer"):
            annealer = self._annealer
            if not (self._is_running or self._begin(view)):
                return Turn(is_spent=True)
            self._walk()
        is_pure, self._is_running = not annealer.searched_continuous, not annealer.is_frozen
        is_record = annealer.best_objective < (math.inf if view.best is None else view.best.objective)
        if annealer.is_frozen or (is_record and (is_pure or view.best is None)) or self.context.budget.stopped:
            yield Start(annealer.point())
        self._frozen_at = annealer.temperature if annealer.is_frozen else self._frozen_at
        self._anneals_at_gain = self._anneals if is_record else self._anneals_at_gain
        is_working = is_pure and (annealer.best_objective < math.inf or self._is_running)
        has_leads = is_working and self._anneals < self._anneals_at_gain + _SURE_ANNEALS
        return Turn(terms=Terms(_SHARE if is_working else _WHEN_MIXED), has_leads=has_leads, reach=Reach.REGION)

    def _begin(self, view: View) -> bool:
        annealer, sweeps, self._anneals = self._annealer, math.ceil(_GROWTH**self._anneals), self._anneals + 1
        if self._anneals % 2 or view.best is None:
            return annealer.start(random_point(self.random, self.variables), self.variables, sweeps)
        heat = self._frozen_at * (annealer.hottest / self._frozen_at) ** self.random.uniform(_DEEPEST_REHEAT, 0.6)
        return annealer.start(view.best.x, self.variables, sweeps, heat)

    def _walk(self) -> None:
        """Its trials count as the evaluations that they could have paid for."""
        budget, began = self.context.budget, self.context.budget.work
        while not (self._annealer.is_frozen or budget.work > began + _LONGEST_TURN or budget.poll()):
            done = self._annealer.advance(min(work.POLL_INTERVAL, budget.evaluations_left * self.traits.evaluation))
            budget.spend(done, min(int(done / self.traits.evaluation), max(budget.evaluations_left - 1, 0)))
            if budget.evaluations_left <= 1:
                return
