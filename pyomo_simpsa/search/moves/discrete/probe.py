"""A dive that looks both ways."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.move import Move, Start, Steps, Terms, Turn, View
from pyomo_simpsa.search.traits import Traits

_DECIDED, _LOOSELY, _PROBING = 1e-4, Approach(tolerance=1e-6), Approach(1e-3, tolerance=1e-5)
_MOST_PROBES = 40  # with more discrete variables, MILPs do better
_DELAY = 60  # evaluations for each probe, which is a fraction of what it takes
_NOISE = 0.5
_GUIDED, _AGREED = 0.5, 0.1  # how often the incumbent's values are kept where the relaxation lies this near them


class _Probed(NamedTuple):
    rank: tuple[bool, float]  # whether the solve failed, and its objective
    x: Array
    box: Array


class Probe(Move):
    """Take the least decided variable, solve with it rounded either way, and go on from the better."""

    name, switch = "probe", "relaxation"
    _dives = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0 and traits.refines and not traits.is_disjunctive

    def terms(self) -> Terms:
        share = min(1.0, _MOST_PROBES / self.traits.discrete)
        return Terms(share, _DELAY * self.traits.discrete * self.traits.evaluation / share)

    def turn(self, view: View) -> Steps:
        box, best, self._dives = self.cycle.refiner.narrowed(self.variables), view.best, self._dives + 1
        if box is None:
            return Turn()
        x = view.relaxed[0] if self._dives == 1 and view.relaxed else self._root(box, best)
        if best is not None and self.random.random() < _GUIDED:
            same = self.discrete[np.abs(best.x - x)[self.discrete] < _AGREED]
            box["lower"][same] = box["upper"][same] = best.x[same]
        for _ in range(_MOST_PROBES):
            doubts = np.abs(x - np.round(x))[self.discrete]
            if doubts.max() < _DECIDED or self.context.budget.stopped:
                break
            noise = np.exp(_NOISE * (self._dives > 1) * self.random.normal(size=len(doubts)))
            j = self.discrete[(doubts * noise * (doubts >= _DECIDED)).argmax()]
            sides = [side for way in (math.ceil, math.floor) if (side := self._probe(x, box, j, way(x[j]))) is not None]
            if not sides:
                break
            _, x, box = min(sides, key=lambda side: side.rank)
        if (whole := self.designs.rounded_within(x, box)) is not None:
            yield Start(whole, is_independent=True)
        return Turn()

    def _root(self, box: Array, best: Point | None) -> Array:
        start = scattered_point(self.random, self.variables) if best is None or self.random.random() < 0.5 else best.x
        return self.cycle.refiner.solve(start, box, _LOOSELY).x

    def _probe(self, x: Array, box: Array, j: int, value: float) -> _Probed | None:
        refiner, start, trial = self.cycle.refiner, x.copy(), box.copy()
        start[j] = value
        is_possible = self.designs.fix(trial, np.array([j]), start) and trial["lower"][j] == value
        narrowed = refiner.narrowed(trial) if is_possible else None
        if narrowed is None:
            return None
        solution = refiner.solve(start, narrowed, _PROBING)
        objective = refiner.functions.run(solution.x, narrowed, True)[refiner.functions.objective]
        has_failed = solution.iterations > 0 and not solution.converged
        return None if solution.is_hopeless else _Probed((has_failed, objective), solution.x, narrowed)
