"""The move for black boxes."""

from __future__ import annotations

import numpy as np

from pyomo_simpsa.blackbox.evolution import Evolution
from pyomo_simpsa.presolve.regions import centre, random_point
from pyomo_simpsa.search.black_box_cycle import BlackBoxCycle
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.traits import Traits

_WIDE = 0.2  # of each region
_SHARE = 2.0
_LEADING_SHARE = 10.0
_OPENING_CALLS = 100  # as a turn of any other move takes, which seldom gains as much as an evolution does with them
_WHEN_DETERMINED = 300  # calls that each other move gets first
_GROWTH, _MOST_GROWTH = 1.5, 16.0  # of the population, from run to run (Auger and Hansen, 2005)


class Evolve(Move):
    """An evolution strategy over all their inputs, integers included."""

    name = "evolve"
    switch = "evolution"
    takes_black_boxes = True
    cycle: BlackBoxCycle
    _runs = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.refines and traits.has_black_boxes

    def priority(self) -> Priority:
        if self._is_determined:
            return Priority(_SHARE, _WHEN_DETERMINED * self.traits.evaluation)
        return Priority(_LEADING_SHARE if self.opens() else _SHARE)

    @property
    def _is_determined(self) -> bool:
        """Whether equalities fix all continuous variables. A random point never meets those, and a local solve does."""
        elimination = self.context.presolved.elimination
        return len(elimination.unsolved) >= len(elimination.free) > 0

    def opens(self) -> bool:
        """It leads where the black boxes read every variable, and so can be blamed for every gain."""
        elimination = self.context.presolved.elimination
        reads_all = len(self.cycle.refiner.sampler.inputs) == len(elimination.free) + len(elimination.discrete)
        return reads_all and not self._is_determined and not self.cycle.has_cheap_slopes

    def turn(self, view: View) -> Steps:
        parts = self.cycle.parts
        x = random_point(self.random, self.variables)
        if not self._runs:
            x = centre(self.variables) if view.best is None else view.best.x
        if view.current is not None:
            x = np.where(np.isin(np.arange(len(x)), self.cycle.refiner.sampler.inputs), x, view.current.x)
        size = min(_GROWTH**self._runs, _MOST_GROWTH)
        self._runs += 1
        with self.context.budget.metered("evolution"):
            found = Evolution(parts, parts.onto_rows(self.designs.repaired(x)), self.variables, _WIDE, size).run()
        if found is not None and self.cycle.noise.is_exact and found.merit <= self.context.incumbents.best_merit:
            yield Start(found.x)
        is_early = self.context.budget.work < _OPENING_CALLS * self.traits.evaluation
        return Turn(found=found, keeps_turn=is_early and self.opens())
