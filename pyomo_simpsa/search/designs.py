"""The values of the discrete variables: repair them by the linear rows, and remember those that were tried."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.chain.budget import Budget
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.search.ordered_sets import OrderedSet, find_ordered_sets
from pyomo_simpsa.search.repair import CONFLICT, Repairer, fix_in_order

_FEW = 8  # discrete variables
_TERMS_PER_POLL = int(work.POLL_INTERVAL / work.PER_REPAIRED_TERM)  # one variable may take millions


class Designs:
    def __init__(self, presolved: Presolved, variables: Array, budget: Budget, repairs: bool, remembers: bool) -> None:
        self._presolved = presolved
        self._variables = variables
        self._budget = budget
        self._discrete = presolved.discrete
        self._repairs = repairs
        self._remembers = remembers
        self._visits: dict[bytes, int] = {}
        self.count = math.prod((variables["upper"] - variables["lower"] + 1)[self._discrete].tolist())

    @cached_property
    def _repairer(self) -> Repairer:
        presolved = self._presolved
        return Repairer.allocate(
            linear_rows(presolved.problem, presolved.gradients, presolved.rows[:-1]), len(self._variables)
        )

    @cached_property
    def ordered_sets(self) -> dict[int, OrderedSet]:
        """By member."""
        return {j: found for found in find_ordered_sets(self._presolved) for j in found.members.tolist()}

    def concentrated(self, x: Array) -> Array:
        """A relaxed point in which each ordered set keeps its mean size, with only the two members around that."""
        x = x.copy()
        for j, ordered in self.ordered_sets.items():
            if j == ordered.members[0]:
                ordered.concentrate(x)
        return x

    def times_tried(self, x: Array) -> int:
        return self._visits.get(self._key(x), 0)

    def note_visit(self, x: Array) -> None:
        if self._remembers:
            self._visits[self._key(x)] = self.times_tried(x) + 1

    def untried_neighbours(self, x: Array) -> list[Array]:
        """x with one discrete variable moved by one, if there are few such designs."""
        if len(self._discrete) > _FEW:
            return []
        found = []
        for j, step in itertools.product(self._discrete, (-1, 1)):
            wanted = x + step * (np.arange(len(x)) == j)
            if self._remembers and self._variables["lower"][j] <= wanted[j] <= self._variables["upper"][j]:
                found.append(self.rounded(wanted, np.append(j, self._discrete[self._discrete != j])))
        return [design for design in found if design is not None and not self.times_tried(design)]

    def _key(self, x: Array) -> bytes:
        return (x[self._discrete] + 0.0).tobytes()

    def fix(self, box: Array, order: Array, wanted: Array) -> bool:
        """Fix discrete variables in the box, in this order. Return False if the rows forbid it, or time is up."""
        if not self._repairs:
            lower, upper = box["lower"], box["upper"]
            lower[order] = upper[order] = np.clip(np.round(wanted[order]), lower[order], upper[order])
            return True
        counts = self._repairer.counts
        counts[2] = 0
        order = np.ascontiguousarray(order, np.int64)  # any other kind of array would be compiled for in mid-search
        while (done := fix_in_order(self._repairer, box, order, wanted, _TERMS_PER_POLL)) != CONFLICT:
            order = order[done:]
            if not len(order) or self._budget.is_out_of_time():
                break
        self._budget.spend(work.repair(counts[2]))
        return not len(order)

    def rounded(self, wanted: Array, order: Array) -> Array | None:
        """The wanted point with its design repaired."""
        if not len(order):
            return wanted
        box = self._variables.copy()
        if not self.fix(box, order, wanted):
            return None
        x = wanted.copy()
        x[self._discrete] = box["lower"][self._discrete]
        return x

    def repaired(self, x: Array) -> Array:
        """x with its design repaired, or as it is where that fails."""
        repaired = self.rounded(x, self._discrete)
        return x if repaired is None else repaired

    def rounded_within(self, x: Array, box: Array) -> Array | None:
        """A relaxed point with its design fixed in the box, those that are furthest on first."""
        x = self.concentrated(x)
        order = self._discrete[np.argsort(-(x - box["lower"])[self._discrete])]
        if not self.fix(box, order, x):
            return None
        x[self._discrete] = box["lower"][self._discrete]
        return x
