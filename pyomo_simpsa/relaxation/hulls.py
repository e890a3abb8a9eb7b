"""The convex hull of each exclusive disjunction (Balas, 1985), over the nodes that its rows add up."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.milp.programs import Rows
from pyomo_simpsa.tape import ops

INF = math.inf
_MOST_SHARES = 20_000  # beyond these, the LP costs more than its tightness saves. The smallest hulls go first
_Sum = tuple[float, dict[int, float], float]  # limits on a sum of nodes


class Hulls:
    """A share is a node's value times one switch. In the rows kept here, column -1 - k stands for share k."""

    def __init__(self, presolved: Presolved, atoms: Array) -> None:
        self._shares: list[tuple[int, int, int]] = []  # the disjunction, the node and the switch
        self._sums: list[tuple[int, _Sum]] = []
        choices = [(switches, sums, _nodes_of(sums)) for switches, sums in _choices(presolved, set(atoms.tolist()))]
        for k, (switches, sums, nodes) in enumerate(sorted(choices, key=lambda c: len(c[0]) * len(c[2]))):
            if len(self._shares) + len(switches) * len(nodes) <= _MOST_SHARES:
                self._add(k, switches, sums, nodes)
        self._choice, self._nodes, self._switches = np.array(self._shares, np.int64).reshape(-1, 3).T
        self._rows = Rows.stack([Rows.one(low, list(s), list(s.values()), high) for _, (low, s, high) in self._sums])
        self._row_choice = np.array([k for k, _ in self._sums], np.int64)

    def within(self, low: Array, high: Array, first_column: int) -> tuple[Array, Array, list[Rows]]:
        """The bounds of the new columns, and the rows, for these intervals. A decided disjunction needs none."""
        if not self._shares:
            return low[:0], high[:0], []
        is_open = np.bincount(self._choice, (low < high)[self._switches]) > 0
        is_kept = is_open[self._choice]
        columns = first_column + np.cumsum(is_kept) - 1
        rows = self._rows.select(is_open[self._row_choice])
        rows = rows._replace(
            columns=np.where(rows.columns < 0, columns[np.maximum(-1 - rows.columns, 0)], rows.columns)
        )
        nodes = self._nodes[is_kept]
        switches = self._switches[is_kept]
        shares = columns[is_kept]
        bottom, top = low[nodes], high[nodes]
        limits = [
            Rows.of(0, [(shares, 1.0), (switches, -bottom)], INF).select(np.isfinite(bottom) & (bottom != 0)),
            Rows.of(-INF, [(shares, 1.0), (switches, -top)], 0).select(np.isfinite(top) & (top != 0)),
        ]
        return np.minimum(bottom, 0), np.maximum(top, 0), [rows, *limits]

    def _add(self, choice: int, switches: list[int], sums: list[list[_Sum]], nodes: list[int]) -> None:
        first = len(self._shares)
        self._shares += [(choice, node, switch) for switch in switches for node in nodes]
        columns = [
            {node: -1 - first - i * len(nodes) - k for k, node in enumerate(nodes)} for i in range(len(switches))
        ]
        self._sums += [(choice, (0.0, {node: -1.0} | {own[node]: 1.0 for own in columns}, 0.0)) for node in nodes]
        for switch, own, guarded in zip(switches, columns, sums, strict=True):
            for lower, terms, upper in guarded:
                shares = {own[node]: weight for node, weight in terms.items()}
                if lower > -INF:
                    self._sums.append((choice, (0.0, shares | {switch: -lower}, INF)))
                if upper < INF:
                    self._sums.append((choice, (-INF, shares | {switch: -upper}, 0.0)))


def _nodes_of(sums: list[list[_Sum]]) -> list[int]:
    return sorted({node for guarded in sums for _, terms, _ in guarded for node in terms})


def _choices(presolved: Presolved, atoms: set[int]) -> Iterator[tuple[list[int], list[list[_Sum]]]]:
    """The switches of each row that picks exactly one, and for each switch the rows that it guards."""
    problem = presolved.problem
    guarded = defaultdict(list)
    picks = []
    graph = problem.graph
    variables = presolved.variables
    switches = set(problem.variable_nodes[variables["discrete"] & (variables["lower"] >= 0)].tolist())
    limits = zip(presolved.rows["lower"][:-1].tolist(), presolved.rows["upper"][:-1].tolist(), strict=True)
    for (node, guard, exact_lower, exact_upper), (lower, upper) in zip(problem.rows.tolist(), limits, strict=True):
        body = graph.nodes[node]
        is_sum = body.op == ops.LINEAR and node not in atoms
        terms = dict(zip(body.arguments, body.coefficients, strict=True)) if is_sum else {node: 1.0}
        constant = body.constant * is_sum
        if guard >= 0:
            guarded[int(problem.variable_nodes[guard])].append((lower - constant, terms, upper - constant))
        elif exact_lower == exact_upper == 1 + constant and switches.issuperset(terms) and {*terms.values()} == {1}:
            picks.append(list(terms))
    for pick in picks:
        if any(switch in guarded for switch in pick):
            yield pick, [guarded.pop(switch, []) for switch in pick]
