"""Tabu search, where the discrete variables decide everything."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.annealing.tabu import Walk, walk_on
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_EVALUATIONS_PER_VARIABLE, _MOST_WORK = 800, 2e7  # of one turn. A step costs about four evaluations
_DELAY = 20  # evaluations for each row, where an elimination has to be worked out first


class Tabu(Move):
    """Go on with one long walk, and have a cycle take the best point of the turn."""

    name, switch = "tabu", "coordinate_moves"

    @staticmethod
    def applies(traits: Traits) -> bool:
        is_all_design = traits.discrete > 0 and traits.equalities >= traits.continuous
        return is_all_design and not (traits.is_sweepable or traits.guarded_rows)

    def terms(self) -> Terms:
        return Terms(4.0, _DELAY * self.traits.rows * self.traits.evaluation * (self.traits.continuous > 0))

    @cached_property
    def _walk(self) -> Walk:
        return Walk.allocate(self.context.presolved, np.clip(0.0, self.variables["low"], self.variables["high"]))

    def turn(self, view: View) -> Steps:
        context, elimination = self.context, self.context.presolved.elimination
        if len(elimination.free) or elimination.recycles or not len(elimination.discrete):
            return Turn(is_spent=True)
        evaluations = _EVALUATIONS_PER_VARIABLE * len(elimination.discrete)
        context.evaluator.begin_step(min(evaluations * self.traits.evaluation, _MOST_WORK))
        with context.budget.metered("tabu search"):
            walk_on(context.evaluator.run(), self._walk)
            context.budget.spend(work.KERNEL_SEARCH)
        found = context.evaluator.best_of_step()
        if found is not None and (view.current is None or found.gains_on(view.current)):
            yield Start(found.x)
        return Turn()
