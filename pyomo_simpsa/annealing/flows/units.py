"""Cut the objective and the rows into units, and find for each the flows without which it is idle.

Interval arithmetic with every flow at zero shows which terms are then constant, and which rows then hold. The flows
that this rests on are the term's *gate*.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.annealing.flows.balances import TooDense
from pyomo_simpsa.annealing.flows.structure import FlowStructure
from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.intervals import Ranges, propagate
from pyomo_simpsa.tape.schedule import depends_on

MET = 1e-9  # of a row's size
_LONGEST_WHOLE = 8  # terms of a row that is computed in one piece
_MOST_CODE = 20  # times the tape's
_WIDEST_GATE = 64  # flows. A term with more is hardly ever idle
_NO_GATE: frozenset[int] = frozenset()


class Output(NamedTuple):
    node: int
    coefficient: float
    row: int  # its place among the totals
    idle: float
    guard: int = -1  # a node


class Total(NamedTuple):
    """The objective or a row, without its units' outputs."""

    constant: float
    sources: dict[int, float]  # by node
    lower: float
    upper: float


class Unit(NamedTuple):
    gate: frozenset[int]  # nodes of flows. Without any, it is always on
    code: list[int]  # places on the tape
    inputs: list[int]  # nodes of sources
    outputs: list[Output]


class Cutter:
    """`totals` has the objective first."""

    def __init__(self, presolved: Presolved, structure: FlowStructure) -> None:
        problem = presolved.problem
        tape = structure.reduced.tape
        searched = [j for j in structure.searched if j < len(problem.variables)]
        states = [state for system in structure.systems for state in system]
        closable = [j for j in searched if presolved.variables["lower"][j] == 0]
        self._tape = tape
        self._sources = set(problem.variable_nodes[[*searched, *states, *structure.forms]].tolist())
        self._closable = set(problem.variable_nodes[closable].tolist())
        self._code = {line[1]: (place, *line) for place, line in enumerate(tape.code.tolist())}
        self._arguments = tape.terms["node"].tolist()
        self._coefficients = tape.terms["coefficient"].tolist()
        is_source = np.zeros(len(tape.values), bool)
        is_source[list(self._sources)] = True
        self._moves = depends_on(tape, is_source).tolist()
        box = structure.reduced.variables.copy()
        self._low, self._high = self._ranges(box)
        box["upper"][closable] = 0.0
        self._idle_low, self._idle_high = self._ranges(box)
        self._gates = self._find_gates()
        self._gated: dict[frozenset[int], list[Output]] = defaultdict(list)
        self._ungated: list[Output] = []
        self.totals: list[Total] = []
        self.open_equalities = 0  # those that flows could meet only by chance

        self._add_sum(problem.objective, -math.inf, math.inf)
        reduced = structure.reduced
        for (node, guard, lower, upper), size in zip(reduced.rows.tolist(), reduced.row_sizes.tolist(), strict=True):
            guard_node = -1 if guard < 0 else int(problem.variable_nodes[guard])
            self._add_row(node, guard_node, lower, upper, MET * size)

    def units(self) -> list[Unit]:
        groups = [*self._gated.items(), *((_NO_GATE, [output]) for output in self._ungated)]
        units = []
        room = _MOST_CODE * len(self._code)
        for gate, outputs in groups:
            cone = self._cone([node for output in outputs for node in (output.node, output.guard) if node >= 0])
            code = sorted(self._code[node][0] for node in cone - self._sources)
            units.append(Unit(gate, code, sorted(cone & self._sources), outputs))
            room -= len(code)
            if room < 0:
                raise TooDense
        return units

    def still_nodes(self) -> Array:
        """Those that no trial changes."""
        return np.array([node for node in self._code if not self._moves[node]], np.int64)

    def _ranges(self, box: Array) -> tuple[list[float], list[float]]:
        ranges = Ranges.allocate(len(self._tape.values))
        propagate(self._tape, np.zeros(0, ops.ROW), box, ranges, 0, 0.0)
        return ranges.low.tolist(), ranges.high.tolist()

    def _find_gates(self) -> dict[int, frozenset[int] | None]:
        """By node: the flows that must be zero for its idle interval to hold. None if they are too many."""
        gates: dict[int, frozenset[int] | None] = {}
        for node in self._code:
            if node in self._closable:
                gates[node] = frozenset((node,))
                continue
            parts = [gates[argument] for argument in self._deciding_arguments(node)]
            if None in parts:
                gates[node] = None
            elif len(parts) == 1:
                gates[node] = parts[0]
            else:
                gate = _NO_GATE.union(*parts)  # type: ignore[arg-type]
                gates[node] = gate if len(gate) <= _WIDEST_GATE else None
        return gates

    def _deciding_arguments(self, node: int) -> list[int]:
        """A factor of zero decides a product, and a known condition leaves one branch."""
        _, op, _, a, b, first, last, _ = self._code[node]
        low = self._idle_low
        high = self._idle_high
        if op in (ops.MUL, ops.DIV) and low[a] == high[a] == 0:
            return [a]
        if op == ops.MUL and low[b] == high[b] == 0:
            return [b]
        if op == ops.IF and low[a] == high[a]:
            return [a, b if low[a] else self._arguments[last - 1]]
        return self._arguments[first:last]

    def _add_row(self, node: int, guard: int, lower: float, upper: float, slack: float) -> None:
        is_equality = lower == upper
        idle = min(max(0.0, lower), upper)
        lower -= slack
        upper += slack
        if lower <= self._low[node] and self._high[node] <= upper and math.isfinite(min(-lower, upper)):
            return
        if is_equality and guard < 0 and self._low[node] < lower and upper < self._high[node]:
            self.open_equalities += 1
        terms = self._flattened(node)[1]
        if guard < 0 and (len(terms) > _LONGEST_WHOLE or self._sources.issuperset(terms)):
            self._add_sum(node, lower, upper)
            return
        gate = None
        if guard >= 0 and self._idle_high[guard] == 0:
            gate = self._gates[guard]
        elif lower <= self._idle_low[node] and self._idle_high[node] <= upper:
            gate = self._gates[node]
        self._add_output(Output(node, 1.0, len(self.totals), idle, guard), gate)
        self.totals.append(Total(0.0, {}, lower, upper))

    def _add_sum(self, node: int, lower: float, upper: float) -> None:
        constant, terms = self._flattened(node)
        for term in terms.keys() - self._sources:
            is_constant = self._idle_low[term] == self._idle_high[term]
            idle = terms[term] * self._idle_low[term] if is_constant else 0.0
            self._add_output(
                Output(term, terms[term], len(self.totals), idle), self._gates[term] if is_constant else None
            )
        sources = {term: coefficient for term, coefficient in terms.items() if term in self._sources}
        self.totals.append(Total(constant, sources, lower, upper))

    def _add_output(self, output: Output, gate: frozenset[int] | None) -> None:
        if gate:
            self._gated[gate].append(output)
        else:
            self._ungated.append(output)

    def _flattened(self, root: int) -> tuple[float, dict[int, float]]:
        """As a sum of terms that are no sums. Rows keep a computed variable within its bounds."""
        total = 0.0
        terms: dict[int, float] = defaultdict(float)
        stack = [(root, 1.0)]
        while stack:
            node, factor = stack.pop()
            _, op, _, a, _, first, last, constant = self._code[node]
            if op == ops.SETTLE and self._code[a][1] == ops.LINEAR:
                stack.append((a, factor))
            elif op == ops.LINEAR:
                total += factor * constant
                stack += [(self._arguments[t], factor * self._coefficients[t]) for t in range(first, last)]
            elif not self._moves[node] and self._low[node] == self._high[node]:
                total += factor * self._low[node]
            else:
                terms[node] += factor
        return total, terms

    def _cone(self, roots: list[int]) -> set[int]:
        """The nodes that these are computed from, but for those that no trial changes."""
        stack = [root for root in roots if self._moves[root]]
        cone = set(stack)
        while stack:
            *_, first, last, _ = self._code[stack.pop()]
            for argument in self._arguments[first:last]:
                if self._moves[argument] and argument not in cone:
                    cone.add(argument)
                    stack.append(argument)
        return cone
