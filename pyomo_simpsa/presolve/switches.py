"""The binary variables that switch a unit off, and the continuous ones that are then zero.

A switch shows in a row such as flow <= M * on, or in a disjunct that says flow == 0. What bounds a variable from above
closes it too: a pipe that is not built has no capacity, and so no flow.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.presolve.sums import Sum

_ROUNDING = 1e-9  # of a row's terms

_Setting = tuple[int, float]  # a binary variable, and a value of it


class Switch(NamedTuple):
    off: dict[int, float]  # its binary variable, and the other one of a disjunction, with their values while it is off
    closed: list[int]
    plain_rows: list[int]  # those that only tie these two, or only say that it closes their variables


def find_switches(presolved: Presolved, sums: dict[int, Sum]) -> list[Switch]:
    reader = _Reader(presolved)
    for number, row in sums.items():
        reader.read(number, row)
    switches = []
    for j in sorted({j for j, _ in reader.closed_by}):
        twin = reader.twins.get(j)
        if twin is not None and twin < j and any((twin, value) in reader.closed_by for value in (0.0, 1.0)):
            continue
        choices = [{j: value} if twin is None else {j: value, twin: 1 - value} for value in (0.0, 1.0)]
        choices = [off for off in choices if any(setting in reader.closed_by for setting in off.items())]
        if len(choices) == 1:  # else it chooses between two units
            switches.append(reader.switch(choices[0]))
    return switches


class _Reader:
    def __init__(self, presolved: Presolved) -> None:
        lower = presolved.variables["lower"].tolist()
        self._upper = presolved.variables["upper"].tolist()
        self._binaries = {j for j in presolved.discrete.tolist() if lower[j] == 0 and self._upper[j] == 1}
        self._closable = {j for j in presolved.continuous.tolist() if lower[j] == 0}
        self._bounded_by: dict[int, list[int]] = defaultdict(list)
        self._plain_rows: dict[_Setting, list[int]] = defaultdict(list)
        self.closed_by: dict[_Setting, list[int]] = defaultdict(list)
        self.twins: dict[int, int] = {}

    def read(self, number: int, row: Sum) -> None:
        is_pair = row.guard < 0 and len(row.terms) == 2 and self._binaries.issuperset(row.terms)
        if is_pair and all(coefficient == row.lower == row.upper for coefficient in row.terms.values()):
            first, second = row.terms
            if first not in self.twins and second not in self.twins:
                self.twins[first] = second
                self.twins[second] = first
                self._plain_rows[first, 0.0].append(number)
                self._plain_rows[first, 1.0].append(number)
        for terms, limit in row.as_upper_limits():
            closed = [j for j, coefficient in terms.items() if coefficient > 0 and j in self._closable]
            if not closed or len(terms) - len(closed) != (row.guard < 0):
                continue
            if row.guard < 0:
                self._read_limit(number, row, terms, limit, closed)
            elif limit == 0:
                self.closed_by[row.guard, 1.0] += closed
                self._plain_rows[row.guard, 1.0].append(number)

    def _read_limit(self, number: int, row: Sum, terms: dict[int, float], limit: float, closed: list[int]) -> None:
        """sum(coefficient * closed) + slope * key <= limit."""
        (key,) = terms.keys() - closed
        slope = terms[key]
        if key in self._closable and limit == 0 and row.lower < row.upper:
            self._bounded_by[key] += closed
        off = 1.0 if slope > 0 else 0.0
        if key in self._binaries and abs(limit - slope * off) <= _ROUNDING * abs(slope):
            self.closed_by[key, off] += closed
            most = sum(terms[j] * self._upper[j] for j in closed)
            if most <= (1 + _ROUNDING) * abs(slope) and len(list(row.as_upper_limits())) == 1:
                self._plain_rows[key, off].append(number)

    def switch(self, off: dict[int, float]) -> Switch:
        closed = list(dict.fromkeys(j for setting in off.items() for j in self.closed_by.get(setting, ())))
        seen = set(closed)
        for j in closed:  # which grows
            more = [k for k in dict.fromkeys(self._bounded_by.get(j, ())) if k not in seen]
            seen.update(more)
            closed += more
        return Switch(off, closed, [r for setting in off.items() for r in self._plain_rows.get(setting, ())])
