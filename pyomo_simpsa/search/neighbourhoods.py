"""Which variables a large neighbourhood sets free."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.horizon import incidence
from pyomo_simpsa.presolve.reduction import Presolved

_FIRST_FREE, _LEAST_FREE = 40, 4  # discrete variables
_EASY, _GROWTH, _SHRINKAGE = 0.4, 1.3, 0.7  # a MILP that takes less than this share of its work was too small
_MOST_SHRINKS = 4.0  # at once. One that overruns its work shrinks in proportion, or such turns would take most of it
_SPREADING_STEPS = 6
_GUIDED, _AROUND_ONE, _AROUND_SEVERAL, _IN_TIME = _KINDS = range(4)
LEAST_FOR_PARTS = 12  # discrete variables. With fewer, a part is nearly the whole
LONG_HORIZON = 150  # discrete variables. With fewer, a random walk soon reaches all that matter


class Neighbourhoods:
    """Each kind keeps its own size, which grows while its searches are easy."""

    def __init__(self, presolved: Presolved, random: np.random.Generator) -> None:
        self._discrete = presolved.discrete
        self._lower = presolved.variables["lower"]
        self._random = random
        self._count = len(presolved.variables)
        self._rows, self._columns = incidence(presolved)
        self._row_lengths = np.bincount(self._rows)[self._rows]
        self._degrees = np.bincount(self._columns, minlength=self._count) + 1.0
        self._sizes = [float(min(_FIRST_FREE, 0.5 * len(self._discrete)))] * len(_KINDS)
        self._kind = 0

    def draw(
        self, x: Array, guides: Sequence[Array], in_time: Array | None = None, violations: Array | None = None
    ) -> Array:
        """The discrete variables to keep at their values in x.

        `guides` are other good points, relaxed or not. `in_time` is the variables' order, if they form a horizon.
        `violations` are x's by row, if it is infeasible.
        """
        discrete = self._discrete
        random = self._random
        if not len(discrete):
            return discrete
        self._kind = int(random.integers(_IN_TIME if in_time is None else len(_KINDS)))
        if in_time is not None and self._kind == _IN_TIME:
            size = math.ceil(self._sizes[self._kind])
            first = np.clip(random.integers(len(in_time)) - size // 2, 0, len(in_time) - size)
            return np.delete(in_time, np.arange(first, first + size))
        if self._kind == _GUIDED and guides:  # RINS (Danna, Rothberg and Le Pape): free what a guide would change
            guide = guides[int(random.integers(len(guides)))]
            urge = np.minimum(np.abs(guide - x)[discrete], 1.0) + 0.3 * random.random(len(discrete))
        else:  # one unit, or period, and its neighbours; or several
            urge = self._urge_near(self._seeds(x, violations))
        return self._least_urgent(urge)

    def around_one(self, x: Array) -> tuple[int, Array]:
        """A discrete variable, and those to keep."""
        self._kind = _AROUND_ONE
        seeds = self._seeds(x, None)
        return int(seeds[0]), self._least_urgent(self._urge_near(seeds))

    def _urge_near(self, seeds: Array) -> Array:
        return self.nearness(seeds)[self._discrete] * np.exp(0.3 * self._random.normal(size=len(self._discrete)))

    def _least_urgent(self, urge: Array) -> Array:
        return self._discrete[np.argsort(-urge)[math.ceil(self._sizes[self._kind]) :]]

    def _seeds(self, x: Array, violations: Array | None) -> Array:
        """Variables of broken rows; else mostly units that are in use."""
        random = self._random
        count = 1 if self._kind == _AROUND_ONE else random.integers(2, 6)
        if violations is not None and (odds := violations[self._rows] / self._row_lengths).any():
            return random.choice(self._columns, count, p=odds / odds.sum())
        in_use = self._discrete[x[self._discrete] > self._lower[self._discrete]]
        return random.choice(in_use if len(in_use) and random.random() < 0.7 else self._discrete, count)

    def adapt(self, effort: float, is_complete: bool) -> None:
        """`effort` is the share of its allowed work that the last neighbourhood's MILP took."""
        if not is_complete:
            effort = max(effort, 1.0)
        if effort < _EASY:
            self.grow()
        elif effort >= 1:
            self._resize(_SHRINKAGE ** min(effort, _MOST_SHRINKS))

    def grow(self) -> None:
        self._resize(_GROWTH)

    def shrink(self) -> None:
        self._resize(_SHRINKAGE)

    def _resize(self, factor: float) -> None:
        size = factor * self._sizes[self._kind]
        self._sizes[self._kind] = min(max(size, _LEAST_FREE), len(self._discrete))

    def nearness(self, seeds: Array) -> Array:
        """How often a short random walk along the rows, from one of the seeds, comes by each variable."""
        mass: Array = np.bincount(seeds, minlength=self._count) + 0.0
        total = mass + 1e-12 * self._random.random(self._count)
        for _ in range(_SPREADING_STEPS):
            by_row = np.bincount(self._rows, (mass / self._degrees)[self._columns] / self._row_lengths)
            mass = np.bincount(self._columns, by_row[self._rows], self._count)
            total += mass
        return total / self._degrees
