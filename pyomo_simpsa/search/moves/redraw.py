"""Draw some variables afresh. The rules differ in which variables, and in how they are drawn."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.nlp.refiner import Approach
from pyomo_simpsa.presolve.regions import scattered_point
from pyomo_simpsa.search.cycle import LARGEST_SUBSPACE, Cycle
from pyomo_simpsa.search.move import Move, Priority, Start, Steps, Turn, View
from pyomo_simpsa.search.neighbourhoods import Neighbourhoods
from pyomo_simpsa.search.traits import Traits

_WIDE = 1e5  # the ratio of a range's ends from which it is likely to be meant by order of magnitude
_REACH = 1e10  # how far from its typical size a variable is drawn, toward zero or a missing bound
_WITHOUT_WIDE_RANGES, _DELAY = 0.15, 5e6  # the share of magnitudes then, and the work that they wait for
_LARGE = 600  # continuous variables, from which there are windows
_WINDOW = 50, 300


class Redraw(Move):
    takes_black_boxes = True

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous > 0

    def turn(self, view: View) -> Steps:
        if (x := self._origin(view)) is not None:
            yield self._redrawn(x)
        return Turn()

    def _origin(self, view: View) -> Array | None:
        """A copy of the point to change."""
        if view.current is None:
            return self.designs.repaired(self._scattered())
        return view.current.x.copy()

    def _redrawn(self, x: Array) -> Start:
        raise NotImplementedError

    def _scattered(self) -> Array:
        return scattered_point(self.random, self.variables)


class Scatter(Redraw):
    """All variables, with the design repaired. This is the one move that always applies."""

    name = "scatter"

    @staticmethod
    def applies(traits: Traits) -> bool:
        return True

    def _origin(self, view: View) -> Array | None:
        return self.designs.rounded(self._scattered(), self.random.permutation(self.discrete))

    def _redrawn(self, x: Array) -> Start:
        return Start(x, is_independent=True)


class Shake(Redraw):
    """Some continuous variables of the accepted point, for a jump to another basin of the same design."""

    name = "shake"
    switch = "shakes"

    def priority(self) -> Priority:
        return Priority(self.within_design(1.0), needs_current=True)

    def _redrawn(self, x: Array) -> Start:
        count = math.ceil(len(self.continuous) ** self.random.uniform(0.3, 1))
        chosen = self.random.choice(self.continuous, count, replace=False)
        x[chosen] = self._scattered()[chosen]
        return Start(x, is_local=True)


class Magnitudes(Redraw):
    """The order of magnitude of a few variables. Even draws would miss all but the top decades of a wide range."""

    name = "magnitudes"
    switch = "magnitudes"

    def __init__(self, cycle: Cycle, traits: Traits) -> None:
        super().__init__(cycle, traits)
        lower, upper = self.variables["lower"][self.continuous], self.variables["upper"][self.continuous]
        least, most = np.maximum(lower, -upper), np.maximum(-lower, upper)
        sizes = self.context.problem.variable_sizes[self.continuous]
        self._is_wide = (most > _WIDE * np.where(least > 0, least, sizes)) & (most < math.inf)
        self._low = np.log(np.where(least > 0, least, sizes / _REACH))
        self._high = np.log(np.minimum(most, sizes * _REACH))

    def priority(self) -> Priority:
        if self._is_wide.any():
            return Priority(self.within_design(1.0))
        return Priority(self.within_design(_WITHOUT_WIDE_RANGES), _DELAY + 30 * self.traits.evaluation)

    def _redrawn(self, x: Array) -> Start:
        random = self.random
        odds = np.abs(self._high - self._low) * (1 + 3 * self._is_wide) + 1e-9
        count = math.ceil(min(len(self.continuous), LARGEST_SUBSPACE) ** random.random())
        chosen = random.choice(len(self.continuous), count, replace=False, p=odds / odds.sum())
        low, high = self._low[chosen], self._high[chosen]
        variables = self.variables[self.continuous[chosen]]
        is_negative = (variables["upper"] <= 0) | ((variables["lower"] < 0) & (random.random(count) < 0.5))
        x[self.continuous[chosen]] = np.where(is_negative, -1, 1) * np.exp(low + (high - low) * random.random(count))
        return Start(x, Approach(is_relative=True))


class Window(Redraw):
    """One part of a large model. Only that part is refined, so the cost grows no faster than the model."""

    name = "window"
    switch = "shakes"
    takes_black_boxes = False
    _has_begun = False

    @staticmethod
    def applies(traits: Traits) -> bool:
        return traits.continuous >= _LARGE and traits.rows > 0

    def priority(self) -> Priority:
        return Priority(self.within_design(2.0), needs_current=self._has_begun)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.context.presolved, self.random)

    def turn(self, view: View) -> Steps:
        """If nothing else is known and the point with all flows at zero is feasible, the first turn builds on that."""
        is_first = not self._has_begun
        self._has_begun = True
        if view.current is not None and view.current.is_feasible:
            yield from super().turn(view)
        elif is_first and not len(self.discrete):
            self.cycle.judge(np.clip(0.0, self.variables["lower"], self.variables["upper"]))
            for _ in range(len(self.continuous) // _WINDOW[0]):
                if (best := self.context.incumbents.best) is not None:
                    yield self._redrawn(best.x)
        return Turn(priority=self.priority())

    def _redrawn(self, x: Array) -> Start:
        self.context.budget.spend(work.propagation(1, self.traits.evaluation))
        nearness = self._neighbourhoods.nearness(self.random.choice(self.continuous, 1))[self.continuous]
        order = self.continuous[np.argsort(-nearness)]
        size = self.random.integers(*_WINDOW)
        redrawn = order[: size // 3]
        x[redrawn] = self._scattered()[redrawn]
        return Start(x, Approach(held=order[size:]))
