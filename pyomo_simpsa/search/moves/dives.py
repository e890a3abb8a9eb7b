"""Operators that reach a design through the continuous relaxation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.regions import centre, scattered_point
from pyomo_simpsa.search.moves.operator import Operator

_DECIDED, _LOOSE_TOLERANCE = 1e-4, 1e-6
_FIRST_DIVE_STEPS = 4
_MOST_RETREATS = 6  # from roundings that leave the relaxation unsolved, while no feasible point is known
_RELAXATIONS_KEPT = 4
_MOST_PROBES, _PROBING_MU, _PROBING_TOLERANCE = 40, 1e-3, 1e-5
_PROBE_DELAY = 60  # evaluations for each probe, which is a fraction of what it takes
_PROBE_NOISE = 0.5
_GUIDED, _AGREED = 0.5, 0.1  # how often the incumbent's values are kept where the relaxation lies this near them


class _Diving(Operator):
    is_independent = True

    def _rounded(self, x: Array, box: Array) -> Iterator[Array]:
        x, order = x.copy(), self.discrete[np.argsort(-(x[self.discrete] - box["lower"][self.discrete]))]
        if self.designs.fix(box, order, x):
            x[self.discrete] = box["lower"][self.discrete]
            yield x


class Dive(_Diving):
    """Solve the continuous relaxation, fix its most decided variables, and repeat until the design is whole.

    The first dive is quick and starts from the centre. Later ones start anywhere, take smaller steps, and add noise.
    """

    _dives = 0

    def starts(self, current: Point | None) -> Iterator[Array]:
        context, refiner = self.context, self.cycle.refiner
        box, self._dives = refiner.narrowed(self.variables), self._dives + 1
        x = scattered_point(self.random, self.variables) if self._dives > 1 else centre(self.variables)
        noise = 0.0 if self._dives == 1 else self.random.choice([0.03, 0.1, 0.3])
        steps = _FIRST_DIVE_STEPS * min(self._dives, 4)
        if box is None:
            return
        x = refiner.solve(x, box, _LOOSE_TOLERANCE, 0.1 if self._dives == 1 else None).x
        if len(self.designs.relaxed) < _RELAXATIONS_KEPT:
            self.designs.relaxed.append(x.copy())
        retreats = _MOST_RETREATS if context.incumbents.best is None else 0
        share = 2 / steps
        choices = self._roundings(x, box, noise, share)
        while steps and not context.budget.stopped and (deeper := next(choices, None)) is not None:
            if steps == 1 or (deeper["lower"] == deeper["upper"])[self.discrete].all():
                box = deeper
                break  # the cycle solves what is left
            solution = refiner.solve(x, deeper, _LOOSE_TOLERANCE)
            if retreats and solution.iterations and not solution.converged:
                steps, retreats = steps + 1, retreats - 1
                continue
            x, box, steps = solution.x, deeper, steps - 1
            choices = self._roundings(x, box, noise, share)
        yield from self._rounded(x, box)

    def _roundings(self, x: Array, box: Array, noise: float, share: float) -> Iterator[Array]:
        """Boxes that round the variables nearest their next integer; then fewer; then the first, up or else down."""
        fractions = x[self.discrete] - np.floor(x[self.discrete] + _DECIDED)
        undecided, scores = self.discrete[fractions > _DECIDED], fractions[fractions > _DECIDED]
        if not len(undecided):
            return
        scores += noise * self.random.normal(size=len(scores))
        best = np.argsort(-scores)[: 1 + int(share * len(scores))]
        first, upward = undecided[best[:1]], undecided[np.append(best[0], best[scores[best] > 0.5])]
        raised = x.copy()
        raised[upward] = np.ceil(x[upward])
        together = [(undecided[best[:count]], raised) for count in (len(best), len(best) // 4) if count > 1]
        for chosen, wanted in [*together, (first, raised), (first, np.floor(x))]:
            trial = box.copy()
            if self.designs.fix(trial, chosen, wanted) and (deeper := self.cycle.refiner.narrowed(trial)) is not None:
                yield deeper


class _Probed(NamedTuple):
    rank: tuple[bool, float]  # whether the solve failed, and its objective
    x: Array
    box: Array


class Probe(_Diving):
    """A dive that takes the least decided variable, solves with it rounded either way, and goes on from the better."""

    _dives = 0

    def prepare(self) -> None:
        count = len(self.discrete)
        self.share = min(1.0, _MOST_PROBES / count)  # with more than it can probe, MILPs do better
        self.delay = _PROBE_DELAY * count * self.cycle.evaluation_cost / self.share

    def starts(self, current: Point | None) -> Iterator[Array]:
        box, self._dives = self.cycle.refiner.narrowed(self.variables), self._dives + 1
        if box is None:
            return
        x, best = self._root(box), self.context.incumbents.best
        if best is not None and self.random.random() < _GUIDED:
            same = self.discrete[np.abs(best.x - x)[self.discrete] < _AGREED]
            box["lower"][same] = box["upper"][same] = best.x[same]
        for _ in range(_MOST_PROBES):
            doubts = np.abs(x - np.round(x))[self.discrete]
            if doubts.max() < _DECIDED or self.context.budget.stopped:
                break
            noise = np.exp(_PROBE_NOISE * (self._dives > 1) * self.random.normal(size=len(doubts)))
            j = self.discrete[(doubts * noise * (doubts >= _DECIDED)).argmax()]
            sides = [side for way in (math.ceil, math.floor) if (side := self._probe(x, box, j, way(x[j]))) is not None]
            if not sides:
                break
            _, x, box = min(sides, key=lambda side: side.rank)
        yield from self._rounded(x, box)

    def _root(self, box: Array) -> Array:
        if self._dives == 1 and self.designs.relaxed:
            return self.designs.relaxed[0]
        best = self.context.incumbents.best
        start = scattered_point(self.random, self.variables) if best is None or self.random.random() < 0.5 else best.x
        return self.cycle.refiner.solve(start, box, _LOOSE_TOLERANCE).x

    def _probe(self, x: Array, box: Array, j: int, value: float) -> _Probed | None:
        refiner, start, trial = self.cycle.refiner, x.copy(), box.copy()
        start[j] = value
        is_possible = self.designs.fix(trial, np.array([j]), start) and trial["lower"][j] == value
        narrowed = refiner.narrowed(trial) if is_possible else None
        if narrowed is None:
            return None
        solution = refiner.solve(start, narrowed, _PROBING_TOLERANCE, _PROBING_MU)
        objective = refiner.functions.run(solution.x, narrowed, True)[refiner.functions.objective]
        has_failed = solution.iterations > 0 and not solution.converged
        return None if solution.is_hopeless else _Probed((has_failed, objective), solution.x, narrowed)
