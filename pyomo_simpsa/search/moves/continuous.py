"""Operators that choose a new start for the continuous variables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.cycle import LARGEST_SUBSPACE
from pyomo_simpsa.search.moves.neighbourhoods import Neighbourhoods
from pyomo_simpsa.search.moves.operator import Operator

WINDOWED = 600  # continuous variables, from which a model is also refined in parts
_WINDOW = 50, 300
_FEWEST_PINNED, _PIN_DELAY = 8, 3000  # variables in the model, and evaluations
_SHUT = 1e-5  # of the largest stream
_LAST_PIN = 0.4  # the chance that each one is the last of its turn
_RELEASING_MU = 1e-6
_WIDE = 1e5  # the ratio of a range's ends from which it is likely to be meant by order of magnitude
_REACH = 1e10  # how far from its typical size a variable is drawn, toward zero or a missing bound


class Scatter(Operator):
    """A random point, with its design repaired."""

    is_independent = True

    def starts(self, current: Point | None) -> Iterator[Array]:
        x = self.designs.rounded(scattered_point(self.random, self.variables), self.random.permutation(self.discrete))
        if x is not None:
            yield x


class Shake(Operator):
    """Redraw some of the accepted point's continuous variables."""

    needs_current = is_local = keeps_design = True

    def starts(self, current: Point | None) -> Iterator[Array]:
        assert current is not None
        x, size = current.x.copy(), len(self.continuous)
        chosen = self.random.choice(self.continuous, math.ceil(size ** self.random.uniform(0.3, 1)), replace=False)
        x[chosen] = scattered_point(self.random, self.variables)[chosen]
        yield x


class Pin(Operator):
    """Shut a stream of the accepted point, or open one, and hold it so for one cycle. The next sets it free.

    A barrier forgets its start, and leads nearly every one to the same network.
    """

    needs_current = keeps_design = True
    _reached: Point | None = None

    def prepare(self) -> None:
        self._bounded = self.continuous[self.context.presolved.variables["lower"][self.continuous] > -math.inf]
        self.retired = len(self._bounded) < _FEWEST_PINNED or not len(self.context.problem.rows)
        self.delay = _PIN_DELAY * self.cycle.evaluation_cost

    def observe(self, x: Array, point: Point | None) -> None:
        self._reached = point

    def starts(self, current: Point | None) -> Iterator[Array]:
        assert current is not None
        box = self.cycle.refiner.box_of(current.x)
        if box is None:
            return
        x, free = current.x.copy(), self._bounded[(box["upper"] > box["lower"])[self._bounded]]
        excess = (x - box["lower"])[free]
        is_open = excess > _SHUT * np.minimum(excess.max(initial=0.0), 1.0)
        shuts = self.random.random() < 0.5 or is_open.all()
        candidates = free[is_open == shuts]
        if not len(candidates) or not is_open.any():
            return
        self.held = self.random.choice(
            candidates, min(self.random.geometric(_LAST_PIN), len(candidates)), replace=False
        )
        opening = 0.0 if shuts else self.random.choice(excess[is_open], len(self.held))
        x[self.held], self.mu = np.minimum(box["lower"][self.held] + opening, box["upper"][self.held]), None
        yield x
        if self._reached is not None and self._reached.is_feasible:
            self.held, self.mu = None, _RELEASING_MU
            yield self._reached.x


class Window(Operator):
    """Redraw one part of a large model, and refine only that part. The cost of this grows no faster than the model."""

    share = 2.0
    keeps_design = True
    _has_begun = False

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def starts(self, current: Point | None) -> Iterator[Array]:
        """The first turn builds on an idle plant, part by part, if that is feasible and nothing else is known."""
        context, has_begun, self._has_begun, self.needs_current = self.context, self._has_begun, True, True
        if current is not None and current.is_feasible:
            yield self._redrawn(current.x)
        elif not has_begun and not len(self.discrete):
            self.cycle.refiner.confirmer.judge(np.clip(0.0, self.variables["lower"], self.variables["upper"]))
            for _ in range(len(self.continuous) // _WINDOW[0]):
                if context.incumbents.best is not None:
                    yield self._redrawn(context.incumbents.best.x)
        else:
            self.pass_turn()

    def _redrawn(self, x: Array) -> Array:
        self.context.budget.spend(work.propagation(1, self.cycle.evaluation_cost))
        nearness = self._neighbourhoods.nearness(self.random.choice(self.continuous, 1))[self.continuous]
        order, size = self.continuous[np.argsort(-nearness)], self.random.integers(*_WINDOW)
        x, redrawn, self.held = x.copy(), order[: size // 3], order[size:]
        x[redrawn] = scattered_point(self.random, self.variables)[redrawn]
        return x


class Magnitudes(Operator):
    """Redraw the order of magnitude of a few variables. Even draws would miss all but the top decades of a range."""

    is_relative = keeps_design = True

    def prepare(self) -> None:
        variables, continuous = self.context.presolved.variables, self.continuous
        lower, upper = variables["lower"][continuous], variables["upper"][continuous]
        self._least, self._most = np.maximum(lower, -upper), np.maximum(-lower, upper)
        self._sizes = self.context.problem.variable_sizes[continuous]
        self._is_wide = (self._most > _WIDE * np.where(self._least > 0, self._least, self._sizes)) & (
            self._most < math.inf
        )
        if not self._is_wide.any():
            self.share, self.delay = 0.15, 30 * self.cycle.evaluation_cost + 5e6

    def starts(self, current: Point | None) -> Iterator[Array]:
        x = (
            self.designs.rounded(scattered_point(self.random, self.variables), self.discrete)
            if current is None
            else current.x.copy()
        )
        if x is not None:
            low = np.log(np.where(self._least > 0, self._least, self._sizes / _REACH))
            high = np.log(np.minimum(self._most, self._sizes * _REACH))
            odds = np.abs(high - low) * (1 + 3 * self._is_wide) + 1e-9
            count = math.ceil(min(len(self.continuous), LARGEST_SUBSPACE) ** self.random.random())
            chosen = self.random.choice(len(self.continuous), count, replace=False, p=odds / odds.sum())
            low, high = low[chosen], high[chosen]
            variables = self.variables[self.continuous[chosen]]
            is_negative = (variables["upper"] <= 0) | ((variables["lower"] < 0) & (self.random.random(count) < 0.5))
            x[self.continuous[chosen]] = np.where(is_negative, -1, 1) * np.exp(
                low + (high - low) * self.random.random(count)
            )
            yield x


class Anneal(Operator):
    """A SIMPSA run for the accepted design, from a temperature and over a share of the intervals drawn afresh."""

    share = 0.3
    needs_current = is_compiled = keeps_design = True

    def prepare(self) -> None:
        self.delay = 50 * len(self.context.problem.rows) * self.cycle.evaluation_cost * self.cycle.refines

    def starts(self, current: Point | None) -> Iterator[Array]:
        assert current is not None
        box = self.cycle.refiner.box_of(current.x)
        if box is not None:
            temperature = self.cycle.spreads[0] * 10 ** self.random.uniform(-4, -1)
            hot = self.random.random() < 0.7
            share = 1.0 if hot else 10 ** self.random.uniform(-4, 0)
            start = scattered_point(self.random, box) if hot else current.x
            point = self.cycle.simplex(start, box, share, temperature if hot else 0.0, moves=100)
            if point is not None and not np.array_equal(point.x, current.x):
                yield point.x
