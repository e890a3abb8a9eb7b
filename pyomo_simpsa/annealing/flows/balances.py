"""The flows of a model, and the linear balances among them.

A flow is a variable that can be zero and cannot be negative. Any other variable of the linear equalities, such as a
temperature, is eliminated, and so is a total that only adds flows up. The rows that are left are the balances.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.sums import Sum

CONSTANT = -1
_CANCELLED = 1e-11  # of a coefficient
_MOST_FILL = 30  # times the entries of the equalities
_ENDS = 2  # balances of a flow in a network

Form = dict[int, float]  # by variable, or CONSTANT


class TooDense(Exception):
    """A trial would cost about as much as a full evaluation."""


class Balances(NamedTuple):
    rows: list[Form]  # each is zero
    flows: list[int]  # variables; and numbers past them for the slacks of supplies and demands
    forms: dict[int, Form]  # by eliminated variable
    form_rows: dict[int, int]  # likewise: the row that it was taken from
    spent_rows: list[int]  # those that hold while the balances do


def find_balances(presolved: Presolved, sums: dict[int, Sum], switched: set[int]) -> Balances:
    is_discrete = presolved.variables["discrete"].tolist()
    plain = {r: row for r, row in sums.items() if row.guard < 0 and not any(is_discrete[j] for j in row.terms)}
    equalities = {r: row.terms | {CONSTANT: -row.lower} for r, row in plain.items() if row.lower == row.upper}
    elimination = _Elimination(presolved, equalities, switched)
    forms, form_rows = elimination.run()
    rows = _distinct([row for row in elimination.rows.values() if row.keys() - {CONSTANT}])
    spent = list(elimination.rows)
    ends = Counter(j for row in rows for j in row)
    slack = len(is_discrete)
    for r, row in plain.items():
        is_open = all(ends[j] < _ENDS and j not in forms and (ends[j] or j in switched) for j in row.terms)
        if is_open and (balance := _with_slack(row, slack)) is not None:
            rows.append(balance)
            spent.append(r)
            ends.update(balance.keys())
            slack += 1
    return Balances(rows, sorted({j for row in rows for j in row} - {CONSTANT}), forms, form_rows, spent)


def _with_slack(row: Sum, slack: int) -> Form | None:
    """For a limit on a total, such as a supply or a demand."""
    sides = list(row.as_upper_limits())
    if len(sides) != 1 or len(row.terms) < 2:
        return None
    terms, limit = sides[0]
    if not all(coefficient * limit > 0 for coefficient in terms.values()):
        return None
    return terms | {slack: abs(limit), CONSTANT: -limit}


def _distinct(rows: list[Form]) -> list[Form]:
    """An overall balance repeats what the balances of the stages say together."""
    return list({frozenset(row.keys() - {CONSTANT}): row for row in rows}.values()) if _agree(rows) else rows


def _agree(rows: list[Form]) -> bool:
    """Whether all rows in the same variables are multiples of each other."""
    first_of: dict[frozenset[int], Form] = {}
    for row in rows:
        variables = frozenset(row.keys() - {CONSTANT})
        first = first_of.setdefault(variables, row)
        ratios = [row[j] / first[j] for j in variables]
        if not math.isclose(min(ratios), max(ratios)):
            return False
    return True


class _Elimination:
    """Gauss and Jordan's, on dictionaries."""

    def __init__(self, presolved: Presolved, equalities: dict[int, Form], switched: set[int]) -> None:
        self.rows = equalities
        self._solved: dict[int, Form] = {}  # by row
        self._lower = presolved.variables["lower"].tolist()
        self._upper = presolved.variables["upper"].tolist()
        self._switched = switched
        self._rows_with: dict[int, set[int]] = defaultdict(set)
        for r, row in equalities.items():
            for j in row:
                self._rows_with[j].add(r)
        self._room = _MOST_FILL * sum(map(len, equalities.values()))
        written = presolved.problem.variables["lower"].tolist()
        # The last unit of a stream stays a flow even if presolve has found that it cannot be empty.
        self._is_flow = [
            lower == 0 or (written[j] == 0 and len(self._rows_with[j]) == 1) for j, lower in enumerate(self._lower)
        ]

    def run(self) -> tuple[dict[int, Form], dict[int, int]]:
        pivots = {}
        for r in list(self.rows):
            if (pivot := self._pivot(self.rows[r])) is not None:
                pivots[pivot] = r
                self._eliminate(r, pivot)
        forms = {}
        for pivot, r in pivots.items():
            row = self._solved[r]
            forms[pivot] = {j: -coefficient / row[pivot] for j, coefficient in row.items() if j != pivot}
        return forms, pivots

    def _pivot(self, row: Form) -> int | None:
        variables = [j for j in row if j != CONSTANT]
        if others := [j for j in variables if not self._is_flow[j]]:
            return min(others, key=lambda j: len(self._rows_with[j]))
        for sign in (1, -1):
            alone = [j for j in variables if sign * row[j] > 0]
            if len(alone) == 1 and alone[0] not in self._switched and self._is_total(row, alone[0]):
                return alone[0]
        return None

    def _is_total(self, row: Form, total: int) -> bool:
        """Whether the others keep it above its lower bound."""
        rest = sum(coefficient * self._lower[j] for j, coefficient in row.items() if j not in (total, CONSTANT))
        return -(rest + row.get(CONSTANT, 0.0)) / row[total] >= (1 - math.sqrt(_CANCELLED)) * self._lower[total]

    def _eliminate(self, r: int, pivot: int) -> None:
        source = self._solved[r] = self.rows.pop(r)
        for other in self._rows_with[pivot] - {r}:
            row = self.rows[other] if other in self.rows else self._solved[other]
            factor = row[pivot] / source[pivot]
            for j, coefficient in source.items():
                value = row.get(j, 0.0) - factor * coefficient
                if abs(value) > _CANCELLED * abs(factor * coefficient):
                    row[j] = value
                    self._rows_with[j].add(other)
                elif j in row:
                    del row[j]
                    self._rows_with[j].discard(other)
            self._room -= len(source)
            if self._room < 0:
                raise TooDense
