"""The linear rows as dictionaries, for finding structure in them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.presolve.linear import linear_rows
from pyomo_simpsa.presolve.reduction import Presolved


class Sum(NamedTuple):
    """lower <= sum(coefficient * variable) <= upper, in the variables that presolve has left free."""

    terms: dict[int, float]
    guard: int
    lower: float
    upper: float

    def as_upper_limits(self) -> Iterator[tuple[dict[int, float], float]]:
        """Each side that it has, as sum(coefficient * variable) <= limit."""
        if self.upper < math.inf:
            yield self.terms, self.upper
        if self.lower > -math.inf:
            yield {j: -coefficient for j, coefficient in self.terms.items()}, -self.lower


def sums_of(presolved: Presolved) -> dict[int, Sum]:
    """By row number. A guard that is always on is left out, and so is a row whose guard never is."""
    linear = linear_rows(presolved.problem, presolved.gradients, presolved.problem.rows)
    is_free = np.zeros(len(presolved.variables), bool)
    is_free[presolved.continuous] = is_free[presolved.discrete] = True
    held = np.where(is_free, math.nan, presolved.variables["lower"]).tolist()
    starts = linear.starts.tolist()
    columns = linear.columns.tolist()
    entries = linear.entries.tolist()
    sums = {}
    for k, (number, (_, guard, lower, upper)) in enumerate(
        zip(linear.numbers.tolist(), linear.rows.tolist(), strict=True)
    ):
        if guard >= 0 and held[guard] == 0:
            continue
        terms = {}
        constant = 0.0
        for t in range(starts[k], starts[k + 1]):
            if math.isnan(held[columns[t]]):
                terms[columns[t]] = entries[t]
            else:
                constant += entries[t] * held[columns[t]]
        sums[number] = Sum(terms, -1 if guard < 0 or held[guard] == 1 else guard, lower - constant, upper - constant)
    return sums
