"""Operators that choose a new design."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_simpsa.chain.evaluation import Run, evaluate, halted
from pyomo_simpsa.chain.point import Point
from pyomo_simpsa.compiled.jit import Array, kernel
from pyomo_simpsa.presolve.regions import random_point
from pyomo_simpsa.search.moves.operator import Operator

_ATTEMPTS = 12
_IDLE = 1e-6


class Flip(Operator):
    """Change one to three discrete variables of the accepted point, and repair the rest."""

    share = 2.0
    needs_current = is_local = True

    def starts(self, current: Point | None) -> Iterator[Array]:
        assert current is not None
        for attempt in range(_ATTEMPTS):
            x = self._neighbour(current.x, 1 + min(self.random.geometric(0.7) - 1 + attempt // 4, 3))
            if x is not None and self.random.random() * 8 ** min(self.designs.times_tried(x), 9) < 1:
                yield self._wake(x)
                return

    def _neighbour(self, x: Array, changes: int) -> Array | None:
        variables, wanted, order = self.variables, x.copy(), self.random.permutation(self.discrete)
        changed, kept = order[:changes], order[changes:]
        raised = x[order] > variables["lower"][order]
        if raised.any() and self.random.random() < 0.3:  # units in use are few, so a blind choice would rarely drop one
            first = int(raised.argmax())
            order[[0, first]] = order[[first, 0]]
        for j in changed.tolist():
            low, high = variables["low"][j], variables["high"][j]
            size = 1 if self.random.random() < 0.7 else math.floor((high - low + 1) ** self.random.random())
            upward = x[j] <= low or (x[j] < high and self.random.random() < 0.5)
            wanted[j] = min(max(x[j] + (size if upward else -size), low), high)
        in_use = x[kept] > variables["lower"][kept]
        return self.designs.rounded(wanted, np.concatenate([changed, kept[in_use], kept[~in_use]]))

    def _wake(self, x: Array) -> Array:
        """Variables at zero may belong to a unit just switched on, and would stay there if started there."""
        if self.random.random() < 0.5:
            idle = self.continuous[np.abs(x[self.continuous]) < _IDLE]
            x[idle] = math.nan
        return x


class Enumerate(Operator):
    """Try every design in turn, when they are few."""

    share = 4.0

    @cached_property
    def _untried(self) -> list[list[float]]:
        variables = self.context.presolved.variables[self.discrete]
        ranges = [
            range(int(low), int(high) + 1) for low, high in zip(variables["lower"], variables["upper"], strict=True)
        ]
        return self.random.permutation(np.array(list(itertools.product(*ranges)), float)).tolist()

    def starts(self, current: Point | None) -> Iterator[Array]:
        best = self.context.incumbents.best
        while self._untried:
            x = random_point(self.random, self.variables) if best is None else best.x.copy()
            design = x[self.discrete] = self._untried.pop()
            repaired = None if self.designs.times_tried(x) else self.designs.rounded(x, self.discrete)
            if repaired is not None and (repaired[self.discrete] == design).all():
                yield x
                break
        self.retired = not self._untried


class Exhaust(Operator):
    """Evaluate every design in one sweep, when nothing else is left to choose."""

    is_compiled = True

    def starts(self, current: Point | None) -> Iterator[Array]:
        context, discrete = self.context, self.context.presolved.elimination.discrete
        x = random_point(self.random, self.variables)
        x[discrete] = self.variables["lower"][discrete]
        context.evaluator.begin_step()
        swept = enumerate_designs(context.evaluator.run(), x, discrete)
        step_best, self.retired = context.evaluator.best_of_step(), True
        self.settled = swept and not len(self.continuous)
        if self.settled and self.variables["discrete"].all() and not context.evaluator.ranking["doubts"]:
            context.incumbents.raise_bound(context.incumbents.best_merit)
        if step_best is not None:
            yield step_best.x


@kernel
def enumerate_designs(run: Run, x: Array, discrete: Array) -> bool:
    """Evaluate x and each later design, counting like an odometer. Return whether the last one was reached."""
    while not halted(run):
        evaluate(run, x)
        k = 0
        while k < len(discrete) and x[discrete[k]] >= run.variables[discrete[k]].upper:
            x[discrete[k]] = run.variables[discrete[k]].lower
            k += 1
        if k == len(discrete):
            return True
        x[discrete[k]] += 1
    return False
