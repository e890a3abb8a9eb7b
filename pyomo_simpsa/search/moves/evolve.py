"""The move for black boxes."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.blackbox.evolution import Evolution
from pyomo_simpsa.presolve.regions import centre, random_point
from pyomo_simpsa.search.black_box_cycle import BlackBoxCycle
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_WIDE = 0.2  # of each region
_SHARE, _LEADING_SHARE = 2.0, 10.0
_CALLS_OF_A_TURN = 100  # of any other move, which seldom gains as much as a whole evolution does with them
_GROWTH, _MOST_GROWTH = 1.5, 16.0  # of the population, from run to run (Auger and Hansen, 2005)


class Evolve(Move):
    """An evolution strategy over all their inputs, integers included."""

    name, switch = "evolve", "evolution"
    cycle: BlackBoxCycle
    _runs = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.refines

    def terms(self) -> Terms:
        """It has most of the work where the black boxes read every variable, and so can be blamed for every gain."""
        elimination = self.context.presolved.elimination
        reads_all = len(self.cycle.refiner.sampler.inputs) == len(elimination.free) + len(elimination.discrete)
        if reads_all and not self.cycle.has_cheap_slopes:
            return Terms(_LEADING_SHARE, head_start=_CALLS_OF_A_TURN * self.traits.evaluation)
        return Terms(_SHARE)

    def turn(self, view: View) -> Steps:
        laboratory, x = self.cycle.laboratory, random_point(self.random, self.variables)
        if not self._runs:
            x = centre(self.variables) if view.best is None else view.best.x
        if view.current is not None:
            x = np.where(np.isin(np.arange(len(x)), self.cycle.refiner.sampler.inputs), x, view.current.x)
        size, self._runs = min(_GROWTH**self._runs, _MOST_GROWTH), self._runs + 1
        with self.context.budget.metered("evolution"):
            found = Evolution(laboratory, laboratory.mend(self.designs.repaired(x)), self.variables, _WIDE, size).run()
        if found is not None and self.cycle.noise.is_exact and found.merit <= self.context.incumbents.best_merit:
            yield Start(found.x)
        return Turn(found=found)
