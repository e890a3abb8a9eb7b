"""Reach a design through the continuous relaxation. The rules differ in what they fix at each step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.given import FLAT_FROM, FLAT_MULTIPLICATIONS, flat_starts
from pyomo_simpsa.nlp.refiner import WARM_MU, Approach
from pyomo_simpsa.nlp.requests import Result
from pyomo_simpsa.presolve.regions import centre, scattered_point
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.neighbourhoods import LEAST_FOR_PARTS, Neighbourhoods
from pyomo_simpsa.search.traits import Traits
from pyomo_simpsa.tape.rows import violations

_DECIDED = 1e-4
_NEARLY_MET = 1e-3  # of a row's typical size
_LOOSELY = Approach(tolerance=1e-6)
_ONWARD = _LOOSELY._replace(mu=WARM_MU)  # a step changes little, and should keep to its basin
_PROBING = Approach(WARM_MU, tolerance=1e-5)
_SHARE = 2.0  # a dive seldom sets a record itself, but the other moves go on from its designs
_FIRST_DIVE_STEPS = 4
_FIRST_RETREATS = 6  # from roundings that leave the relaxation unsolved, or no better than the best point
_RETREATS_PER_STEP = 3  # in later dives, which are in no hurry for a first point
_NOISES = 0.03, 0.1, 0.3  # on the fractions, so that dives from one root differ
_PARTIAL_STEPS = 6
_PARTIAL_SHARE = 4.0  # once there is a point. Where envelopes are loose, it then makes most of the gains
_MOST_PROBES = 40  # with more discrete variables, MILPs do better
_PROBE_DELAY = 60  # evaluations for each probe, which is a fraction of what it takes
_PROBE_NOISE = 0.5
_GUIDED, _AGREED = 0.5, 0.1  # how often the incumbent's values are kept where the relaxation lies this near them


class Relaxed(NamedTuple):
    x: Array
    box: Array


class Diving(Move):
    switch = "relaxation"
    _dives = 0

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.discrete > 0 and traits.refines and not traits.is_disjunctive

    def turn(self, view: View) -> Steps:
        self._dives += 1
        if (box := self.cycle.refiner.narrowed(self.variables)) is None:
            return Turn()
        root = self._root(view, box)
        if (whole := self.designs.rounded_within(*self._bottom(view, Relaxed(root, box)))) is not None:
            yield Start(whole, is_independent=True)
        is_new = not any(root is known for known in view.relaxed)
        return Turn(priority=self.priority(), relaxed=root if is_new else None)

    def _root(self, view: View, box: Array) -> Array:
        """A solution of the relaxation."""
        raise NotImplementedError

    def _bottom(self, view: View, root: Relaxed) -> Relaxed:
        """Fix variables and solve again, until what is left can simply be rounded."""
        raise NotImplementedError

    def _fixed(self, box: Array, chosen: Array, wanted: Array) -> Array | None:
        trial = box.copy()
        return self.cycle.refiner.narrowed(trial) if self.designs.fix(trial, chosen, wanted) else None

    def _objective(self, relaxed: Relaxed) -> float:
        functions = self.cycle.refiner.functions
        return float(functions.run(relaxed.x, relaxed.box, True)[functions.objective])


class Dive(Diving):
    """Fix the most decided variables, and retreat from a rounding that fails.

    The first dive is quick and starts from the centre. Later ones start anywhere, take smaller steps, and add noise.
    """

    name = "dive"
    _flat_root: Array | None = None  # from a flat start, where the centre has led to none

    def priority(self) -> Priority:
        """The first dive waits its turn, since an annealer may have a first point sooner."""
        return Priority(_SHARE if self._dives else 1.0)

    def _root(self, view: View, box: Array) -> Array:
        refiner = self.cycle.refiner
        if self._dives > 1:
            result = refiner.solve(scattered_point(self.random, self.variables), box, _LOOSELY)
            return result.x if result.converged or self._flat_root is None else self._flat_root
        result = refiner.solve(centre(self.variables), box, _LOOSELY._replace(mu=0.1))
        if not result.converged and self.traits.is_flowsheet and self.traits.continuous >= FLAT_FROM:
            self._flat_root = refiner.solve_as_given(flat_starts(self.context.problem)[:1], FLAT_MULTIPLICATIONS)
        return result.x if self._flat_root is None else self._flat_root

    def _bottom(self, view: View, root: Relaxed) -> Relaxed:
        is_first = self._dives == 1
        noise = 0.0 if is_first else self.random.choice(_NOISES)
        steps = _FIRST_DIVE_STEPS * min(self._dives, 4)
        retreats = _FIRST_RETREATS if is_first else _RETREATS_PER_STEP * steps
        return self._descend(root, steps, retreats, noise, math.inf if view.best is None else view.best.objective)

    def _descend(self, root: Relaxed, steps: int, retreats: int, noise: float, cutoff: float) -> Relaxed:
        here = root
        if self._objective(root) > cutoff:
            cutoff = math.inf
        share = 2 / steps
        choices = self._roundings(here, noise, share)
        while not self.context.budget.stopped and (deeper := next(choices, None)) is not None:
            if steps == 1 or (deeper["lower"] == deeper["upper"])[self.discrete].all():
                return Relaxed(here.x, deeper)  # the cycle solves what is left
            result = self.cycle.refiner.solve(here.x, deeper, _ONWARD)
            below = Relaxed(result.x, deeper)
            if retreats and result.iterations and not self._is_promising(below, result, cutoff):
                steps += 1
                retreats -= 1
                continue
            here = below
            steps -= 1
            choices = self._roundings(here, noise, share)
        return here

    def _is_promising(self, relaxed: Relaxed, result: Result, cutoff: float) -> bool:
        """A solve that stalls beside its rows says as much as one that converges."""
        if result.is_hopeless:
            return False
        functions = self.cycle.refiner.functions
        values = functions.run(relaxed.x, relaxed.box, True)
        if not values[functions.objective] < cutoff:
            return False
        if result.converged:
            return True
        rows = self.context.problem.rows
        return bool((violations(rows[rows["guard"] < 0], values, relaxed.x) < _NEARLY_MET).all())

    def _roundings(self, here: Relaxed, noise: float, share: float) -> Iterator[Array]:
        """Boxes that round the variables nearest their next integer; then fewer; then the first, up or else down."""
        x = self.designs.concentrated(here.x)
        fractions = x[self.discrete] - np.floor(x[self.discrete] + _DECIDED)
        undecided = self.discrete[fractions > _DECIDED]
        if not len(undecided):
            return
        scores = fractions[fractions > _DECIDED] + noise * self.random.normal(size=len(undecided))
        best = np.argsort(-scores)[: 1 + int(share * len(scores))]
        first = undecided[best[:1]]
        upward = undecided[np.append(best[0], best[scores[best] > 0.5])]
        raised = x.copy()
        raised[upward] = np.ceil(x[upward])
        together = [(undecided[best[:count]], raised) for count in (len(best), len(best) // 4) if count > 1]
        otherwise = first, np.floor(x)
        if (ordered := self.designs.ordered_sets.get(first.item())) is not None:  # the size on the other side
            otherwise = np.setdiff1d(np.intersect1d(ordered.members, undecided), first), np.ceil(x)
        for chosen, wanted in [*together, (first, raised), otherwise]:
            if (deeper := self._fixed(here.box, chosen, wanted)) is not None:
                yield deeper


class PartialDive(Dive):
    """Relax only a part of the accepted design. Unlike a MILP, this sees the true curves of a nonconvex model."""

    name = "partial dive"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return Dive.applies(traits) and traits.discrete >= LEAST_FOR_PARTS and traits.continuous > 0

    def priority(self) -> Priority:
        return Priority(_SHARE if self.context.incumbents.best is None else _PARTIAL_SHARE, needs_current=True)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        if not len(self.cycle.relaxer.structure.nonconvex):
            return Turn(is_spent=True)
        middle = view.best if view.best is not None and self.random.random() < 0.5 else view.current
        assert middle is not None
        if (whole := self._redesigned(middle, view)) is not None:
            point = (yield Start(whole, is_local=True)).point
            if point is None or not point.gains_on(middle):
                self._neighbourhoods.shrink()
        return Turn(priority=self.priority())

    def _redesigned(self, middle: Point, view: View) -> Array | None:
        """A start with a design that has not been tried."""
        kept = self._neighbourhoods.draw(middle.x, view.relaxed)
        part = self.variables.copy()
        part["lower"][kept] = part["upper"][kept] = middle.x[kept]
        if (box := self.cycle.refiner.narrowed(part)) is None:
            self._neighbourhoods.grow()
            return None
        root = Relaxed(self.cycle.refiner.solve(middle.x, box, _LOOSELY).x, box)
        noise = self.random.choice(_NOISES)
        bottom = self._descend(root, _PARTIAL_STEPS, 2 * _PARTIAL_STEPS, noise, middle.merit)
        if (whole := self.designs.rounded_within(*bottom)) is None:
            self._neighbourhoods.shrink()
            return None
        if self.designs.times_tried(whole):
            self._neighbourhoods.grow()
            return None
        return whole


class Probe(Diving):
    """Take the least decided variable, solve with it rounded either way, and go on from the better."""

    name = "probe"

    def priority(self) -> Priority:
        share = min(1.0, _MOST_PROBES / self.traits.discrete)
        return Priority(share, _PROBE_DELAY * self.traits.discrete * self.traits.evaluation / share)

    def _root(self, view: View, box: Array) -> Array:
        if self._dives == 1 and view.relaxed:
            return view.relaxed[0]
        if view.best is None or self.random.random() < 0.5:
            return self.cycle.refiner.solve(scattered_point(self.random, self.variables), box, _LOOSELY).x
        return self.cycle.refiner.solve(view.best.x, box, _LOOSELY).x

    def _bottom(self, view: View, root: Relaxed) -> Relaxed:
        here = root
        if view.best is not None and self.random.random() < _GUIDED:
            same = self.discrete[np.abs(view.best.x - root.x)[self.discrete] < _AGREED]
            root.box["lower"][same] = root.box["upper"][same] = view.best.x[same]
        for _ in range(_MOST_PROBES):
            doubts = np.abs(here.x - np.round(here.x))[self.discrete]
            if doubts.max() < _DECIDED or self.context.budget.stopped:
                break
            noise = np.exp((_PROBE_NOISE if self._dives > 1 else 0.0) * self.random.normal(size=len(doubts)))
            j = self.discrete[(doubts * noise * (doubts >= _DECIDED)).argmax()]
            sides = [side for way in (math.ceil, math.floor) if (side := self._probe(here, j, way(here.x[j])))]
            if not sides:
                break
            here = min(sides, key=lambda side: side[0])[1]
        return here

    def _probe(self, here: Relaxed, j: int, value: float) -> tuple[tuple[bool, float], Relaxed] | None:
        """With its rank: whether the solve has failed, and its objective."""
        refiner = self.cycle.refiner
        start = here.x.copy()
        start[j] = value
        box = self._fixed(here.box, np.array([j]), start)
        if box is None or box["lower"][j] != value:
            return None
        result = refiner.solve(start, box, _PROBING)
        side = Relaxed(result.x, box)
        has_failed = result.iterations > 0 and not result.converged
        return None if result.is_hopeless else ((has_failed, self._objective(side)), side)
